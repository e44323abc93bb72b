"""Observed entries, their layout in memory, and the kernels that read and write them."""
