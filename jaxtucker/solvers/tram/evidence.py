"""What speaks for a lower or a higher rank, measured against the size of the whole gradient.

If ∇f were pure noise, each of its N coordinates would have size ν = ‖∇f‖/√N, and an a×b matrix of
them would have norm ν(√a + √b). A direction is taken up when the gradient pulls on it harder than
that. A component is given up when less than that holds it in place.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, leading, make_possible, other_ranks, restrict
from jaxtucker.geometry.sweeps import new_rows
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import State
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.modes import divide, left_singular, matmul, multiply_all
from jaxtucker.tensor.tucker import TuckerTensor


class Cuts(NamedTuple):
    """Candidate truncations. The first is no truncation at all.

    Attributes:
        rank: The rank of each.
        loss: By how much it raises the objective.
        residual: ‖∇f‖ after it.
        price: How much it may raise the objective, if what it drops is only fitted noise.
    """

    rank: jax.Array
    loss: jax.Array
    residual: jax.Array
    price: jax.Array


def _edge(point: Point, sides: jax.Array) -> jax.Array:
    """The norm of noise, as a fraction of ‖∇f‖, in a subspace whose sides' roots sum to `sides`."""
    return sides * math.exp(-sum(map(math.log, point.tensor.shape)) / 2)


def _holding_edges(point: Point, significance: float) -> jax.Array:
    dtype, rank = point.tensor.dtype, point.rank
    rows, columns = jnp.array(point.tensor.shape, jnp.int32) - rank + 1, other_ranks(rank) - rank + 1
    sides = jnp.sqrt(rows.astype(dtype)) + jnp.sqrt(columns.astype(dtype))
    # In a tiny tensor noise and structure look alike, and structure gets the benefit of the doubt.
    return significance * jnp.minimum(_edge(point, sides), 0.5 / len(rank))


def weigh_cuts(f: Objective, state: State, significance: float, residual: jax.Array, step: jax.Array) -> Cuts:
    """Try dropping the weakest component, all that look like noise, and all below the two widest gaps.

    `residual` is a recent ‖∇f‖, and `step` the inverse of a typical curvature.
    """
    point, x = state.point, state.tensor
    edges = _holding_edges(point, significance)
    strengths = [
        jnp.where(s > 0, s / e, jnp.inf)
        for s, e in zip(point.singular_values, _holding_edges(point, 1), strict=True)
    ]
    weakest = jnp.concatenate([s[1:] for s in strengths] + [jnp.array([jnp.inf], x.dtype)]).min()
    ordered = jnp.sort(jnp.concatenate(point.singular_values))
    below_gaps = ordered[
        jnp.argsort(-divide(ordered[1:], ordered[:-1]))[jnp.array([0, min(1, len(ordered) - 2)])]
    ]

    def keeping(values: list[jax.Array] | tuple[jax.Array, ...], floor: jax.Array) -> jax.Array:
        counts = jnp.stack([jnp.sum(v > floor, dtype=jnp.int32) for v in values])
        return make_possible(jnp.minimum(jnp.maximum(counts, 1), point.rank))

    def dropping(floor: jax.Array) -> jax.Array:
        return keeping([jnp.where(jnp.isinf(s), 0, s) for s in strengths], floor)

    ranks = [point.rank, dropping(weakest), dropping(significance * residual * step)]
    ranks += [keeping(point.singular_values, floor) for floor in below_gaps]

    def try_cut(rank: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        cut = x.replace(core=restrict(x.core, rank))
        lost = [
            jnp.sum(jnp.where(kept, 0, s))
            for kept, s in zip(leading(x.rank, rank), point.singular_values, strict=True)
        ]
        return value_of(f, cut), f.gradient_norm(cut), jnp.sum(jnp.stack(lost) * edges) / 2

    values, residuals, prices = jax.lax.map(try_cut, jnp.stack(ranks))
    return Cuts(jnp.stack(ranks), values - values[0], residuals, prices * residuals[0])


def rank_new_directions(point: Point, descent: TuckerTensor) -> tuple[Point, TuckerTensor, list[jax.Array]]:
    """Sort the spare columns by how hard the gradient pulls on each, and return those pulls."""
    x, turns, pulls = point.tensor, [], []
    for mode, active in enumerate(leading(x.rank, point.rank)):
        left, values = left_singular(new_rows(point, descent.core, mode))
        left = jnp.roll(left, point.rank[mode], axis=1)
        # Completing by QR keeps the turn within the spare columns, also where a pull is 0.
        turn = jnp.linalg.qr(jnp.where(active[None, :], jnp.eye(len(active), dtype=x.dtype), left))[0]
        turns.append(turn)
        pulls.append(jnp.where(jnp.arange(len(active)) < len(active) - point.rank[mode], values, 0))

    def turned(y: TuckerTensor) -> TuckerTensor:
        factors = [matmul(u, q) for u, q in zip(y.factors, turns, strict=True)]
        return TuckerTensor(multiply_all(y.core, [q.T for q in turns]), factors)

    return point.replace(tensor=turned(x)), turned(descent), pulls


def pulling_edge(point: Point, significance: float) -> jax.Array:
    """The strongest pull that noise could exert once all spare columns are turned to it, over ‖∇f‖."""
    x = point.tensor
    room = jnp.where(point.rank < point.bound, jnp.array(x.shape, jnp.int32) - point.rank, 0)
    sides = jnp.sqrt(room.astype(x.dtype)).sum() + max(others(x.rank, k) for k in range(x.ndim)) ** 0.5
    return significance * jnp.minimum(_edge(point, sides), 0.5)
