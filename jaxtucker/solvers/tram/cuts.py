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
) -> tuple[jax.Array, jax.Array]:
    """The rank that is left once the weakest components are cut while that `is_cheap`, and the next cut.

    `is_cheap` gets the ranks after and before a cut, and what it adds to the objective.
    """
    point = model.point

    def cut(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rank, before = carry[:2]
        lower = weakest_cut(point, rank)
        after = value_of(model.f, point.tensor.replace(core=restrict(point.tensor.core, lower)), model.others)
        cheap = (lower < rank).any() & is_cheap(lower, rank, after - before)
        return *select(cheap, (lower, after), (rank, before)), lower, cheap

    rank, _, following, _ = jax.lax.while_loop(
        lambda c: c[-1], cut, (point.rank, value, point.rank, jnp.array(True))
    )
    return rank, following


def before_hidden(model: Model, value: jax.Array, curvature: jax.Array) -> jax.Array:
    """The rank that ends before the first hidden component of each mode.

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
    shared = jnp.stack([_before_lone_slice(u, point.rank[k]) for k, u in enumerate(x.factors)])
    return make_possible(jnp.where(hidden, columns[None, :], shared[:, None]).min(axis=1))


def _before_lone_slice(factor: jax.Array, rank: jax.Array) -> jax.Array:
    """The column that one slice has nearly to itself, or else `rank`.

    Such a slice has a leverage near 1: the other slices say nothing about it, so it can fit any entries.
    """
    shares = squares(leading_columns(factor, rank))
    heaviest, usual = shares[shares.sum(axis=1).argmax()], shares.sum() / len(factor)
    lone = (rank < len(factor)) & (1 - heaviest.sum() < (1 - usual) / 4)
    return jnp.where(lone, heaviest.argmax().astype(rank.dtype), rank)
