"""New components, from fits of rank 1 to the objective's quadratic model.

The gradient alone would point to its largest entry where there are few. A fit weighs each row by its
curvature, as alternating least squares does, and a ridge of half the mean curvature keeps it from hiding
where the objective does not look. The vectors of a fit are rows, as those of a probe are.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, has_room, make_possible, parameters, with_spare
from jaxtucker.geometry.spaces import Space
from jaxtucker.objectives.oracle import Oracle, tapped
from jaxtucker.objectives.probes import as_columns, fibres_of, probe_oracle, unpadded
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import is_shape, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.sampling.gram import spectral_modes
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels
from jaxtucker.solvers.tram.slices import stacked_bases
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, squares
from jaxtucker.tensor.random import scattered

# A fit is clear if it gains this many times what noise would let it gain. On few entries, one that only sits
# on the largest of them can reach half of that.
_CLEAR = 8
# Until the first fit is clear, it is tried from this many random starts, and a spectral one in each mode.
_RANDOM_STARTS = 4
# A fit ends once a sweep raises its gain by less than the factor `_RISE`, or `_QUICK_RISE` if it is clear or
# can wait for the next review. Where data are plentiful, a clear fit ends after one such turn.
_RISE, _QUICK_RISE = 1.01, 1.1
# A further component, or a further mode of one, is taken along if it has this share of the strongest.
_PEER = 0.25
# Data are plentiful while the parameters are below this share of them. On fewer data, orthogonal tensors can
# fit the same entries, so no further components are fitted.
_FEW = 0.05


class Growth(NamedTuple):
    """The point with new directions in its spare columns, the rank with those, and the first one's gain."""

    point: Point
    rank: jax.Array
    gain: jax.Array
    evaluations: Any
    goes_on: jax.Array


class _Task(NamedTuple):
    """Where the vectors of the next component may lie, and how well they must fit.

    Attributes:
        spans: For each mode, an orthonormal basis of the columns so far.
        room: The modes that may grow. In the others a vector lies inside the span.
        leaving: The mode in which it must lie outside, or −1 for the first component.
        clear_gain: The gain from which on a fit is clear.
        sweeps: The most sweeps of a fit.
    """

    spans: jax.Array
    room: jax.Array
    leaving: jax.Array
    curvature: jax.Array
    clear_gain: jax.Array
    sweeps: jax.Array
    seed: jax.Array
    is_plenty: jax.Array

    def allowed(self, rows: jax.Array) -> jax.Array:
        """The part of each mode's vector that lies where it may."""
        inside = _inside(self.spans, rows)
        is_leaving = (np.arange(len(rows), dtype=np.int32) == self.leaving)[:, None]
        return jnp.where(self.room[:, None], jnp.where(is_leaving, rows - inside, rows), inside)


class _Best(NamedTuple):
    """The best fit among the `attempts` so far."""

    gain: jax.Array
    vectors: jax.Array
    attempts: jax.Array
    evaluations: jax.Array
    goes_on: jax.Array


def grown(
    f: Problem,
    state: State,
    place: int,
    levels: Levels,
    limit: jax.Array,
    sweeps: jax.Array,
    wanted: jax.Array,
) -> Growth:
    """One new component if it is `wanted`, and more while they are clear.

    Each later one leaves the span of all before it in one mode, so they need no refit in between.
    """
    space, point = state.space, state.space.parts[place].point
    shape = point.tensor.shape

    def spectral(first: jax.Array, start: jax.Array) -> jax.Array:
        return _spectral(
            f.oracle(tapped, space, (start, start, first), place=place), space.params, start, first
        )

    def add(growth: Growth) -> Growth:
        task, nothing = _task(growth, levels, limit, sweeps, state._seed())
        probes = probe_oracle(f, space, place)

        def attempt(best: _Best) -> _Best:
            start, signs, is_spectral, number, first_mode = _start(task, best.attempts, shape=shape)
            # Many data seldom need the spectral method, so a rehearsal does not compile it for them.
            if not (is_shape(start) and f.is_costly(space.params)):
                start = when(is_spectral, functools.partial(spectral, number), start)
            return _kept(task, best, *_fit(probes, space, task, start, signs, first_mode, best.goes_on))

        return _added(growth, task, loop(lambda best: best.goes_on, attempt, nothing), levels, limit)

    zero: Any = np.zeros((), state.value.dtype)
    nothing = Growth(point, point.rank, zero, np.int32(0), wanted)
    return loop(lambda growth: growth.goes_on, add, nothing)


@stage
def _task(
    growth: Growth, levels: Levels, limit: jax.Array, sweeps: jax.Array, seed: jax.Array
) -> tuple[_Task, _Best]:
    x, rank, room = growth.point.tensor, growth.rank, growth.rank < limit
    spans = stacked_bases(growth.point, rank)
    leaving = jnp.where((rank == growth.point.rank).all(), -1, jnp.where(room, rank, rank.max() + 1).argmin())
    clear_gain = _CLEAR * levels.by_chance(x.ndim) * sum(x.shape) + levels.rounding
    seed += 32 * rank.sum(dtype=seed.dtype)
    is_plenty = _is_plenty(growth.point, rank, levels)
    task = _Task(spans, room, jnp.int32(leaving), levels.curvature, clear_gain, sweeps, seed, is_plenty)
    gain = -jnp.ones_like(clear_gain)
    return task, _Best(gain, spans[:, :, 0], jnp.int32(0), growth.evaluations, growth.goes_on)


