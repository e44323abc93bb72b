"""Tucker tensors, mode products and the HOSVD. All other packages build on this one.

Start with `tucker.py`. `checks.py` validates shapes, ranks and indices, and holds the limits on sizes.
"""
