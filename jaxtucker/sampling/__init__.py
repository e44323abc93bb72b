"""Observed entries, their layout in memory, and the kernels that read and write them.

Start with `observations.py`. `pattern.py` chooses among the kernels: `dense.py`, `fibres.py` and `blocks.py`
for a CPU, and `wide.py` for a GPU or TPU. `planning.py` offers them to `x.entries`.
`gaps.py` and `entries.py` check the input on the host.
"""

from jaxtucker.sampling.planning import plan
from jaxtucker.tensor.reading import planners

planners.append(plan)
