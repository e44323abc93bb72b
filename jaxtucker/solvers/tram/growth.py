"""New components, from fits of rank 1 to the quadratic model.

The gradient alone would point to its largest entry where there are few. A fit weighs each row by its
curvature, as alternating least squares does, and a ridge of half the mean curvature keeps it from hiding
where the objective does not look.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, make_possible, parameters, with_spare
from jaxtucker.objectives.hessian import dot
from jaxtucker.objectives.levels import Levels
from jaxtucker.objectives.model import Model
from jaxtucker.objectives.probes import Fibres, Vectors, only
from jaxtucker.sampling.gram import leading_outer, spectral_modes
from jaxtucker.tensor.modes import adjoint, divide, leading_columns, matmul, safe_norm, squares
from jaxtucker.tensor.random import scattered

# A fit is clear if it gains this many times what noise would let it gain. On few entries, one that only sits
# on the largest of them can reach half of that.
_CLEAR = 8
# Until the first fit is clear, it is tried from a spectral start in each mode, and then from this many random
# ones.
_RANDOM_STARTS = 4
# Sweeps end once one raises the gain by less than the factor `_RISE`, or `_CLEAR_RISE` once it is clear.
_RISE, _CLEAR_RISE = 1.01, 1.1
# A further component, or a further mode of one, is taken along if it has this share of the strongest.
_PEER = 0.25
# Further components are fitted only while the parameters are below this share of the data. On fewer data,
# orthogonal tensors can fit the same entries.
_FEW = 0.05


class Growth(NamedTuple):
    """The point with new directions in its spare columns, the rank with those, and the first one's gain."""

    point: Point
    rank: jax.Array
    gain: jax.Array


def has_room(point: Point, limit: jax.Array) -> jax.Array:
    """Whether the rank can rise without passing `limit`."""
    return (make_possible(jnp.minimum(point.rank + 1, limit)) > point.rank).any()


def grow(
    model: Model, fibres: Fibres, levels: Levels, limit: jax.Array, sweeps: jax.Array, seed: jax.Array
) -> Growth:
    """One new component, and more while they are clear.

    Each later one leaves the span of all before it in one mode, so they need no refit in between.
    """
    point, order = model.point, model.point.tensor.ndim
    clear_gain = _CLEAR * levels.by_chance(order) * sum(point.tensor.shape) + levels.rounding

    def add(carry: tuple[Growth, jax.Array]) -> tuple[Growth, jax.Array]:
        (wider, rank, strongest), is_first = carry[0], (carry[0].rank == point.rank).all()
        spans = [leading_columns(u, rank[k]) for k, u in enumerate(wider.tensor.factors)]
        room = rank < limit
        # A later fit begins in that mode, from vectors that lie partly in the other modes' spans.
        leaving = jnp.where(room, rank, rank.max() + 1).argmin().astype(jnp.int32)

        def allowed(mode: int, v: jax.Array) -> jax.Array:
            inside = _inside(spans[mode], v)
            return jnp.where(room[mode], jnp.where(is_first | (mode != leaving), v, v - inside), inside)

        def attempt(best: tuple[Any, ...]) -> tuple[Any, ...]:
            number = best[0]
            draw = seed + (32 * rank.sum(dtype=jnp.int32) + number).astype(seed.dtype)
            start, signs = _start(model, spans, draw, number, is_first & (number < order))
            first_mode = jnp.where(is_first, number + spectral_modes(order), leaving)
            found = _fit(fibres, allowed, levels.curvature, sweeps, start, signs, first_mode, clear_gain)
            return number + 1, *select(~(found[0] <= best[1]), found, best[1:])

        def unclear(best: tuple[Any, ...]) -> jax.Array:
            return (best[0] < jnp.where(is_first, order + _RANDOM_STARTS, 1)) & ~(best[1] > clear_gain)

        nothing = jnp.int32(0), -jnp.ones_like(clear_gain), tuple(u[:, :1] for u in spans)
        _, gain, vectors = jax.lax.while_loop(unclear, attempt, nothing)
        clear = (gain > clear_gain) & (gain >= _PEER * strongest)
        higher = jnp.where(is_first | clear, _raised(rank, room, spans, vectors), rank)
        plenty = (levels.fitted > 0) & (parameters(point.tensor, higher + 1) < _FEW * levels.data)
        placed = [
            jnp.where((jnp.arange(u.shape[1], dtype=rank.dtype) == rank[k])[None, :], vectors[k], u)
            for k, u in enumerate(wider.tensor.factors)
        ]
        wider = with_spare(wider.replace(rank=rank), placed).replace(rank=point.rank)
        growth = Growth(wider, higher, jnp.where(is_first, gain, strongest))
        return growth, clear & plenty & (higher > rank).any() & has_room(wider.replace(rank=higher), limit)

    start = Growth(point, point.rank, jnp.zeros_like(clear_gain)), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[1], add, start)[0]


