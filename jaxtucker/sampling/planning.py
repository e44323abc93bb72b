"""The fast kernels for plain indices, which have no `Observations` to hold a layout."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.sampling import dense, fibres
from jaxtucker.sampling.pattern import Pattern, read, sorted_pattern
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.reading import Reading, nan_outside, reading_at

# For fewer entries, a layout takes longer to build and compile than it saves.
_MANY = 2**15
_read_dense = jax.jit(dense.read)


class Layouts:
    """The sets of indices that one solve has laid out. It traces its objective several times."""

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, Shape, Reading]] = []

    def reading(self, indices: np.ndarray, shape: Shape) -> Reading:
        """The reading of validated `indices`, which are laid out unless equal ones have been."""
        for known, known_shape, reading in self._known:
            if known_shape == shape and np.array_equal(known, indices):
                return reading
        with jax.ensure_compile_time_eval():
            pattern, permutation = sorted_pattern(indices, shape)
        self._known.append((indices, shape, pattern.reading(permutation)))
        return self._known[-1][2]


def quickest_reading(indices: Any, shape: Shape, layouts: Layouts | None) -> Reading:
    """The reading for entries that will be read many times. Without `layouts`, nothing is sorted."""
    plain = reading_at(indices, shape)
    indices = plain.indices
    if len(indices) >= _MANY and layouts is not None and is_concrete(indices):
        return layouts.reading(indices, shape)
    by_fibres = len(indices) >= _MANY and fibres.suits(shape, len(indices))
    if not (by_fibres or dense.suits(shape, len(indices))):
        return plain
    if not by_fibres and is_concrete(indices):
        return Reading(functools.partial(_read_dense, indices), indices)
    # Both kernels take the entries in any order.
    clipped = jnp.clip(indices, 0, np.array([shape], np.int32) - 1)
    if by_fibres:
        pattern = Pattern(clipped, fibres.unsorted_fibres(clipped, shape), shape, None)
        kernel = functools.partial(read, pattern)
    else:
        kernel = functools.partial(_read_dense, clipped)
    return Reading(lambda x: nan_outside(kernel(x), indices, shape), indices)
