"""The fast kernels for `x.entries(indices)`, which has no `Observations` to hold a layout."""

import collections
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.sampling import fibres
from jaxtucker.sampling.pattern import Pattern, read, sorted_pattern
from jaxtucker.tensor.checks import Shape, check_indices
from jaxtucker.tensor.reading import Read, Reading, nan_outside

# For fewer entries, a layout takes longer to build and compile than it saves.
_MANY = 2**15
# A solve traces its function several times, so the last few layouts are kept, each with its indices.
_layouts: collections.deque[tuple[np.ndarray, Pattern, jax.Array | None]] = collections.deque(maxlen=4)
_lock = threading.Lock()


def plan(indices: Any, shape: Shape) -> Reading | None:
    """How to read many entries, or `None` to leave them to the plain kernel."""
    if np.ndim(indices) != 2 or len(indices) < _MANY:
        return None
    if is_concrete(indices):
        pattern, place = _laid_out(np.asarray(indices), shape)
        return pattern.reading(place)
    if not fibres.suits(shape, len(indices)):
        return None

    # Traced indices cannot be sorted ahead, but fibres can be read in any order.
    def unsorted() -> Pattern:
        clipped = jnp.clip(indices.astype(jnp.int32), 0, np.array([shape], np.int32) - 1)
        return Pattern(clipped, fibres.unsorted_fibres(clipped, shape), shape, None)

    sample: Read | None = (lambda x: unsorted().sample(x)) if Pattern.stride(len(indices)) > 1 else None
    return Reading(lambda x: nan_outside(read(unsorted(), x), indices, shape), indices, None, sample)


def _laid_out(indices: np.ndarray, shape: Shape) -> tuple[Pattern, jax.Array | None]:
    """Indices are recognized by their contents, since an array may have been changed in place."""
    with _lock:
        for known, pattern, place in _layouts:
            if pattern.shape == shape and np.array_equal(known, indices):
                return pattern, place
        checked = check_indices(indices, shape, copy=True)
        with jax.ensure_compile_time_eval():
            _layouts.append((checked, *sorted_pattern(checked, shape)))
        return _layouts[-1][1:]
