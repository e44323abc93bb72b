"""Fits of rank 1 to a residual, one after another, on the device. TRAM grows from them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, gather

_POWER_STEPS = 16
# Fibres share so many bins for each entry. Two that meet in one only add noise.
_BINS = 16


def fit_rank_ones(
    obs: Observations, residual: jax.Array, starts: list[jax.Array], most: jax.Array, sweeps: jax.Array
) -> list[jax.Array]:
    """The matrices `starts`, with their first columns replaced by fits to a weighted `residual`.

    It stops after `most` fits, or after one that explains little more than it would of noise. From a
    random start, alternating least squares finds nothing in few entries. So each fit begins with the
    leading eigenvector of an unfolding's Gram matrix, as in `spectral_start`. Contracting with that
    leaves a fuller tensor of lower order, which gives the next vector, until a matrix is left.
    """
    shape, columns = obs.shape, list(obs.indices.T)
    weights = jnp.ones_like(residual) if obs.weights is None else obs.weights
    modes = np.roll(range(len(shape)), -int(np.argmax(shape))).tolist()
    noise, spectral = 2 * sum(map(math.sqrt, shape)) ** 2 / obs.count, max(len(shape) - 2, 1)

    def read(vectors: list[jax.Array], without: int | None = None) -> jax.Array:
        return functools.reduce(
            jnp.multiply, [gather(u, columns[k]) for k, u in enumerate(vectors) if k != without]
        )

    def fit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, residual, found, _ = carry

        def sweep(_: jax.Array, vectors: list[jax.Array]) -> list[jax.Array]:
            for mode in modes[spectral:] + modes[:spectral]:
                rest = read(vectors, mode)
                pull, squares = (
                    _sums(a * rest, columns[mode], shape[mode]) for a in (residual, weights * rest)
                )
                # The ridge keeps a row with few entries from fitting them exactly.
                vectors[mode] = _unit(divide(pull, squares + squares.mean() / 2))
            return vectors

        # Among few entries, a single large one would outweigh a whole component.
        limit = 3 * jnp.sqrt(jnp.sum(residual**2) / obs.count)
        vectors = [u[:, count] for u in found]
        clipped = jnp.clip(divide(residual, limit), -1, 1)
        for k, mode in enumerate(modes[:spectral]):
            vectors[mode] = _leading_vector(columns, clipped, shape, modes[k:], vectors[mode])
            clipped *= gather(vectors[mode], columns[mode])
        vectors = jax.lax.fori_loop(0, sweeps, sweep, vectors)
        entries = read(vectors)
        left = (
            residual - divide(jnp.sum(residual * entries), jnp.sum(weights * entries**2)) * weights * entries
        )
        found = [u.at[:, count].set(v, mode="drop") for u, v in zip(found, vectors, strict=True)]
        return count + 1, left, found, jnp.sum(left**2) < (1 - noise) * jnp.sum(residual**2)

    start = jnp.int32(0), divide(residual, jnp.abs(residual).max()), starts, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[-1] & (carry[0] < most), fit, start)[2]


def _leading_vector(
    columns: list[jax.Array], values: jax.Array, shape: Shape, modes: list[int], start: jax.Array
) -> jax.Array:
    """That in the first of `modes`, of the tensor that is summed over all modes but those."""
    (mode, *rest), fibre = modes, jnp.zeros(len(values), jnp.uint32)
    for k in sorted(rest):
        fibre = fibre * np.uint32(shape[k]) + columns[k].astype(jnp.uint32)
    bins = min(math.prod(shape[k] for k in rest), _BINS * len(values) + 1, 2**25 + 1)
    fibre, row = fibre % np.uint32(bins), columns[mode]
    excess = max(1 - len(values) / math.prod(shape), 0) * _sums(values**2, row, shape[mode])

    def power_step(_: jax.Array, u: jax.Array) -> jax.Array:
        along = _sums(values * gather(u, row), fibre, bins)
        return _unit(_sums(values * gather(along, fibre), row, shape[mode]) - excess * u)

    return jax.lax.fori_loop(0, _POWER_STEPS, power_step, start)


def _sums(terms: jax.Array, index: jax.Array, count: int) -> jax.Array:
    return jnp.zeros(count, terms.dtype).at[index].add(terms, mode="promise_in_bounds")


def _unit(u: jax.Array) -> jax.Array:
    return divide(u, jnp.sqrt(jnp.sum(u**2)))
