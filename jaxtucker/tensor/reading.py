"""Reading some entries of a tensor. Whoever made the tensor may say how, without the reader's knowledge."""

import math
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import gather, khatri_rao, matmul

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
        place: Where each entry that was asked for stands in that order, or `None` if it is the same.
        sample: If it is not `None`, it reads much more quickly, and gives the right sum of squares on
            average: some entries are scaled up, and the others are 0.
    """

    read: Read
    indices: Any = None
    place: jax.Array | None = None
    sample: Read | None = None

    def as_asked(self, entries: jax.Array) -> jax.Array:
        """What `read` gave, in the order that was asked for."""
        return entries if self.place is None else gather(entries, self.place)


# How to read a tensor, if not by `Reading.read`. A sum, for one, is read faster term by term.
readers: "weakref.WeakKeyDictionary[TuckerTensor, Callable[[Reading], jax.Array]]" = (
    weakref.WeakKeyDictionary()
)
# The package `sampling`, which imports this one, puts here what offers its kernels for indices and a shape.
planners: list[Callable[[Any, checks.Shape], Reading | None]] = []


def read_entries(x: "TuckerTensor", reading: Reading) -> jax.Array:
    """The entries of `x`, in the order that was asked for."""
    return readers[x](reading) if x in readers else reading.as_asked(reading.read(x))


def reading_at(x: "TuckerTensor", indices: Any) -> Reading:
    """For `x.entries(indices)`. A traced tensor is likely to be read many times, so a layout may pay."""
    if not is_concrete(indices):
        indices = jnp.asarray(indices)
        if indices.shape[1:] != (x.ndim,) or not jnp.issubdtype(indices.dtype, jnp.integer):
            raise ValueError(
                f"indices must be integers of shape (m, {x.ndim}), not {indices.dtype}{list(indices.shape)}"
            )
    for planner in () if is_concrete(x) else planners:
        if (reading := planner(indices, x.shape)) is not None:
            return reading
    if not is_concrete(indices):
        return Reading(lambda y: nan_outside(_read(y, indices), indices, y.shape), indices)
    checked = checks.check_indices(indices, x.shape, copy=True)
    return Reading(lambda y: _read(y, checked), checked)


def nan_outside(entries: jax.Array, indices: jax.Array, shape: checks.Shape) -> jax.Array:
    """`entries`, with NaN where their traced `indices` are out of range."""
    last = np.minimum(np.subtract(shape, 1), min(np.iinfo(indices.dtype).max, 2**62)).astype(indices.dtype)
    for column, most in zip(indices.T, last, strict=True):
        entries = jnp.where((column >= 0) & (column <= most), entries, jnp.nan)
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
