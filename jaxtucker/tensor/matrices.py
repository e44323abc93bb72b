"""The matrices that act on one mode: dense, or sparse from SciPy or JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._extras import is_a, is_sparse
from jaxtucker._pytree import is_concrete
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.modes import magnitude, matmul


def as_matrix(matrix: Any, name: str) -> Any:
    """A JAX array, or a `BCOO` if `matrix` is sparse."""
    if not is_sparse(matrix):
        return dtypes.as_number(matrix, name)
    from jax.experimental.sparse import BCOO  # Importing it takes a while.

    if is_a(matrix, "pyttb", "sptensor"):
        raise TypeError(
            f"{name} may be sparse arrays of SciPy or JAX, but not an sptensor; call its spmatrix()"
        )
    checks.check_shape(matrix.shape)
    if not is_a(matrix, "jax.experimental.sparse", "JAXSparse"):
        coo = matrix.tocoo()
        data, indices = coo.data, jnp.stack([jnp.asarray(c, jnp.int32) for c in coo.coords], axis=1)
    elif hasattr(matrix, "to_bcoo") or isinstance(matrix, BCOO):
        flat = (matrix if isinstance(matrix, BCOO) else matrix.to_bcoo()).update_layout(n_batch=0, n_dense=0)
        data, indices = flat.data, flat.indices
    else:
        raise TypeError(f"{name} may be JAX's BCOO or BCSR, but not its {type(matrix).__name__}")
    return BCOO((dtypes.as_number(data, name), indices), shape=matrix.shape)


def apply(matrix: Any, factor: jax.Array) -> jax.Array:
    """`matrix @ factor` in the precision of `factor`, and complex if either is."""
    dtype = dtypes.joined(factor.dtype, matrix.dtype)
    if isinstance(matrix, jax.Array):
        return matmul(matrix.astype(dtype), factor.astype(dtype))
    # A `BCOO` pads with indices that are out of range.
    rows = jnp.take(factor.astype(dtype), matrix.indices[:, 1], axis=0, mode="fill", fill_value=0)
    return jax.ops.segment_sum(
        matrix.data.astype(dtype)[:, None] * rows, matrix.indices[:, 0], matrix.shape[0]
    )


def leaves_range(matrix: Any, factor: jax.Array) -> jax.Array:
    """Whether a column of `matrix @ factor` may overflow, or lose digits by underflow."""
    entries, limits = matrix if isinstance(matrix, jax.Array) else matrix.data, jnp.finfo(factor.dtype)
    if not entries.size:
        return jnp.array(False)
    sizes = magnitude(entries).astype(limits.dtype) * magnitude(factor, axis=0)
    return jnp.any((sizes < limits.tiny**0.5) | (sizes > limits.max / len(factor)))


def dense(matrix: Any) -> jax.Array:
    """The matrix as an array."""
    return matrix if isinstance(matrix, jax.Array) else matrix.todense()


def is_hermitian(matrix: Any, roughly: bool) -> Any:
    """Whether a square matrix equals its adjoint, up to rounding or `roughly` to half of the digits.

    Convection on a fine grid is a tiny share of the largest entry, and yet changes an equation's solution.
    Only a sparse matrix that is traced is made dense.
    """
    if not is_concrete(matrix):
        matrix = dense(matrix)
    elif isinstance(matrix, jax.Array):
        matrix = np.asarray(matrix)
    else:
        from scipy.sparse import coo_array  # Importing it takes a while.

        data, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
        inside = (indices < matrix.shape[0]).all(axis=1)
        matrix = coo_array((data[inside], tuple(indices[inside].T)), shape=matrix.shape).tocsr()
    eps = np.finfo(matrix.dtype).eps
    tolerance = eps**0.5 if roughly else max(32 * eps, 1e-11)
    return abs(matrix - matrix.conj().T).max() <= tolerance * abs(matrix).max()
