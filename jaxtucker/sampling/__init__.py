"""Observed entries, their layout in memory, and the kernels that read and write them.

Start with `observations.py`. `pattern.py` chooses among the kernels: `dense.py`, `fibres.py` and `blocks.py`
for a CPU, and `wide.py` for a GPU or TPU. `planning.py` prepares them for plain indices.
`gaps.py` and `entries.py` check the input on the host.
"""
