"""One loop over a state, with statuses, a history, a progress bar and Ctrl-C. It knows no objective.

Start with `process.py`, which says what the loop needs and holds the loop itself. `host.py` runs it in chunks
for a plain call, and `traced.py` in one piece under a transformation. `run.py` chooses between them.
"""
