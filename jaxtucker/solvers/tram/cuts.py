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
from jaxtucker.tensor.modes import along, divide, leading_columns, mode_product, safe_norm, squares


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
    observed entries. It can be large and fit them exactly, and all weaker components have adapted to it.
    """
    point, x = model.point, model.point.tensor
    suspects = [_suspects(point, mode) for mode in range(x.ndim)]
    modes = np.repeat(np.arange(x.ndim, dtype=np.int32), [len(w) for w in suspects])
    directions = jnp.concatenate([jnp.pad(w, ((0, 0), (0, max(x.rank) - w.shape[1]))) for w in suspects])

    def removed(mode: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What it costs to remove the component along `w`, and half of its squared norm."""
        part = jnp.zeros_like(x.core)
        for k, width in enumerate(x.rank):
            row = jnp.where(k == mode, w[None, :width], 0)
            part += mode_product(mode_product(x.core, row, k), row.conj().T, k)
        energy = squares(part).sum() / 2
        without = jax.lax.cond(
            energy > 0, lambda: value_of(model.f, x.replace(core=x.core - part), model.others), lambda: value
        )
        return without - value, energy

    costs, energies = jax.lax.map(lambda pair: removed(*pair), (modes, directions))
    # A differential operator has far less than its mean `curvature` along a smooth solution, too.
    usual = jnp.minimum(curvature, divide(costs.sum(), energies.sum()))
    hidden = (costs < usual * energies / 2)[None, :] & (modes[None, :] == np.arange(x.ndim)[:, None])
    columns = jnp.abs(directions).argmax(axis=1).astype(jnp.int32)
    return make_possible(jnp.where(hidden, columns[None, :], point.rank[:, None]).min(axis=1))


def _suspects(point: Point, mode: int) -> jax.Array:
    """Directions in a mode of the core, as rows: the singular vectors, and the factor's heaviest row.

    A spike sits in that row, and mixes with the singular vectors of about its size.
    """
    u = leading_columns(point.tensor.factors[mode], point.rank[mode])
    heaviest = u[squares(u).sum(axis=1).argmax()]
    return jnp.vstack([jnp.eye(u.shape[1], dtype=u.dtype), divide(heaviest, safe_norm(heaviest))])
