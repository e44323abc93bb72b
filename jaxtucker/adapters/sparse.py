"""The sparse tensors of SciPy, JAX and pyttb. What they do not store is missing, not zero."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from jaxtucker._extras import is_a
from jaxtucker._process import warn_user
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.sampling.entries import Merge, check_values, merge_duplicates
from jaxtucker.sampling.gaps import check_exact
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import sample_of
from jaxtucker.tensor.checks import check_shape

_JAX = "jax.experimental.sparse"


def read(data: Any, request: Request) -> Reading:
    """The stored entries."""
    if request.mask is not None:
        raise ValueError("a sparse tensor takes no mask; give an entry weight 0 to leave it out")
    check_exact(np.asarray(_stored(data)[1]), "the data")
    indices, values = entries(data, request.duplicates)
    obs = Observations.from_coo(indices, values, data.shape, weights=request.weights)
    return Reading(*sample_of(obs, values))


def entries(x: Any, duplicates: Merge) -> tuple[np.ndarray, np.ndarray]:
    """The indices and values of the stored entries that are neither NaN nor padding, each once."""
    indices, values, pads = _stored(x)
    if (padding := pads & (values == 0)).any():
        warn_user(
            f"this {type(x).__name__} pads with zeros, so its {padding.sum():,} stored zeros count as gaps; "
            "to keep zeros that were measured, list the entries one by one, as in a coo_array"
        )
    indices, values = indices[known := (values == values) & ~padding], values[known]
    if not len(values):
        raise ValueError("there are no observed entries")
    double = values.dtype == np.float64 or values.dtype.kind in "iub"
    values = check_values(values, len(values), "values", indices, float if double else None)
    return merge_duplicates(indices, values, None, check_shape(x.shape), duplicates)[:2]


def _stored(x: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The indices, the values, and for each or for all, whether a zero there may only be padding."""
    if is_a(x, "pyttb", "sptensor"):
        return x.subs.reshape(-1, len(x.shape)), x.vals.ravel(), False
    if is_a(x, _JAX, "BCSR"):
        x = x.to_bcoo()
    if is_a(x, _JAX, "BCOO"):
        flat = x.update_layout(n_batch=0, n_dense=0)
        indices, values = np.asarray(flat.indices), np.asarray(flat.data)
        real = (indices < x.shape).all(axis=1)  # BCOO pads with indices out of range.
        return indices[real], values[real], math.prod(x.shape[x.ndim - x.n_dense :]) > 1
    if is_a(x, _JAX, "COO"):
        indices = np.column_stack([x.row, x.col])
        return indices, np.asarray(x.data), ~indices.any(axis=1)
    if is_a(x, _JAX, "CSR") or is_a(x, _JAX, "CSC"):
        make = scipy.sparse.csr_array if is_a(x, _JAX, "CSR") else scipy.sparse.csc_array
        x = make(tuple(map(np.array, (x.data, x.indices, x.indptr))), x.shape)
    if x.format == "dia":
        # Its conversions drop zeros, so the cells are converted by their numbers.
        numbers = np.arange(1, 1 + x.data.size).reshape(x.data.shape)
        coo = scipy.sparse.dia_array((numbers, x.offsets), x.shape).tocoo()
        return np.column_stack(coo.coords), x.data.ravel()[coo.data - 1], True
    coo = x.tocoo()
    return np.column_stack(coo.coords), coo.data, x.format == "bsr" and x.blocksize != (1, 1)
