"""`Optax`: first-order optimizers and minibatches on the manifold.

Start with `solver.py`. `frames.py` has the coordinates that an optimizer sees, `adaptive.py` the default
optimizer, and `validation.py` keeps the best point.
"""
