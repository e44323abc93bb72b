"""Files.

`store/` has `save` and `load`, and `tns/` reads and writes sparse tensors as text. Both write through
`atomic.py`.
"""