@stage
def _start(task: _Task, attempts: jax.Array, *, shape: Shape) -> tuple[jax.Array, ...]:
    """Random vectors, a probe, whether to use the spectral method, its first mode, and the fit's first mode.

    From a random start, a fit finds nothing in few entries. In many it does, and then costs less than the
    spectral method, so there the first attempt is random.
    """
    order, seed = len(shape), task.seed + attempts.astype(task.seed.dtype)
    noise, other = (unpadded(a, shape) for a in scattered(seed, [(order, max(shape))] * 2, task.spans.dtype))
    # Components of a full core share their spans, so half of a random start lies in those that are known.
    start = _unit(jnp.stack([noise, _inside(task.spans, noise)])).sum(axis=0)
    is_first, number = task.leaving < 0, attempts - task.is_plenty.astype(attempts.dtype)
    first_mode = jnp.where(is_first, number + spectral_modes(order), task.leaving)
    return start, jnp.sign(other), is_first & (number >= 0) & (number < order), number, first_mode


@stage
def _spectral(oracle: Oracle, params: Any, start: jax.Array, first: jax.Array) -> jax.Array:
    """`start`, with the rows that the spectral method finds. It finds none unless `f` reads entries."""
    found = jax.grad(lambda outlet: oracle(params, (outlet, start, first)))(jnp.zeros_like(start))
    return jnp.where((jnp.abs(found) > 0).any(axis=1, keepdims=True), found, start)


@stage
def _fit(
    oracle: Oracle, space: Space, task: _Task, start: Any, signs: Any, first_mode: Any, wanted: Any
) -> tuple[jax.Array, ...]:
    """The gain and the unit vectors of one fit, and the number of its turns. Each turn updates one mode."""
    fibres, order = fibres_of(oracle, space), len(start)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        last, vectors, count, before, _ = carry
        is_mode = (np.arange(order, dtype=np.int32) == (count + first_mode) % order)[:, None]
        g, image = fibres(vectors, jnp.where(is_mode, signs, vectors))
        diagonal = jnp.maximum((image * signs.conj()).real, 0) + task.curvature / 2
        diagonal = jnp.where(task.curvature > 0, diagonal, 1)
        v = _unit(task.allowed(jnp.where(is_mode, divide(task.allowed(g), diagonal), 0)))
        # The gain is (gᵀv)² / (2 vᵀHv), with H taken as 2/3 of the diagonal, whose other third is ridge.
        gain = divide(jnp.sum((g.conj() * v).real), jnp.sqrt(4 / 3 * jnp.sum(diagonal * squares(v)))) ** 2
        vectors, count = jnp.where(is_mode & (gain > 0), v, vectors), count + 1
        ends_sweep, is_clear = count % order == 0, gain > task.clear_gain
        rise = jnp.where(is_clear | (task.leaving >= 0), _QUICK_RISE, _RISE)
        goes_on = ~ends_sweep | (count // order < task.sweeps) & (gain > rise * before)
        goes_on &= (count < order) | ~(is_clear & task.is_plenty) | (gain > rise * last)
        return gain, vectors, count, jnp.where(ends_sweep, gain, before), goes_on

    zero = jnp.zeros_like(task.curvature)
    start = _unit(task.allowed(start))
    return jax.lax.while_loop(lambda carry: carry[-1], turn, (zero, start, jnp.int32(0), zero, wanted))[:3]


@stage
def _kept(task: _Task, best: _Best, gain: jax.Array, vectors: jax.Array, turns: jax.Array) -> _Best:
    gain, vectors = select(~(gain <= best.gain), (gain, vectors), (best.gain, best.vectors))
    most = jnp.where(task.leaving < 0, len(vectors) + _RANDOM_STARTS, 1)
    goes_on = (best.attempts + 1 < most) & ~(gain > task.clear_gain)
    return _Best(gain, vectors, best.attempts + 1, best.evaluations + turns, goes_on)


@stage
def _added(growth: Growth, task: _Task, best: _Best, levels: Levels, limit: jax.Array) -> Growth:
    point, rank, room, is_first = growth.point, growth.rank, task.room, task.leaving < 0
    is_clear = (best.gain > task.clear_gain) & (best.gain >= _PEER * growth.gain)

    # The rank rises in the modes where the vectors leave the spans, or in all if no tensor has that rank.
    shares = jnp.where(room, squares(best.vectors - _inside(task.spans, best.vectors)).sum(axis=1), 0)
    some = rank + (room & (shares >= _PEER * shares.max())).astype(rank.dtype)
    higher = jnp.where((make_possible(some) == some).all(), some, rank + room.astype(rank.dtype))
    higher = jnp.where(is_first | is_clear, make_possible(higher), rank)

    pairs = enumerate(zip(point.tensor.factors, as_columns(best.vectors, point.tensor.shape), strict=True))
    placed = [
        jnp.where((jnp.arange(u.shape[1], dtype=rank.dtype) == rank[k])[None, :], v, u) for k, (u, v) in pairs
    ]
    point = with_spare(point.replace(rank=rank), placed).replace(rank=point.rank)
    goes_on = is_clear & _is_plenty(point, higher, levels) & (higher > rank).any() & has_room(higher, limit)
    return Growth(point, higher, jnp.where(is_first, best.gain, growth.gain), best.evaluations, goes_on)


def _is_plenty(point: Point, rank: jax.Array, levels: Levels) -> jax.Array:
    return (levels.fitted > 0) & (parameters(point.tensor, rank + 1) < _FEW * levels.data)


def _inside(spans: jax.Array, rows: jax.Array) -> jax.Array:
    """Each row's projection onto its span. As sums these compile faster than products with a vector do."""
    return jnp.sum(spans * jnp.sum(spans.conj() * rows[:, :, None], axis=1, keepdims=True), axis=2)


def _unit(v: jax.Array) -> jax.Array:
    v = divide(v, jnp.abs(v).max(axis=-1, keepdims=True))
    return divide(v, jnp.sqrt(squares(v).sum(axis=-1, keepdims=True)))
