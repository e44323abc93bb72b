"""What is compiled, and when it is used again.

Start with `stage.py`: a solver is a few compiled stages, which the loops of `flow.py` join in Python or in a
trace. `closure.py` turns a user's function into a pytree, and `key.py` says when two of those are the same.
"""