def _raised(rank: jax.Array, room: jax.Array, spans: list[jax.Array], vectors: Vectors) -> jax.Array:
    """`rank`, raised in the modes where the vectors leave the spans, or in all if no tensor has that rank."""
    shares = jnp.stack([squares(v - _inside(u, v)).sum() for u, v in zip(spans, vectors, strict=True)])
    shares = jnp.where(room, shares, 0)
    some = rank + (room & (shares >= _PEER * shares.max())).astype(rank.dtype)
    return make_possible(jnp.where((make_possible(some) == some).all(), some, rank + room.astype(rank.dtype)))


def _inside(span: jax.Array, v: jax.Array) -> jax.Array:
    return matmul(span, matmul(adjoint(span), v))


def _unit(v: jax.Array) -> jax.Array:
    return divide(v, safe_norm(v))


def _start(
    model: Model, spans: list[jax.Array], seed: jax.Array, number: jax.Array, spectral: jax.Array
) -> tuple[Vectors, Vectors]:
    """The vectors that a fit starts from, and a probe for the diagonal.

    From a random start, a fit finds nothing in few entries. So some modes may have a `spectral` one.
    """
    x = model.point.tensor
    noise = scattered(seed, [(n, 2) for n in x.shape], x.dtype)
    signs = tuple(jnp.sign(z[:, 1:]) / len(z) ** 0.5 for z in noise)
    # Components of a full core share their spans, so half of a random start lies in those that are known.
    start = [_unit(z[:, :1]) + _unit(_inside(u, z[:, :1])) for u, z in zip(spans, noise, strict=True)]
    rows = jnp.stack([jnp.pad(v[:, 0], (0, max(x.shape) - len(v))) for v in start])

    def digest(indices: jax.Array, gradient: jax.Array, rows: jax.Array, first: jax.Array) -> jax.Array:
        return leading_outer(indices, gradient, x.shape, rows, first)

    found = jax.lax.cond(
        spectral, lambda: model.digest_of_entries(digest, rows, rows, number), lambda: 0 * rows
    )
    rows = jnp.where((jnp.abs(found) > 0).any(axis=1, keepdims=True), found, rows)
    return tuple(rows[k, :n, None] for k, n in enumerate(x.shape)), signs


def _fit(
    fibres: Fibres,
    allowed: Callable[[int, jax.Array], jax.Array],
    curvature: jax.Array,
    sweeps: jax.Array,
    start: Vectors,
    signs: Vectors,
    first_mode: jax.Array,
    clear_gain: jax.Array,
) -> tuple[jax.Array, Vectors]:
    """The gain and the unit vectors of one fit. `allowed` projects a mode's vector to where it may lie."""
    order = len(start)

    def update(turn: jax.Array, carry: tuple[jax.Array, Vectors]) -> tuple[jax.Array, Vectors]:
        mode, vectors = (turn + first_mode) % order, carry[1]
        descent, image = fibres(vectors, only(mode, signs))
        gains, better = [], []
        for k, (g, z) in enumerate(zip(descent, signs, strict=True)):
            diagonal = jnp.maximum((image[k] * z).real * len(z), 0) + curvature / 2
            diagonal = jnp.where(curvature > 0, diagonal, 1)
            v = _unit(allowed(k, divide(allowed(k, g), diagonal)))
            # The gain is (gᵀv)² / (2 vᵀHv), with H taken as 2/3 of the diagonal, whose other third is ridge.
            gains.append(divide(dot(g, v), jnp.sqrt(4 / 3 * jnp.sum(diagonal * squares(v)))) ** 2)
            better.append(jnp.where((k == mode) & (gains[-1] > 0), v, vectors[k]))
        return jnp.stack(gains)[mode], tuple(better)

    def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        gain, vectors = jax.lax.fori_loop(jnp.int32(0), jnp.int32(order), update, carry[2:])
        return carry[0] + 1, carry[2], gain, vectors

    def rising(carry: tuple[Any, ...]) -> jax.Array:
        rise = jnp.where(carry[2] > clear_gain, _CLEAR_RISE, _RISE)
        return (carry[0] == 0) | (carry[0] < sweeps) & (carry[2] > rise * carry[1])

    start = tuple(_unit(allowed(k, v)) for k, v in enumerate(start))
    zero = jnp.zeros_like(curvature)
    return jax.lax.while_loop(rising, sweep, (jnp.int32(0), zero, zero, start))[2:]
