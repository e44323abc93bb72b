"""Stage 6 models the errors of the fills, for bars and draws. It begins in `assessment.py`."""
