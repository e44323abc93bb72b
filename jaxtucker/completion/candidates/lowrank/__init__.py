"""The low-rank candidate of `complete`: a penalized Tucker tensor, which needs no array.

`candidate.py` is the way in. `problem.py` states what one fit minimizes, and `search.py` chooses among fits.
"""
