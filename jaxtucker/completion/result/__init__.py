"""Stage 7 is the `Completion` that the user gets, which can also take in new slices."""
