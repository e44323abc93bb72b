"""Tucker tensors, their algebra, and compression. All other packages build on this one.

Start with `tucker.py`. The algebra is in `indexing.py`, `product.py` and `hosvd.py`. Every QR and SVD goes
through `decompositions.py`, and `subspaces.py` holds the derivative rule that stands in for theirs.
`checks.py` validates shapes, ranks and indices, and holds the limits on sizes. `dtypes.py` converts data to
the precision that they are computed in, and `scales.py` keeps products of a tensor's parts in range.
"""
