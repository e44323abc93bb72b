"""One line search, and one method for each file.

Start with `grap.py`, the paper's Algorithm 2, and `base.py`, which says what a solver is. `minimize.py` runs
one. `stopping.py` ends a solve, and `verdict.py` decides whether it has succeeded.
"""
