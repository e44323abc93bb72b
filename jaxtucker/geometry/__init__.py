"""The geometry of the variety of tensors with bounded Tucker rank."""
