"""Reverse mode. The gradient Λ in the state solves −dΛ/dt = Lᵀ Λ + DFᵀ Λ, from the last time to the first.

It is a state like any other, with its own rank and steps. It jumps at each saved time that the result depends
on, and the gradient in the parameters is integrated beside it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.evolution.control import Control
from jaxtucker.evolution.equation import gradient_taps, gradient_width
from jaxtucker.evolution.frames import gradient_parts
from jaxtucker.evolution.method import Slopes
from jaxtucker.evolution.position import Position, Totals
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.replay import Replay, is_running
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.evolution.tangents import Probe
from jaxtucker.evolution.taps import pairing, recovered
from jaxtucker.evolution.terms import Terms, as_terms
from jaxtucker.evolution.variation import Equation, Variation, Varying, row_of
from jaxtucker.programs.flow import choose, is_plain, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import magnitude, safe_norm, times
from jaxtucker.tensor.tucker import TuckerTensor, widen

# The pass backwards has up to this many times the state's `rtol`. A gradient averages over the errors of Λ,
# and is still about as accurate as the state.
_LOOSER = 30
# A gradient may be 0. Its error is then measured by this share of what Λ and a typical derivative could give.
_LEAST_GRADIENT = 1e-3


class _State(NamedTuple):
    """Λ at a time that is counted back from the last, and the next saved time to come to.

    Attributes:
        of_times: The gradient in each saved time that has been passed.
    """

    status: Any
    position: Position
    place: Any
    steps: Any
    of_times: Any


def gradient(variation: Variation, probe: Probe, cotangents: Any) -> list[jax.Array]:
    """The cotangents of the moving values, or NaN."""
    problem, units = variation.problem, variation.units()
    flows, ladder = problem.flows(), problem.layout.ladder(for_derivatives=True)
    backward = [flow and tuple(e.transposed() for e in flow) for flow in flows]
    # Whether what Λ loses at the greatest width matters is seen at the end.
    control, sizes = problem.control(_tolerance(problem.rtol), np.inf), probe.sizes
    is_used, place, time, status = _first_row(cotangents, sizes, problem.elapsed)

    def backward_at(rung: int, forward: Stepper) -> Stepper:
        field = _Adjoint(variation.equation(Mode.REVERSE, rung), units, forward)
        return Stepper(field, problem.settings(backward, ladder[rung]), control, rung == len(ladder) - 1)

    def replayed(rung: int, state: _State) -> tuple[Stepper, Replay, Any]:
        forward = problem.stepper(flows, min(rung, len(problem.layout.ladder()) - 1), control)
        first, failure = forward.first(tuple((as_terms(x),) for x in problem.start), problem.atol)
        now = _reversed(control.span, state.position.time)
        return forward, *Replay.of(forward, first, now, _reopened(state.status, failure))

    zero, of_times = np.zeros((), time.dtype), np.zeros(problem.elapsed.shape, time.dtype)
    position = backward_at(0, problem.stepper(flows, 0, control)).first(((),) * len(flows), None)[0]
    totals = Totals(np.zeros(_count(variation.values), time.dtype), zero)  # type: ignore[arg-type]
    state = _State(status, position.replace(time=time, totals=totals), place, np.int32(0), of_times)
    for rung in range(len(ladder)):
        # In a plain call, the replay widens only if the state itself needs that.
        if rung == 0 or not is_plain(status) or status != Status.RUNNING:
            forward, replay, status = replayed(rung, state)
        stepper = backward_at(rung, forward)
        state = state._replace(status=status, position=stepper.widened(state.position).replace(memory=replay))
        state = _integrated(variation, stepper, state, sizes, cotangents, is_used)
        replay = state.position.memory
        if is_plain(state.status) and state.status != Status.RANK_LIMIT:
            break

    velocities = variation.velocities(np.int32(0)) if variation.clock.moves else None
    state = state._replace(position=state.position.replace(memory=None))
    found = _gathered(variation.start, variation.clock, variation.values, units, state, velocities)
    return _checked(found, probe, cotangents, state.status, state.position.accounts.drift, problem.rtol)


def _integrated(
    variation: Variation, stepper: Stepper, state: _State, sizes: Any, cotangents: Any, is_used: Any
) -> _State:
    """The state at the first time, or where it fails at this width."""
    problem = variation.problem

    def kicked(state: _State) -> _State:
        parts = _parts(variation.path.tensors, cotangents, state.place)
        position, failure = stepper.kicked(state.position, tuple(tuple(map(as_terms, own)) for own in parts))
        velocities = variation.velocities(state.place) if variation.clock.moves else None
        bare = state._replace(position=position.replace(memory=None))
        new = _passed(stepper.control, bare, is_used, sizes, parts, velocities)
        return settled(state, new._replace(position=new.position.replace(memory=position.memory)), failure)

    def advanced(state: _State, end: jax.Array) -> _State:
        move = stepper.advance(state.position, end)
        return settled(state, state._replace(position=move.position), move.failure)

    def settled(old: _State, new: _State, failure: jax.Array) -> _State:
        is_taken, status, steps = _counted(failure, new.place, old.steps, problem.max_steps)
        memory, bare = (
            new.position.memory,
            [s._replace(position=s.position.replace(memory=None)) for s in (new, old)],
        )
        state = choose(is_taken, *bare)
        return state._replace(position=state.position.replace(memory=memory), status=status, steps=steps)

    def next_event(carry: tuple[Any, _State]) -> tuple[Any, _State]:
        state = carry[1]
        end, is_before, is_there = _target(problem.elapsed, state.place, state.position.time)
        state = when(is_there, kicked, when(is_before, lambda state: advanced(state, end), state))
        return is_running(state.status), state

    return loop(lambda carry: carry[0], next_event, (is_running(state.status), state))[1]


class _Adjoint(Pytree):
    """The `Field` of Λ, whose memory is a `Replay` of the state with the stepper `forward`."""

    equation: Equation
    units: list[jax.Array]
    forward: Stepper

    @property
    def is_rounded(self) -> bool:
        return True

    def slopes(self, time: Any, tensors: Any, is_coarse: Any, memory: Replay) -> tuple[Slopes, Replay]:
        time = _reversed(self.forward.control.span, time)
        memory = memory.at(self.forward, time)
        return _pulled_back(self.equation, self.units, time, memory.tensors, tensors, is_coarse), memory


@stage
def _reversed(span: jax.Array, time: jax.Array) -> jax.Array:
    return jnp.maximum(span - time, 0)


@stage
def _pulled_back(
    equation: Equation, units: Any, time: Any, xs: Any, gradients: Any, is_coarse: Any
) -> Slopes:
    xs = tuple(widen(x, g.rank) for x, g in zip(xs, gradients, strict=True))
    # The cotangents of a tap are as tiny as it is, so at any other scale they could underflow.
    scale, taps = magnitude(jnp.stack([jnp.abs(g.core).max() for g in gradients])), gradient_taps(xs)

    def paired(change: jax.Array, taps: Any) -> jax.Array:
        values = list(map(jnp.add, equation.values, _unraveled(change, equation.values, units)))
        fields = zip(gradients, equation(values, time, is_coarse, xs, taps), strict=True)
        pairs = (pairing(g.replace(core=times(g.core, 1 / scale)), [*a, *b, *c]) for g, (a, b, c) in fields)
        return sum(pairs, jnp.zeros_like(time))

    rates, sketches = jax.grad(paired, (0, 1))(jnp.zeros(_count(equation.values), time.dtype), taps)
    found = (
        recovered(tap, sketch, gradient_width(x), is_coarse)
        for tap, sketch, x in zip(taps, sketches, xs, strict=True)
    )
    return Slopes(tuple((Terms.of(g.replace(core=times(g.core, scale))),) for g in found), scale * rates)


def _count(values: list[jax.Array]) -> int:
    """The number of real numbers in the values."""
    return sum(jnp.size(a) * (1 + jnp.iscomplexobj(a)) for a in values)


def _unraveled(flat: jax.Array, values: list[jax.Array], units: list[Any]) -> list[jax.Array]:
    """Arrays like the values, from real numbers that count in `units`."""
    pieces = jnp.split(flat, np.cumsum([_count([a]) for a in values])[:-1])
    scaled = (piece * unit for piece, unit in zip(pieces, units, strict=True))
    return [
        (jax.lax.complex(*z.reshape(2, -1)) if jnp.iscomplexobj(a) else z).reshape(a.shape).astype(a.dtype)
        for z, a in zip(scaled, values, strict=True)
    ]


@stage
def _tolerance(rtol: jax.Array) -> jax.Array:
    return jnp.maximum(rtol, jnp.minimum(_LOOSER * rtol, jnp.sqrt(rtol) / 10))


@stage
def _first_row(cotangents: Any, sizes: Any, elapsed: jax.Array) -> tuple[jax.Array, ...]:
    """Which saved times have a cotangent, the last of those, its time from the end, and the status."""
    is_used = jnp.stack([(a != 0).reshape(len(a), -1).any(axis=1) for a in jax.tree.leaves(cotangents)]).any(
        axis=0
    )
    is_known = jnp.stack([jnp.isfinite(size) for size in sizes]).all(axis=0)
    place = jnp.where(is_used, jnp.arange(len(elapsed), dtype=jnp.int32), 0).max()
    status = jnp.where((is_used & ~is_known).any(), code(Status.NON_FINITE), code(Status.RUNNING))
    return is_used, place, elapsed[-1] - elapsed[place], status


@stage
def _reopened(status: jax.Array, of_start: jax.Array) -> jax.Array:
    """The status at a new width, which is that of the state's start unless all has ended."""
    return jnp.where((status == Status.RANK_LIMIT) | (status == Status.RUNNING), of_start, status)


