"""Functions to minimize.

Start with `base.py`: an `Objective` is a function of a `TuckerTensor`, and a pytree of its data.
`completion.py` is the paper's loss. `spectrum.py` and `smoothness.py` are penalties to add to it.
"""
