"""Stage 3 holds out entries that are missing as the gaps are, and scores predictions of them."""
