"""The sparse tensors of SciPy, JAX and pyttb. What they do not store is missing, not zero."""

from typing import Any

import numpy as np

from jaxtucker._extras import is_a, is_sparse
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.sampling.entries import Merge, check_values, merge_duplicates
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import sample_of
from jaxtucker.tensor.checks import check_shape

accepts = is_sparse


def read(data: Any, request: Request) -> Reading:
    """The stored entries."""
    if request.mask is not None:
        raise ValueError("a sparse tensor takes no mask; give an entry weight 0 to leave it out")
    indices, values = entries(data, request.duplicates)
    return Reading(
        *sample_of(Observations.from_coo(indices, values, data.shape, weights=request.weights), values)
    )


def entries(x: Any, duplicates: Merge) -> tuple[np.ndarray, np.ndarray]:
    """The indices and values of the stored entries that are not NaN, each once."""
    indices, values = _stored(x)
    indices, values = indices[known := values == values], values[known]
    if not len(values):
        raise ValueError("there are no observed entries")
    double = values.dtype == np.float64 or values.dtype.kind in "iub"
    values = check_values(values, len(values), "values", indices, float if double else None)
    return merge_duplicates(indices, values, None, check_shape(x.shape), duplicates)[:2]


def _stored(x: Any) -> tuple[np.ndarray, np.ndarray]:
    if is_a(x, "pyttb", "sptensor"):
        return x.subs.reshape(-1, len(x.shape)), x.vals.ravel()
    if is_a(x, "jax.experimental.sparse", "BCSR"):
        x = x.to_bcoo()
    if is_a(x, "jax.experimental.sparse", "BCOO"):
        flat = x.update_layout(n_batch=0, n_dense=0)
        indices, values = np.asarray(flat.indices), np.asarray(flat.data)
        real = (indices < x.shape).all(axis=1)  # BCOO pads with indices out of range.
        return indices[real], values[real]
    coo = x.tocoo()
    return np.column_stack(coo.coords), coo.data