@stage
def _target(elapsed: jax.Array, place: jax.Array, time: jax.Array) -> tuple[jax.Array, ...]:
    end = elapsed[-1] - elapsed[place]
    return end, time < end, time >= end


@stage
def _counted(
    failure: jax.Array, place: jax.Array, steps: jax.Array, most: jax.Array
) -> tuple[jax.Array, ...]:
    """Whether an event is taken, the status, and the count. Λ can need many steps after each jump."""
    flags = [failure != Status.RUNNING, place < 0, steps // 10 >= most]
    status = jnp.select(flags, [failure, code(Status.FINISHED), code(Status.MAX_STEPS)], failure)
    return failure == Status.RUNNING, status, steps + 1


@stage
def _parts(frames: Any, cotangents: Any, place: jax.Array) -> list[list[TuckerTensor]]:
    return list(map(gradient_parts, *row_of((frames, cotangents), place)))


def _along(gradients: Any, velocities: Any) -> jax.Array:
    """What the result gains in a unit of time, for the parts of the gradient in each tensor."""
    return sum(pairing(g, v) for own, v in zip(gradients, velocities, strict=True) for g in own)  # type: ignore[return-value]


@stage
def _passed(control: Control, state: _State, is_used: Any, sizes: Any, parts: Any, velocities: Any) -> _State:
    """The state once Λ has jumped at a saved time. The first time is always visited."""
    position, rows, totals = state.position, jnp.arange(len(is_used), dtype=jnp.int32), state.position.totals
    assert totals is not None
    pairs = zip(position.tensors, row_of(sizes, state.place), strict=True)
    most = sum(safe_norm(g.core) * jnp.nan_to_num(size) for g, size in pairs)
    atol = jnp.maximum(
        totals.atol, (_LEAST_GRADIENT * control.rtol + 16 * jnp.finfo(control.rtol.dtype).eps) * most
    )
    of_times = (
        state.of_times
        if velocities is None
        else state.of_times.at[state.place].set(_along(parts, velocities))
    )
    place = jnp.where((is_used | (rows == 0)) & (rows < state.place), rows, -1).max()
    return state._replace(
        position=position.replace(totals=totals._replace(atol=atol)), place=place, of_times=of_times
    )


@stage
def _gathered(start: Varying, clock: Varying, values: Any, units: Any, state: _State, velocities: Any) -> Any:
    """The gradient through the field and L, through the first tensors, and through the times."""
    gradients, totals = state.position.tensors, state.position.totals
    assert totals is not None
    of_times = state.of_times
    if velocities is not None:
        of_times = of_times.at[0].add(-_along([[g] for g in gradients], velocities))

    def paired(values: Any) -> jax.Array:
        origin, elapsed = clock.at(values)
        firsts = (pairing(g, [x]) for g, x in zip(gradients, start.at(values), strict=True))
        return sum(firsts, jnp.sum(of_times * (origin[0] + elapsed)))

    inside = _unraveled(totals.values, values, [1 / unit for unit in units])
    return [a + b.conj() for a, b in zip(jax.grad(paired)(values), inside, strict=True)]


@stage
def _checked(
    found: Any, probe: Probe, cotangents: Any, status: Any, drift: Any, rtol: Any
) -> list[jax.Array]:
    """The gradient, or NaN if it has failed, or if Λ has lost much and the gradient disagrees with the probe.

    Readings at points give Λ a high rank, but most of that lies where the state has no derivative.
    """

    def terms(gradient: Any, change: Any) -> jax.Array:
        pairs = zip(*map(jax.tree.leaves, (gradient, change)), strict=True)
        return jnp.concatenate(
            [jnp.where(a == 0, 0, a * b).real.astype(rtol.dtype).ravel() for a, b in pairs]
        )

    both = jnp.concatenate([terms(found, probe.direction), -terms(cotangents, probe.changes)])
    agrees = jnp.abs(both.sum()) <= jnp.sqrt(rtol) * safe_norm(both)
    is_right = (status == Status.FINISHED) & ((drift * _tolerance(rtol) <= jnp.sqrt(rtol)) | agrees)
    return [times(a, jnp.where(is_right, 1, jnp.nan)) for a in found]
