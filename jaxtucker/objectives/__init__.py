"""Functions to minimize, and the oracles that solvers ask of them.

Start with `base.py`: an `Objective` is a function of a `TuckerTensor`, and a pytree of its data. `problem.py`
turns one into oracles, at the tensors of `expansion.py`. `hessian.py` and `probes.py` take second derivatives
of those. `completion.py` is the paper's loss, and `spectrum.py` and `smoothness.py` are penalties.
"""
