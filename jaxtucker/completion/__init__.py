"""`complete`: the validation split, the search over rank and penalties, and the fitted model."""
