"""Functions to minimize."""
