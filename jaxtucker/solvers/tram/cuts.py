"""Which components to give up. A cut only puts zeros into the core, so trying one costs one value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, make_possible, parameters, restrict
from jaxtucker.objectives.base import value_of
from jaxtucker.objectives.model import Model
from jaxtucker.tensor.modes import along, divide, leading_columns, mode_product, squares


def weakest_cut(point: Point, rank: jax.Array) -> jax.Array:
    """The rank below `rank` that loses the least squared norm for each parameter that it saves."""
    x = point.tensor
    inside, lost = squares(divide(restrict(x.core, rank), point.norm())), jnp.zeros_like(point.norm())
    for mode, width in enumerate(x.rank):
        # Sums of tails, and no difference of totals, which would not show a component below √eps.
        up_to, later = jnp.tri(width, dtype=inside.dtype), tuple(range(mode + 1, x.ndim))
        lost += mode_product(inside.sum(later, keepdims=True), 1 - up_to, mode)
        inside = mode_product(inside, up_to, mode)
    grid = [along(jnp.arange(1, w + 1, dtype=jnp.int32), k, x.ndim) for k, w in enumerate(x.rank)]
    saved, product = parameters(x, rank) - parameters(x, grid), grid[0]
    for r in grid[1:]:
        product = product * r
    valid = saved > 0
    for k, r in enumerate(grid):
        valid &= (r <= rank[k]) & (r * r <= product)
    best = jnp.unravel_index(jnp.where(valid, divide(lost, saved), jnp.inf).argmin(), x.rank)
    return jnp.where(valid.any(), jnp.stack(best).astype(jnp.int32) + 1, 0)


def pruned(
    model: Model,
    value: jax.Array,
    is_cheap: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rank after cutting the weakest components while that `is_cheap`; the next cut; and its cost.

    `is_cheap` gets the ranks after and before a cut, and its cost: what it adds to the objective.
    """
    point = model.point

    def cut(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rank, before = carry[:2]
        lower = weakest_cut(point, rank)
        after = value_of(model.f, point.tensor.replace(core=restrict(point.tensor.core, lower)), model.others)
        cheap = (lower < rank).any() & is_cheap(lower, rank, after - before)
        return *select(cheap, (lower, after), (rank, before)), lower, after - before, cheap

    start = point.rank, value, point.rank, value, jnp.array(True)
    rank, _, following, cost, _ = jax.lax.while_loop(lambda carry: carry[-1], cut, start)
    return rank, following, cost


def identified_rank(model: Model, value: jax.Array, curvature: jax.Array) -> jax.Array:
    """The rank that ends before the first hidden, or poorly identified, component of each mode.

    The objective has less than half of the usual curvature along such a one, as when it lies between the
    observed entries, or it lives on a single slice. It can be large and fit the entries exactly, and all
    weaker components have adapted to it.
    """
    point, x = model.point, model.point.tensor
    modes = np.repeat(np.arange(x.ndim, dtype=np.int32), x.rank)
    columns = np.concatenate([np.arange(width, dtype=np.int32) for width in x.rank])

    def cost(place: tuple[jax.Array, jax.Array]) -> jax.Array:
        core = x.core
        for k, width in enumerate(x.rank):
            core = jnp.where(
                (k == place[0]) & along(jnp.arange(width, dtype=jnp.int32) == place[1], k, x.ndim), 0, core
            )
        active = place[1] < point.rank[place[0]]
        return (
            jax.lax.cond(active, lambda: value_of(model.f, x.replace(core=core), model.others), lambda: value)
            - value
        )

    costs, energies = jax.lax.map(cost, (modes, columns)), jnp.concatenate(point.singular_values) ** 2 / 2
    # A differential operator has far less than its mean `curvature` along a smooth solution, too.
    usual = jnp.minimum(curvature, divide(costs.sum(), energies.sum()))
    hidden = (costs < usual * energies / 2)[None, :] & (modes[None, :] == np.arange(x.ndim)[:, None])
    isolation, column = lone_slices(point)
    shared = jnp.where(isolation > 1, column, point.rank)
    return make_possible(jnp.where(hidden, columns[None, :], shared[:, None]).min(axis=1))


def lone_slices(point: Point) -> tuple[jax.Array, jax.Array]:
    """For each mode's slice of the highest leverage: how isolated it is, and the column that it uses most.

    At a leverage near 1 the other slices say nothing about it, so it can fit any entries. Its isolation is
    above 1 once its leverage is three quarters of the way from the mean to 1.
    """
    isolation, columns = [], []
    for mode, u in enumerate(point.tensor.factors):
        shares = squares(leading_columns(u, point.rank[mode]))
        heaviest, mean = shares[shares.sum(axis=1).argmax()], point.rank[mode].astype(shares.dtype) / len(u)
        isolation.append((1 - mean) / 4 / jnp.maximum(1 - heaviest.sum(), jnp.finfo(shares.dtype).eps))
        columns.append(heaviest.argmax().astype(jnp.int32))
    return jnp.stack(isolation), jnp.stack(columns)
