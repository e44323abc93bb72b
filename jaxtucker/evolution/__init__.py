"""Equations in time, dX/dt = L X + F(t, X), in low rank.

Start with `method.py`, which takes one step of a given size. `control.py` chooses that size, `stepper.py`
joins the two, and `integration.py` saves the path. `evolve.py` checks the arguments and makes a `problem.py`
of them. A step works on `terms.py`, with L's `exponential.py` and, for a field that stands still,
`source.py`. The field is traced in `equation.py`, and gets the tensors of `operand.py`.

Derivatives begin in `derivatives.py`. They solve further equations by the same steps: `tangents.py` forwards,
and `adjoint.py` backwards along a `replay.py` of the state. `frames.py` hands them to JAX.
"""
