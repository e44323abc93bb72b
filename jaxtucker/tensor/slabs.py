"""An array that stays on disk, and the passes over it that shrink it until it fits in memory."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._extras import is_a
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import adjoint, multiply_some, times, unfold
from jaxtucker.tensor.subspaces import Spectrum

# The elements in a slab: 64 MB in float64. A pass holds a few arrays of that size.
SLAB_SIZE = 2**23
# The longest mode whose Gram matrix is formed.
LONGEST = 2**13

Bases = dict[int, jax.Array]
_Place = tuple[slice, ...]


def is_stored(array: Any) -> bool:
    """Whether `array` is larger than a slab, and of a type that reads only the part that is asked for."""
    is_lazy = getattr(array, "chunks", None) is not None or dtypes.is_mapped(array)
    return (is_lazy or is_a(array, "h5py", "Dataset")) and math.prod(getattr(array, "shape", ())) > SLAB_SIZE


class Stored:
    """A memory map, or an array of dask, HDF5 or Zarr.

    Attributes:
        edges: For each mode, the places at which it can be cut without cutting a chunk.
        slowest_first: The modes in the order in which they are cut, so that a part lies together on disk.
    """

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, checks.check_shape(array.shape)
        self.dtype = dtypes.number_dtype(array.dtype, "the array")
        self.edges = _anywhere(self.shape)
        for k, sizes in enumerate(getattr(array, "chunks", None) or ()):
            n = self.shape[k]
            self.edges[k] = np.unique(np.cumsum([0, *sizes])) if np.ndim(sizes) else np.r_[:n:sizes, n]
        modes = range(len(self.shape))
        self.slowest_first = (
            sorted(modes, key=lambda k: -abs(array.strides[k])) if dtypes.is_mapped(array) else modes
        )

    def reduced(
        self, modes: Collection[int], cut: Callable[[int, Spectrum], jax.Array]
    ) -> tuple[jax.Array, Bases]:
        """The array in the bases of as few of these `modes` as it takes to fit in memory, and those bases.

        One pass finds the spectrum of a mode, from which `cut` takes the basis. A last pass projects.
        """
        _check_held(tuple(1 if k in modes and n <= LONGEST else n for k, n in enumerate(self.shape)))
        bases: Bases = {}
        # Short modes are cheap to decompose, but only if a block of whole fibres does not span many chunks.
        ranked = sorted(modes, key=lambda k: (max(self._least_block(k), 4 * SLAB_SIZE), self.shape[k]))
        for mode in (k for k in ranked if self.shape[k] <= LONGEST):
            if math.prod(self._reduced_shape(bases)) <= self._slab_size(mode):
                break
            bases[mode] = cut(mode, self._spectrum(mode))
        return self._projected(bases), bases

    def _spectrum(self, mode: int) -> Spectrum:
        n = self.shape[mode]
        spectrum = Spectrum(jnp.eye(n, dtype=self.dtype), jnp.zeros(n, jnp.finfo(self.dtype).dtype))
        for _, slab in self._slabs(mode):
            # Waiting keeps slabs from piling up in the device's queue.
            spectrum = jax.block_until_ready(_updated(spectrum, slab, mode))
        return spectrum

    def _projected(self, bases: Bases) -> jax.Array:
        _check_held(shape := self._reduced_shape(bases))
        total = np.zeros(shape, self.dtype)
        for place, slab in self._slabs(None):
            target = tuple(slice(None) if k in bases else part for k, part in enumerate(place))
            total[target] += np.asarray(_contracted(slab, {k: u[place[k]] for k, u in bases.items()}))
        return jnp.asarray(total)

    def _reduced_shape(self, bases: Bases) -> checks.Shape:
        return tuple(bases[k].shape[1] if k in bases else n for k, n in enumerate(self.shape))

    def _slab_size(self, whole: int | None) -> int:
        """Each slab costs an SVD of the `whole` mode's size, so a long mode gets larger slabs."""
        return max(SLAB_SIZE, 0 if whole is None else 4 * self.shape[whole] ** 2)

    def _least_block(self, whole: int | None) -> int:
        """The size of the smallest block that cuts neither a chunk nor the `whole` mode."""
        return math.prod(int(e[-1] if k == whole else np.diff(e).max()) for k, e in enumerate(self.edges))

    def _slabs(self, whole: int | None) -> Iterator[tuple[_Place, jax.Array]]:
        """Each slab with its place. Blocks of whole chunks are read, and cut into slabs in memory."""
        fits, peaks = self._least_block(whole) <= checks.MAX_CORE_SIZE, []
        for outer in self._places(self.edges if fits else _anywhere(self.shape), whole):
            block = dtypes.dense_input(self.array[outer], "the array")
            for inner in self._places(_anywhere(block.shape), whole):
                dtypes.check_finite(part := block[inner], "the array")
                # One slab may underflow beside larger ones, so the range is judged for the whole array.
                peaks.append(np.abs(part).max())
                with np.errstate(over="ignore", under="ignore"):
                    slab = dtypes.as_number(part.astype(self.dtype, copy=False), "the array")
                yield (
                    tuple(
                        slice(a.start + b.start, a.start + b.stop) for a, b in zip(outer, inner, strict=True)
                    ),
                    slab,
                )
        dtypes.narrowed(np.array(peaks), self.dtype, "the array")

    def _places(self, edges: Sequence[np.ndarray], whole: int | None) -> Iterator[_Place]:
        """Parts of about a slab's size, which end at the `edges` and keep one mode `whole`."""
        lengths, cuts = [int(e[-1]) for e in edges], [e[[0, -1]] for e in edges]
        for k in (k for k in self.slowest_first if k != whole):
            step = max(
                self._slab_size(whole) // (checks.others(lengths, k) * int(np.diff(edges[k]).max())), 1
            )
            cuts[k] = np.r_[edges[k][:-1:step], edges[k][-1]]
            lengths[k] = int(np.diff(cuts[k]).max())
        return itertools.product(*([slice(*ends) for ends in itertools.pairwise(c.tolist())] for c in cuts))


def _check_held(shape: checks.Shape) -> None:
    checks.check_core_size(
        shape,
        f"this array is read in slabs; lower the rank or raise rtol, and reshape a mode that is longer than "
        f"{LONGEST:,} into two. The part of shape {shape} that stays in memory",
    )


def _anywhere(shape: Sequence[int]) -> list[np.ndarray]:
    """The edges of an array without chunks. A very long mode gets fewer edges than it has slices."""
    return [np.r_[: n : 1 + n // 2**16, n] for n in shape]


@functools.partial(jax.jit, static_argnums=2)
def _updated(spectrum: Spectrum, slab: jax.Array, mode: int) -> Spectrum:
    """The spectrum of an unfolding with more columns. U Σ stands for all the earlier ones."""
    earlier = times(spectrum.vectors, spectrum.values[None, :])
    return Spectrum(*left_singular(jnp.hstack([earlier, unfold(slab, mode)])))


@jax.jit
def _contracted(slab: jax.Array, bases: Mapping[int, jax.Array]) -> jax.Array:
    return multiply_some(slab, {k: adjoint(u) for k, u in bases.items()})
