"""Sparse tensors as text, in the formats of FROSTT and of the Tensor Toolbox.

Start with `read.py`. It takes lines from `text.py`,
and `fields.py` splits those below what `header.py` has read.
"""

from jaxtucker.io.tns.read import read_tns
from jaxtucker.io.tns.write import write_tns

__all__ = ["read_tns", "write_tns"]
