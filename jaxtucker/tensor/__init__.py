"""Tucker tensors, mode products and the HOSVD."""
