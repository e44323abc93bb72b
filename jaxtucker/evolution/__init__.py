"""Equations in time, dX/dt = L X + F(t, X), in low rank.

Start with `method.py`, which takes one step of a given size. `control.py` chooses that size, `integration.py`
joins the two for the driver, and `trajectory.py` is what is saved. `evolve.py` checks the arguments.
A step works on `terms.py`, with L's `exponential.py` and, for a field that stands still, `source.py`.
"""
