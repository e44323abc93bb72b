"""Moving a tensor's scale between its factors and its core, so that products of its parts stay in range.

A core of 1e20 with a factor of 1e-20 is a tensor of ordinary size, but the square of either part is beyond
float32. The scale moves in powers of 2, which round nothing.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.tensor.modes import along, times

# Factors are moderate if together they scale the core by at most 2 to this power.
_MODERATE = 16
# The most entries that are worth fetching from the device.
_MOST_ON_HOST = 2**20


@jax.jit
def balance(
    core: jax.Array, factors: Sequence[jax.Array], is_needed: Any = True
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """The parts of the same tensor, in which the largest entry of each factor's columns is about 1."""
    limits = jnp.finfo(core.dtype)
    sizes = [jnp.abs(jax.lax.stop_gradient(u)).max(axis=0) for u in factors]
    # A column of zeros moves as its factor's largest does, so that its slice of the core stays in range too.
    sizes = [jnp.where(size > 0, size, size.max()) for size in sizes]
    shifts = [jnp.where(is_needed & (size > 0), _exponent(size), 0) for size in sizes]
    total = sum(along(shift, mode, core.ndim) for mode, shift in enumerate(shifts))
    # The whole shift may be out of range where the shifted core is not, but half of it never is.
    for half in (total >> 1, total - (total >> 1)):
        core = times(core, _power_of_two(half, limits))
    return core, tuple(
        times(u, _power_of_two(-k, limits)[None, :]) for u, k in zip(factors, shifts, strict=True)
    )


def is_moderate(core: Any, factors: Sequence[Any]) -> bool:
    """Whether the parts are known to be far from the ends of the range. Looking is quicker than compiling."""
    parts = core, *factors
    is_at_hand = is_concrete(parts) and all(getattr(part, "is_fully_replicated", True) for part in parts)
    if not is_at_hand or sum(part.size for part in parts) > _MOST_ON_HOST:
        return False
    return _hold_little(factors) and abs(np.frexp(np.abs(np.asarray(core)).max())[1]) <= 2 * _MODERATE


def for_precision(core: Any, factors: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Parts in NumPy that are about to be rounded to float32, balanced first if that would spoil one."""
    parts = core, *factors
    is_rounded = jax.dtypes.canonicalize_dtype(float) == np.float32
    if not is_rounded or not all(type(p) is np.ndarray and p.dtype.char in "dD" for p in parts):
        return core, list(factors)
    limits, sizes = np.finfo(np.float32), np.hstack([abs(core).ravel(), *(abs(u).max(0) for u in factors)])
    if _hold_little(factors) or not ((sizes > limits.max) | ((sizes < limits.tiny) & (sizes > 0))).any():
        return core, list(factors)
    scales = [np.ldexp(1.0, shift) for shift in _host_shifts(factors)]
    return core * math.prod(np.ix_(*scales)), [u / scale for u, scale in zip(factors, scales, strict=True)]


def _host_shifts(factors: Sequence[Any]) -> list[np.ndarray]:
    return [np.frexp(np.abs(np.asarray(u)).max(axis=0))[1] for u in factors]


def _hold_little(factors: Sequence[Any]) -> bool:
    return bool(sum(abs(shift).max() for shift in _host_shifts(factors)) <= _MODERATE)


def leaves_range(before: jax.Array, after: jax.Array) -> jax.Array:
    """Whether an operation on each entry has made one overflow or underflow."""
    size = jnp.abs(jax.lax.stop_gradient(after))
    return jnp.any(jnp.isinf(size) | ((size < jnp.finfo(after.dtype).tiny) & (before != 0)))


def _exponent(size: jax.Array) -> jax.Array:
    """⌊log₂ `size`⌋, read from its bits. `jnp.frexp` takes several times as long to compile."""
    limits = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(size, f"int{limits.bits}")
    return jnp.clip((bits >> limits.nmant) - (limits.maxexp - 1), limits.minexp, -limits.minexp)


def _power_of_two(exponent: Any, limits: Any) -> jax.Array:
    """2 to an integer power, within the normal numbers."""
    biased = jnp.clip(exponent, limits.minexp, -limits.minexp) + (limits.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased << limits.nmant, limits.dtype)
