"""Stage 4 fits several models of the gaps. `base.py` says what they have in common."""
