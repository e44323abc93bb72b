"""The geometry of the variety of tensors with bounded Tucker rank (sections 2 and 3 of the paper).

Start with `point.py`, the padded form of an iterate, and `tangent.py`. `projection.py`, `retraction.py` and
`transport.py` are what a solver's step is made of, and `maps.py` offers them for plain tensors.
"""
