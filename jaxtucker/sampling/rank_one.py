"""Fits of rank 1 to a residual, one after another, on the device. TRAM grows from them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.modes import divide, gather

_POWER_STEPS = 16
# Fibres share so many bins for each entry. Two that meet in one only add noise.
_BINS = 16


def fit_rank_ones(
    obs: Observations, residual: jax.Array, starts: list[jax.Array], most: jax.Array, sweeps: jax.Array
) -> list[jax.Array]:
    """The matrices `starts`, with their first columns replaced by fits to a weighted `residual`.

    It stops after `most` fits, or after one that explains little more than it would of noise. Until the
    first does better than that, it is tried again from each other mode.
    """
    shape, order = obs.shape, len(obs.shape)
    weights = jnp.ones_like(residual) if obs.weights is None else obs.weights
    enough = 1 - 2 * sum(map(math.sqrt, shape)) ** 2 / obs.count

    def fit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, residual, found, _ = carry
        start = jnp.stack([jnp.pad(u[:, count], (0, max(shape) - len(u))) for u in found])

        def attempt(best: tuple[Any, ...]) -> tuple[Any, ...]:
            modes = (best[0] + np.int32(np.argmax(shape)) + np.arange(order, dtype=np.int32)) % order
            vectors, left = _rank_one(obs, residual, weights, start, modes, sweeps)
            share = divide(jnp.sum(left**2), jnp.sum(residual**2))
            return best[0] + 1, *select(share < best[1], (share, vectors, left), best[1:])

        def unconvinced(best: tuple[Any, ...]) -> jax.Array:
            return (best[1] >= enough) & (best[0] < jnp.where(count == 0, order, 1))

        nothing = jnp.int32(0), jnp.full((), jnp.inf, residual.dtype), start, residual
        _, share, vectors, left = jax.lax.while_loop(unconvinced, attempt, nothing)
        found = [u.at[:, count].set(vectors[k, : len(u)], mode="drop") for k, u in enumerate(found)]
        return count + 1, left, found, share < enough

    first = jnp.int32(0), divide(residual, jnp.abs(residual).max()), starts, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[-1] & (carry[0] < most), fit, first)[2]


def _rank_one(
    obs: Observations,
    residual: jax.Array,
    weights: jax.Array,
    start: jax.Array,
    modes: jax.Array,
    sweeps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A vector for each mode, padded to one length, and what their product leaves of the residual.

    From a random start, alternating least squares finds nothing in few entries. So the first of `modes`
    gets the leading eigenvector of its unfolding's Gram matrix, as in `spectral_start`. Contracting with
    that leaves a fuller tensor of lower order, which gives the next vector, until a matrix is left.
    """
    order, length = start.shape
    columns, sizes = list(obs.indices.T[modes]), jnp.array(obs.shape, jnp.uint32)[modes]
    vectors, spectral = list(start[modes]), max(order - 2, 1)
    bins = min(others(obs.shape, int(np.argmin(obs.shape))), _BINS * len(residual) + 1, 2**25 + 1)
    # Among few entries, a single large one would outweigh a whole component.
    values = jnp.clip(divide(residual, 3 * jnp.sqrt(jnp.sum(residual**2) / obs.count)), -1, 1)
    unseen = max(1 - len(residual) / math.prod(obs.shape), 0)
    for k in range(spectral):
        fibre = jnp.zeros(len(residual), jnp.uint32)
        for j in range(k + 1, order):
            fibre = fibre * sizes[j] + columns[j].astype(jnp.uint32)
        vectors[k] = _leading_vector(columns[k], fibre % np.uint32(bins), bins, values, unseen, vectors[k])
        values *= gather(vectors[k], columns[k])

    def read(vectors: list[jax.Array], without: int | None = None) -> jax.Array:
        return functools.reduce(
            jnp.multiply, [gather(u, columns[k]) for k, u in enumerate(vectors) if k != without]
        )

    def sweep(_: jax.Array, vectors: list[jax.Array]) -> list[jax.Array]:
        for k in np.roll(range(order), -spectral):
            rest = read(vectors, k)
            pull, squares = (_sums(a * rest, columns[k], length) for a in (residual, weights * rest))
            # The ridge keeps a row with few entries from fitting them exactly.
            vectors[k] = _unit(divide(pull, squares + squares.sum() / sizes[k].astype(pull.dtype) / 2))
        return vectors

    entries = read(vectors := jax.lax.fori_loop(0, sweeps, sweep, vectors))
    size = divide(jnp.sum(residual * entries), jnp.sum(weights * entries**2))
    return jnp.stack(vectors)[jnp.argsort(modes)], residual - size * weights * entries


def _leading_vector(
    row: jax.Array, fibre: jax.Array, bins: int, values: jax.Array, unseen: float, start: jax.Array
) -> jax.Array:
    excess = unseen * _sums(values**2, row, len(start))

    def power_step(_: jax.Array, u: jax.Array) -> jax.Array:
        along = _sums(values * gather(u, row), fibre, bins)
        return _unit(_sums(values * gather(along, fibre), row, len(u)) - excess * u)

    return jax.lax.fori_loop(0, _POWER_STEPS, power_step, start)


def _sums(terms: jax.Array, index: jax.Array, count: int) -> jax.Array:
    return jnp.zeros(count, terms.dtype).at[index].add(terms, mode="promise_in_bounds")


def _unit(u: jax.Array) -> jax.Array:
    return divide(u, jnp.sqrt(jnp.sum(u**2)))
