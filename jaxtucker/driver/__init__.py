"""One loop over a state, with statuses, a history, a progress bar and Ctrl-C. It knows no objective.

Start with `run.py`, which says what the loop needs and holds the loop itself.
"""
