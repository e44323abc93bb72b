"""The sequentially truncated higher-order SVD, P^HO of section 2.2."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker.tensor import checks
from jaxtucker.tensor.decompositions import leading_vectors
from jaxtucker.tensor.modes import matmul
from jaxtucker.tensor.tucker import TuckerTensor, orthonormalize


def hosvd(tensor: TuckerTensor | ArrayLike, rank: checks.RankLike) -> TuckerTensor:
    """Truncate a dense array or a Tucker tensor to `rank`, mode by mode from the first.

    The error is at most √d times that of the best approximation. A Tucker tensor is truncated on
    its core, and never formed. The result has orthonormal factors and a core of shape `rank`.

    >>> hosvd(jnp.ones((4, 3, 2), "float32"), (1, 1, 1))
    TuckerTensor(shape=(4, 3, 2), rank=(1, 1, 1), dtype=float32)
    """
    source = tensor if isinstance(tensor, TuckerTensor) else checks.as_float(tensor, "the array")
    rank = checks.check_rank(rank, checks.check_shape(source.shape))
    checks.check_finite(source, "the tensor (for data with gaps, see spectral_start)")
    if isinstance(source, TuckerTensor):
        return truncate(source, rank)
    return _truncate_array(source, rank)


@functools.partial(jax.jit, static_argnums=1)
def truncate(x: TuckerTensor, width: checks.Shape, rank: jax.Array | None = None) -> TuckerTensor:
    """The HOSVD of `x` with a core of shape `width`, which is zero beyond the traced `rank`."""
    x = orthonormalize(widen(x, width))
    small = _truncate_array(x.core, width, rank)
    return TuckerTensor(small.core, [matmul(q, u) for q, u in zip(x.factors, small.factors, strict=True)])


def widen(x: TuckerTensor, width: checks.Shape) -> TuckerTensor:
    """Pad the core and the factors with zeros to at least `width`."""
    extra = [max(w - r, 0) for w, r in zip(width, x.rank, strict=True)]
    if not any(extra):
        return x
    factors = [jnp.pad(u, ((0, 0), (0, e))) for u, e in zip(x.factors, extra, strict=True)]
    return TuckerTensor(jnp.pad(x.core, [(0, e) for e in extra]), factors)


@functools.partial(jax.jit, static_argnums=1)
def _truncate_array(array: jax.Array, width: checks.Shape, rank: jax.Array | None = None) -> TuckerTensor:
    factors = []
    for mode, n in enumerate(array.shape):
        # Each truncated mode moves to the end, which leaves the next one in front.
        matrix = array.reshape(n, -1)
        vectors = functools.partial(leading_vectors, matrix, width[mode])
        if rank is not None and n == width[mode]:
            # A mode that loses nothing needs no SVD.
            u = jax.lax.cond(rank[mode] < n, vectors, functools.partial(jnp.eye, n, dtype=array.dtype))
        else:
            u = vectors()
        factors.append(u)
        array = matmul(
            matrix.T,
            u
            if rank is None
            else jnp.where(np.arange(width[mode], dtype=np.int32)[None, :] < rank[mode], u, 0),
        )
    return TuckerTensor(array.reshape(width), factors)
