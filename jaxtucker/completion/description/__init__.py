"""Stage 1 finds the variables, the ordered modes and the outliers. It begins in `describe.py`."""
