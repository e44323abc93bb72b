"""Which components to give up. A cut only puts zeros into the core, so trying one costs one value."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, make_possible, parameters, restrict
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import loop
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.variants import values_at
from jaxtucker.tensor.modes import along, divide, leading_columns, mode_product, squares
from jaxtucker.tensor.tucker import TuckerTensor

# From the ranks after and before a cut, and what it adds to the objective: whether to make it.
IsCheap = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Cut(NamedTuple):
    """A `rank` with the objective's `value` there, and the next `weaker` rank with its `cost`."""

    rank: jax.Array
    value: jax.Array
    weaker: jax.Array
    cost: jax.Array
    evaluations: jax.Array
    goes_on: jax.Array


@stage
def weakest_cut(point: Point, rank: jax.Array) -> tuple[jax.Array, TuckerTensor]:
    """The lower rank that loses the least squared norm for each parameter saved, and the tensor there."""
    x = point.tensor
    inside, lost = squares(divide(restrict(x.core, rank), point.norm())), jnp.zeros_like(point.norm())
    for mode, width in enumerate(x.rank):
        # Sums of tails, and no difference of totals, which would not show a component below √eps.
        up_to, later = jnp.tri(width, dtype=inside.dtype), tuple(range(mode + 1, x.ndim))
        lost += mode_product(inside.sum(later, keepdims=True), 1 - up_to, mode)
        inside = mode_product(inside, up_to, mode)
    grid = [along(jnp.arange(1, w + 1, dtype=jnp.int32), k, x.ndim) for k, w in enumerate(x.rank)]
    saved, product = parameters(x, rank) - parameters(x, grid), math.prod(grid)
    valid = saved > 0
    for k, r in enumerate(grid):
        valid &= (r <= rank[k]) & (r * r <= product)
    best = jnp.unravel_index(jnp.where(valid, divide(lost, saved), jnp.inf).argmin(), x.rank)
    lower = jnp.where(valid.any(), jnp.stack(best).astype(jnp.int32) + 1, 0)
    return lower, x.replace(core=restrict(x.core, lower))


def pruned(f: Problem, state: State, is_cheap: IsCheap, wanted: jax.Array) -> Cut:
    """Cut the weakest components for as long as that `is_cheap`, which must be a pytree."""
    oracle = f.oracle(stay, state.space)

    def next_cut(cut: Cut) -> Cut:
        lower, x = weakest_cut(state.point, cut.rank)
        return _tried(cut, is_cheap, lower, oracle.value(state.space._with_tensor(x)))

    nothing = Cut(state.rank, state.value, state.rank, state.value, np.int32(0), wanted)  # type: ignore[arg-type]
    return loop(lambda cut: cut.goes_on, next_cut, nothing)


@stage
def _tried(cut: Cut, is_cheap: IsCheap, lower: jax.Array, value: jax.Array) -> Cut:
    is_made = (lower < cut.rank).any() & is_cheap(lower, cut.rank, value - cut.value)
    rank, kept = select(is_made, (lower, value), (cut.rank, cut.value))
    return Cut(rank, kept, lower, value - cut.value, cut.evaluations + 1, is_made)


def identified_rank(
    f: Problem, state: State, curvature: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rank that ends before the first hidden component of each mode, and the number of evaluations.

    A component is hidden, or poorly identified, if the objective has less than half of the usual curvature
    along it, as when it lies between the observed entries, or if it lives on a single slice. It can be large
    and fit the entries exactly, and all weaker components have adapted to it.
    """
    point, room = state.point, sum(state.tensor.rank)
    values = values_at(f, state, lambda number: _without(point, number), _columns(point.rank), room, wanted)
    return _identified(point, values, state.value, curvature, wanted)


@stage
def _columns(rank: jax.Array) -> jax.Array:
    return rank.sum(dtype=jnp.int32)


def _numbers(point: Point) -> list[jax.Array]:
    """For each mode, the number of each column among the active ones of all modes, or −1."""
    before, widths = jnp.cumsum(point.rank) - point.rank, point.tensor.rank
    columns = [jnp.arange(width, dtype=jnp.int32) for width in widths]
    return [jnp.where(column < point.rank[k], before[k] + column, -1) for k, column in enumerate(columns)]


@stage
def _without(point: Point, number: jax.Array) -> TuckerTensor:
    core = point.tensor.core
    for mode, numbers in enumerate(_numbers(point)):
        core = jnp.where(along(numbers == number, mode, core.ndim), 0, core)
    return point.tensor.replace(core=core)


@stage
def _identified(
    point: Point, values: jax.Array, value: jax.Array, curvature: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    x, numbers = point.tensor, jnp.concatenate(_numbers(point))
    modes = np.repeat(np.arange(x.ndim, dtype=np.int32), x.rank)
    columns = np.concatenate([np.arange(width, dtype=np.int32) for width in x.rank])
    costs = jnp.where(numbers < 0, 0, values[numbers] - value)
    energies = jnp.concatenate(point.singular_values) ** 2 / 2
    # A differential operator has far less than its mean `curvature` along a smooth solution, too.
    usual = jnp.minimum(curvature, divide(costs.sum(), energies.sum()))
    hidden = (costs < usual * energies / 2)[None, :] & (modes[None, :] == np.arange(x.ndim)[:, None])
    isolation, column = lone_slices(point)
    shared = jnp.where(isolation > 1, column, point.rank)
    visible = make_possible(jnp.where(hidden, columns[None, :], shared[:, None]).min(axis=1))
    return jnp.where(wanted, visible, point.rank), jnp.where(wanted, _columns(point.rank), 0)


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
