"""Which components to give up. A cut only puts zeros into the core, so trying one costs one value."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxtucker.tensor.modes import along, divide, mode_product, squares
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


def pruned(f: Problem, state: State, place: int, is_cheap: IsCheap, wanted: jax.Array) -> Cut:
    """Cut one tensor for as long as that `is_cheap`, which must be a pytree."""
    oracle, point = f.oracle(stay, state.space), state.space.parts[place].point

    def next_cut(cut: Cut) -> Cut:
        lower, x = _weakest_cut(point, cut.rank)
        return _tried(cut, is_cheap, lower, oracle.value(state.space._with_tensor(place, x)))

    nothing = Cut(point.rank, state.value, point.rank, state.value, np.int32(0), wanted)  # type: ignore[arg-type]
    return loop(lambda cut: cut.goes_on, next_cut, nothing)


@stage
def _weakest_cut(point: Point, rank: jax.Array) -> tuple[jax.Array, TuckerTensor]:
    """The lower rank that loses the least squared norm for each parameter saved, and the tensor cut to it."""
    x, largest = point.tensor, point.singular_values[0][0]
    inside, lost = squares(divide(restrict(x.core, rank), largest)), jnp.zeros_like(largest)
    for mode, width in enumerate(x.rank):
        # Sums of tails, and no difference of totals, which would not show a component below √eps.
        up_to, later = jnp.asarray(np.tri(width), inside.dtype), tuple(range(mode + 1, x.ndim))
        lost += mode_product(inside.sum(later, keepdims=True), 1 - up_to, mode)
        inside = mode_product(inside, up_to, mode)
    grid = np.ix_(*(np.arange(1, width + 1, dtype=np.int32) for width in x.rank))
    is_possible = functools.reduce(np.maximum, grid) ** 2 <= math.prod(grid)
    saved = restrict(jnp.where(is_possible, parameters(x, rank) - parameters(x, grid), 0), rank)
    best = jnp.unravel_index(jnp.where(saved > 0, lost / saved, jnp.inf).argmin(), x.rank)
    lower = jnp.where((rank > 1).any(), jnp.stack(best).astype(jnp.int32) + 1, 0)
    return lower, x.replace(core=restrict(x.core, lower))


@stage
def _tried(cut: Cut, is_cheap: IsCheap, lower: jax.Array, value: jax.Array) -> Cut:
    is_made = (lower < cut.rank).any() & is_cheap(lower, cut.rank, value - cut.value)
    rank, kept = select(is_made, (lower, value), (cut.rank, cut.value))
    return Cut(rank, kept, lower, value - cut.value, cut.evaluations + 1, is_made)


def identified_rank(
    f: Problem, state: State, place: int, shared: jax.Array, curvature: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The rank that ends before the first hidden component of each mode, and the number of evaluations.

    A component is hidden, or poorly identified, if the objective has less than half of the usual curvature
    along it, as when it lies between the observed entries, or if it lives on a single slice, as those
    beyond the rank `shared` do. It can be large and fit the entries exactly, and all weaker components
    have adapted to it.
    """
    point = state.space.parts[place].point

    def variant(number: jax.Array) -> Any:
        return state.space._with_tensor(place, _without(point, number))

    values = values_at(f, state, variant, point.rank, sum(point.tensor.rank), wanted)
    return _identified(point, shared, values, state.value, curvature, wanted)


def _columns(point: Point) -> tuple[np.ndarray, np.ndarray, jax.Array]:
    """For each column of each factor: its mode, its place, and its number among the active ones, or −1."""
    widths = point.tensor.rank
    modes = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    places = np.concatenate([np.arange(width, dtype=np.int32) for width in widths])
    before = jnp.cumsum(point.rank) - point.rank
    return modes, places, jnp.where(places < point.rank[modes], before[modes] + places, -1)


@stage
def _without(point: Point, number: jax.Array) -> TuckerTensor:
    x, is_dropped = point.tensor, _columns(point)[2] == number
    masks = (along(mask, k, x.ndim) for k, mask in enumerate(jnp.split(is_dropped, np.cumsum(x.rank)[:-1])))
    return x.replace(core=jnp.where(functools.reduce(jnp.logical_or, masks), 0, x.core))


@stage
def _identified(
    point: Point,
    shared: jax.Array,
    values: jax.Array,
    value: jax.Array,
    curvature: jax.Array,
    wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    x, (modes, columns, numbers) = point.tensor, _columns(point)
    costs = jnp.where(numbers < 0, 0, values[numbers] - value)
    energies = jnp.concatenate(point.singular_values) ** 2 / 2
    # A differential operator has far less than its mean `curvature` along a smooth solution, too.
    usual = jnp.minimum(curvature, divide(costs.sum(), energies.sum()))
    hidden = (costs < usual * energies / 2)[None, :] & (modes[None, :] == np.arange(x.ndim)[:, None])
    visible = make_possible(jnp.where(hidden, columns[None, :], shared[:, None]).min(axis=1))
    return jnp.where(wanted, visible, point.rank), jnp.where(wanted, point.rank.sum(dtype=jnp.int32), 0)
