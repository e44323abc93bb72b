"""The leading vectors of a tensor that is known at some entries, by the spectral method on the device."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.modes import divide, gather, magnitude, squares, times

_POWER_STEPS = 16
# Fibres are hashed into this many bins for each entry. Two that meet in one only add noise.
_BINS = 16


def spectral_modes(order: int) -> int:
    """How many modes `leading_outer` finds. A matrix is left, for which any start will do."""
    return max(order - 2, 1)


def leading_outer(
    indices: jax.Array, values: jax.Array, shape: Shape, start: jax.Array, first: jax.Array
) -> jax.Array:
    """Vectors for `spectral_modes` modes from `first` on, as rows of `start` that are padded to one length.

    Each is the leading eigenvector of an unfolding's Gram matrix, less the excess that sampling puts on its
    diagonal, as in `spectral_start`. Contracting with it leaves a fuller tensor of lower order, which gives
    the next one. The other rows are 0. An entry of value 0 counts as none.
    """
    order, count = len(shape), jnp.sum(values != 0, dtype=values.real.dtype)
    modes = (first + np.arange(order, dtype=np.int32)) % order
    columns, sizes = indices.astype(jnp.int32).T[modes], jnp.array(shape, jnp.uint32)[modes]
    bins = min(others(shape, int(np.argmin(shape))), _BINS * len(values) + 1, 2**25 + 1)
    # Among few entries, a single large one would outweigh a whole component.
    values = divide(values, magnitude(values))
    values = divide(values, jnp.maximum(jnp.abs(values), 3 * jnp.sqrt(squares(values).sum() / count)))
    unseen = jnp.maximum(1 - count * (1 / math.prod(shape)), 0)

    def one_mode(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (values, found), row, fibre = carry, columns[k], jnp.zeros(len(carry[0]), jnp.uint32)
        for j in range(1, order):
            fibre = jnp.where(j > k, fibre * sizes[j] + columns[j].astype(jnp.uint32), 0)
        fibre, excess = fibre % np.uint32(bins), unseen * _sums(squares(values), row, start.shape[1])

        def power_step(_: jax.Array, u: jax.Array) -> jax.Array:
            along = _sums(values.conj() * gather(u, row), fibre, bins)
            image = _sums(values * gather(along, fibre), row, len(u)) - times(u, excess)
            return divide(image, jnp.sqrt(squares(image).sum()))

        u = jax.lax.fori_loop(0, _POWER_STEPS, power_step, start[modes[k]])
        return values * gather(u, row).conj(), found.at[modes[k]].set(u)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(spectral_modes(order)), one_mode, (values, 0 * start))[1]


def _sums(terms: jax.Array, index: jax.Array, count: int) -> jax.Array:
    return jnp.zeros(count, terms.dtype).at[index].add(terms, mode="promise_in_bounds")
