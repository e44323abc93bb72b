"""What speaks for a lower or a higher rank, measured against the size of the whole gradient.

If ∇f were pure noise, each of its N coordinates would have size ν = ‖∇f‖/√N, and an a×b matrix of
them would have norm ν(√a + √b). A direction is taken up when the gradient pulls on it harder than
that. A component is given up when less than that holds it in place. Where some slices of ∇f are
larger than others, ν is taken from the slices that the direction lies in.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, canonical, leading, make_possible, other_ranks, restrict
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.modes import divide, matmul
from jaxtucker.tensor.tucker import TuckerTensor, orthonormalize

WIDEST_GAP, DEEP = 3, 4
# A ratio of neighbouring singular values that counts as a gap.
_GAP = 2.0
# The share of a direction that makes it a single slice's own.
_OWNED = 0.9


class Cuts(NamedTuple):
    """Candidate truncations. They drop, in this order: nothing; the weakest component; all that
    look like noise; all below the widest gap in the singular values; all below each mode's own
    gap, or half of each mode if none has one.

    Attributes:
        rank: The rank of each.
        value: The objective after it.
        residual: ‖∇f‖ after it.
        price: How much it may raise the objective, if what it drops is only fitted noise.
    """

    rank: jax.Array
    value: jax.Array
    residual: jax.Array
    price: jax.Array


def _edge(point: Point, sides: jax.Array) -> jax.Array:
    """The norm of noise, as a fraction of ‖∇f‖, in a subspace whose sides' roots sum to `sides`."""
    return sides * math.exp(-sum(map(math.log, point.tensor.shape)) / 2)


def _noise_edges(point: Point, energy: list[jax.Array], sides: jax.Array, most: float) -> list[jax.Array]:
    """`_edge` for each column of each factor, with one of `sides` for each mode.

    In a tiny tensor noise and structure look alike. `most` gives structure the benefit of the doubt.
    """
    loudness = [matmul(divide(e, e.mean()), u**2) for e, u in zip(energy, point.tensor.factors, strict=True)]
    return [
        jnp.minimum(_edge(point, sides[k]) * jnp.sqrt(jnp.maximum(h, 1)), most)
        for k, h in enumerate(loudness)
    ]


def _holding_edges(point: Point, energy: list[jax.Array]) -> list[jax.Array]:
    dtype, rank = point.tensor.dtype, point.rank
    rows, columns = jnp.array(point.tensor.shape, jnp.int32) - rank + 1, other_ranks(rank) - rank + 1
    return _noise_edges(
        point, energy, jnp.sqrt(rows.astype(dtype)) + jnp.sqrt(columns.astype(dtype)), 0.5 / len(rank)
    )


def _candidates(point: Point, edges: list[jax.Array], noise: jax.Array) -> list[jax.Array]:
    """The ranks to try, in the order of `Cuts`. `noise` is the singular value that ‖∇f‖ could hold up."""
    values = point.singular_values
    strengths = [s / edge for s, edge in zip(values, edges, strict=True)]

    def above(sizes: Sequence[jax.Array], floor: jax.Array) -> jax.Array:
        return jnp.stack([jnp.sum(size > floor, dtype=jnp.int32) for size in sizes])

    def widest_gap(falling: jax.Array) -> tuple[jax.Array, jax.Array]:
        ratios = divide(falling, jnp.append(falling[1:], 0))
        return ratios.max(), ratios.argmax().astype(jnp.int32) + 1

    weakest = jnp.concatenate([jnp.where(s > 0, s, jnp.inf).at[0].set(jnp.inf) for s in strengths]).min()
    ordered = -jnp.sort(-jnp.concatenate(values))
    gaps, before = map(jnp.stack, zip(*map(widest_gap, values), strict=True))
    deep = jnp.where((gaps > _GAP).any(), jnp.where(gaps > _GAP, before, point.rank), point.rank // 2)
    ranks = [
        above(strengths, weakest),
        above(strengths, noise),
        above(values, ordered[widest_gap(ordered)[1]]),
        deep,
    ]
    return [point.rank, *(make_possible(jnp.minimum(jnp.maximum(rank, 1), point.rank)) for rank in ranks)]


def weigh_cuts(
    f: Objective, point: Point, energy: list[jax.Array], significance: float, step: jax.Array
) -> Cuts:
    """Evaluate the candidate truncations. `step` is the inverse of a typical curvature."""
    x, edges = point.tensor, _holding_edges(point, energy)
    ranks = jnp.stack(_candidates(point, edges, significance * jnp.sqrt(energy[0].sum()) * step))

    def try_cut(rank: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        cut = x.replace(core=restrict(x.core, rank))
        modes = zip(leading(x.rank, rank), point.singular_values, edges, strict=True)
        work = jnp.concatenate([jnp.where(kept, 0, s * edge) for kept, s, edge in modes]).sum() / 2
        return value_of(f, cut), f.gradient_norm(cut), work

    values, residuals, prices = jax.lax.map(try_cut, ranks)
    return Cuts(ranks, values, residuals, significance * prices * residuals[0])


def spikes(point: Point) -> list[jax.Array]:
    """For each mode, the slices that have a direction of the factor almost to themselves.

    What hides between observed entries is of that kind. It can fit them exactly, and still be wrong.
    """
    x = point.tensor
    modes = zip(x.factors, leading(x.rank, point.rank), point.rank, strict=True)
    return [(jnp.sum(u**2, axis=1, where=used[None, :]) > _OWNED) & (2 * r <= len(u)) for u, used, r in modes]


def without_spikes(point: Point) -> TuckerTensor:
    """The tensor with the mean slice in their place, less the directions that they alone used."""
    x, found = point.tensor, spikes(point)
    modes = zip((s[:, None] for s in found), x.factors, strict=True)
    factors = tuple(jnp.where(s, jnp.mean(u, axis=0, keepdims=True, where=~s), u) for s, u in modes)
    rest = canonical(orthonormalize(x.replace(factors=factors)))
    pairs = zip(rest.singular_values, point.singular_values, point.rank, strict=True)
    left = jnp.stack([jnp.sum(new > old[r - 1] / 2, dtype=jnp.int32) for new, old, r in pairs])
    rank = jnp.minimum(left, point.rank - jnp.stack([s.sum(dtype=jnp.int32) for s in found]))
    return rest.tensor.replace(core=restrict(rest.tensor.core, make_possible(jnp.maximum(rank, 1))))


def pulling_edges(point: Point, energy: list[jax.Array]) -> list[jax.Array]:
    """For each spare column in turn, the pull that noise could exert once all are turned to it, over ‖∇f‖."""
    x = point.tensor
    room = jnp.where(point.rank < point.bound, jnp.array(x.shape, jnp.int32) - point.rank, 0)
    sides = jnp.sqrt(room.astype(x.dtype)).sum() + max(others(x.rank, k) for k in range(x.ndim)) ** 0.5
    edges = _noise_edges(point, energy, jnp.full(x.ndim, sides), 0.5)
    return [jnp.roll(edge, -point.rank[k]) for k, edge in enumerate(edges)]


def parameter_cost(point: Point, rank: jax.Array, significance: float) -> jax.Array:
    """What the free parameters of `rank` could gain by fitting noise, over ‖∇f‖² times the step size."""
    r = rank.astype(point.tensor.dtype)
    count = r.prod() + jnp.sum(r * (jnp.array(point.tensor.shape, r.dtype) - r))
    return _edge(point, significance * jnp.sqrt(count)) ** 2 / 2
