"""Linear operators on Tucker tensors, for equations and for `evolve`."""
