"""The low-rank candidate of `complete`: a penalized Tucker tensor, which needs no array.

`candidate.py` is the way in. `problem.py` states what one fit minimizes, `search.py` chooses the form
and the rank, and `tuning.py` the penalties.
"""
