"""An array that stays on disk, and the passes over it that `hosvd` and `hooi` need."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._extras import is_a
from jaxtucker.tensor import checks
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import adjoint, mode_product, squares, times, unfold
from jaxtucker.tensor.subspaces import Spectrum
from jaxtucker.tensor.tucker import TuckerTensor

# The most elements in a slab: 64 MB in float64. A pass holds a few arrays of that size.
SLAB_SIZE = 2**23
# The longest mode whose Gram matrix is formed.
_LONGEST = 2**13


def is_stored(array: Any) -> bool:
    """Whether `array` is larger than a slab, and of a type that reads only the part that is asked for."""
    lazy = isinstance(array, np.memmap) or getattr(array, "chunks", None) is not None
    return (lazy or is_a(array, "h5py", "Dataset")) and math.prod(array.shape) > SLAB_SIZE


class Stored:
    """A memory map, or an array of dask, HDF5 or Zarr."""

    def __init__(self, array: Any) -> None:
        self.array = array.data if is_a(array, "xarray", "DataArray") else array
        self.shape, self.dtype = (
            checks.check_shape(array.shape),
            checks.number_dtype(array.dtype, "the array"),
        )
        modes = range(len(self.shape))
        if is_a(self.array, "dask.array", "Array"):
            spread = self.array.numblocks
        elif isinstance(self.array, np.memmap):
            spread = np.abs(self.array.strides)
        else:
            spread = np.divide(self.shape, self.array.chunks or self.shape)
        # Slabs are cut across the modes that the storage itself is cut across, so no part is read twice.
        self.slowest_first = sorted(modes, key=lambda k: -spread[k])

    def modes_to_read(self) -> list[int]:
        """The modes whose bases a pass can find, the cheapest first."""
        return [k for k in reversed(self.slowest_first) if self.shape[k] <= _LONGEST]

    def fits(self, bases: Mapping[int, jax.Array]) -> bool:
        """Whether what these bases leave of the array is no larger than a slab."""
        return math.prod(self._reduced(bases)) <= SLAB_SIZE

    def spectrum(self, mode: int) -> Spectrum:
        """That of one unfolding, from one pass."""
        n = self.shape[mode]
        spectrum = Spectrum(jnp.eye(n, dtype=self.dtype), jnp.zeros(n, jnp.finfo(self.dtype).dtype))
        for _, slab in self._slabs([mode]):
            # Waiting keeps slabs from piling up in the device's queue.
            spectrum = jax.block_until_ready(_updated(spectrum, unfold(slab, mode)))
        return spectrum

    def projected(self, bases: Mapping[int, jax.Array]) -> jax.Array:
        """A ×ₖ Uₖᴴ over the modes in `bases`, from one pass."""
        shape = self._reduced(bases)
        if math.prod(shape) > checks.MAX_CORE_SIZE:
            raise ValueError(
                f"this array is read in slabs, which leaves a part of shape {shape} to hold in memory; the "
                f"limit is {checks.MAX_CORE_SIZE:,} entries. Lower the rank or raise rtol, and reshape a "
                f"mode that is longer than {_LONGEST:,} into two"
            )
        total = np.zeros(shape, self.dtype)
        for place, slab in self._slabs([]):
            target = tuple(slice(None) if k in bases else part for k, part in enumerate(place))
            total[target] += np.asarray(_contracted(slab, {k: u[place[k]] for k, u in bases.items()}))
        return jnp.asarray(total)

    def squared_distance(self, x: TuckerTensor, unit: jax.Array) -> jax.Array:
        """‖(A − X)/`unit`‖², from one pass."""
        parts = (squares((slab - x[place].to_dense()) / unit).sum() for place, slab in self._slabs([]))
        return jnp.stack(list(map(jax.block_until_ready, parts))).sum()

    def _reduced(self, bases: Mapping[int, jax.Array]) -> checks.Shape:
        return tuple(bases[k].shape[1] if k in bases else n for k, n in enumerate(self.shape))

    def _slabs(self, whole: Collection[int]) -> Iterator[tuple[tuple[slice, ...], jax.Array]]:
        """Each slab with its place. The modes in `whole` are not cut."""
        lengths = list(self.shape)
        for k in self.slowest_first:
            if k not in whole:
                lengths[k] = min(max(SLAB_SIZE // checks.others(lengths, k), 1), self.shape[k])
        cuts = [
            [slice(i, i + step) for i in range(0, n, step)]
            for n, step in zip(self.shape, lengths, strict=True)
        ]
        for place in itertools.product(*cuts):
            part = self.array[place]
            slab = checks.as_number(part.compute() if hasattr(part, "compute") else part, "the array")
            checks.check_finite(slab, "the array")
            yield place, slab


@jax.jit
def _updated(spectrum: Spectrum, columns: jax.Array) -> Spectrum:
    """The spectrum of a matrix with more columns. U Σ stands for all the earlier ones."""
    return Spectrum(*left_singular(jnp.hstack([times(spectrum.vectors, spectrum.values[None, :]), columns])))


@jax.jit
def _contracted(slab: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for mode in sorted(bases, key=lambda k: bases[k].shape[1] / len(bases[k])):
        slab = mode_product(slab, adjoint(bases[mode]), mode)
    return slab
