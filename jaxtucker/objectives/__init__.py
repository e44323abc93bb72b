"""Functions to minimize.

Start with `base.py`: an `Objective` is a function of a `TuckerTensor`, and a pytree of its data.
`model.py` is what a solver sees of it, and `probes.py` and `levels.py` measure that.
`completion.py` is the paper's loss. `spectrum.py` and `smoothness.py` are penalties to add to it.
"""
