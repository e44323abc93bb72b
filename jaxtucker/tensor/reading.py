"""Reading some entries of a tensor, by a kernel that needs no preparation."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import khatri_rao, matmul

if TYPE_CHECKING:
    from jaxtucker.tensor.tucker import TuckerTensor

# Elements in a chunk's widest temporary: on a CPU, and on a GPU or TPU, where it is 256 MB in float32.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**18, 2**26

Read = Callable[["TuckerTensor"], jax.Array]


class Reading(NamedTuple):
    """A set of entries, and how to read them.

    Attributes:
        read: Gives the entries of a tensor, in the kernel's own order.
        indices: Their positions in that order, or `None` for the whole array.
        as_asked: Puts what `read` gave into the order that was asked for.
    """

    read: Read
    indices: Any = None
    as_asked: Callable[[jax.Array], jax.Array] = lambda entries: entries


def reading_at(indices: Any, shape: checks.Shape) -> Reading:
    """The reading for `x.entries(indices)`, after checking the indices as far as they are known."""
    if is_concrete(indices):
        checked = checks.check_indices(indices, shape, copy=True)
        return Reading(lambda x: _read(x, checked), checked)
    indices = jnp.asarray(indices)
    if indices.shape[1:] != (len(shape),) or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(
            f"indices must be integers of shape (m, {len(shape)}), not {indices.dtype}{list(indices.shape)}"
        )
    indices = as_int32(indices)
    return Reading(lambda x: nan_outside(_read(x, indices), indices, shape), indices)


def as_int32(indices: Any) -> Any:
    """Integers of any type in the kernels' own. One that does not fit it stays out of range."""
    own, wanted = np.iinfo(indices.dtype), np.iinfo(np.int32)
    if own.max > wanted.max:
        indices = indices.clip(*np.array([max(own.min, wanted.min), wanted.max], indices.dtype))
    return indices.astype(np.int32)


@functools.partial(jax.jit, static_argnums=2)
def nan_outside(entries: jax.Array, indices: jax.Array, shape: checks.Shape) -> jax.Array:
    """`entries`, with NaN where their traced `indices` are out of range."""
    for column, n in zip(indices.T, shape, strict=True):
        entries = jnp.where((column >= 0) & (column < n), entries, jnp.nan)
    return entries


@jax.jit
def _read(x: "TuckerTensor", indices: jax.Array) -> jax.Array:
    half = x.ndim // 2
    matrix = x.core.reshape(math.prod(x.rank[:half]), -1)

    def read(index: jax.Array) -> jax.Array:
        rows = [u[index[:, k]] for k, u in enumerate(x.factors)]
        return jnp.sum(khatri_rao(rows[:half]) * matmul(khatri_rao(rows[half:]), matrix.T), axis=1)

    def in_chunks(elements: int) -> jax.Array:
        count, chunk = len(indices), max(1, elements // max(matrix.shape))
        if count <= chunk:
            return read(indices) if count else jnp.zeros(0, x.dtype)
        padded = jnp.pad(indices, ((0, -count % chunk), (0, 0))).reshape(-1, chunk, x.ndim)
        return jax.lax.map(jax.checkpoint(read), padded).reshape(-1)[:count]

    if len(indices) * max(matrix.shape) <= CPU_CHUNK:
        return in_chunks(CPU_CHUNK)
    return jax.lax.platform_dependent(
        cpu=lambda: in_chunks(CPU_CHUNK), default=lambda: in_chunks(ACCELERATOR_CHUNK)
    )
