"""Reverse mode. The gradient Λ in the state solves −dΛ/dt = Lᵀ Λ + DFᵀ Λ, from the last time to the first.

It is a state like any other, with its own rank and steps. It jumps at each saved time that the result depends
on, and the gradient in the parameters is integrated beside it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.driver.history import row_of
from jaxtucker.driver.status import Status, code, first_failure, is_running
from jaxtucker.evolution.control import Accounts, Control
from jaxtucker.evolution.frames import gradient_parts
from jaxtucker.evolution.position import Position, Totals
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.pullback import Pullback, real_count, unraveled
from jaxtucker.evolution.replay import Replay
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.evolution.tangents import Probe
from jaxtucker.evolution.taps import pairing
from jaxtucker.evolution.terms import as_terms
from jaxtucker.evolution.variation import Variation, Varying
from jaxtucker.programs.flow import choose, is_plain, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import safe_norm, times
from jaxtucker.tensor.tucker import TuckerTensor

# The pass backwards has up to this many times the state's `rtol`. A gradient averages over the errors of Λ,
# and is still about as accurate as the state.
_LOOSER = 30
# A gradient may be 0. Its error is then measured by this share of what Λ and a typical derivative could give,
# and is never held below this many eps of that.
_LEAST_GRADIENT, _LEAST_EPS = 1e-3, 16
# Λ can need many short steps after each jump, so it may take this many times the state's `max_steps`.
_MORE_STEPS = 10


class _Jumps(NamedTuple):
    """For each saved time: the cotangents, whether they are not all 0, and the `sizes` of the probe."""

    cotangents: Any
    is_used: jax.Array
    sizes: Any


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
    flows, ladder = problem.flows(), problem.layout.ladder()
    backward = [flow and tuple(e.transposed() for e in flow) for flow in flows]
    # Whether what Λ loses at the greatest width matters is seen at the end.
    control = problem.control(_tolerance(problem.rtol), np.inf)
    is_used, place, time, status = _first_row(cotangents, probe.sizes, problem.elapsed)
    jumps = _Jumps(cotangents, is_used, probe.sizes)

    def backward_at(rung: int, forward: Stepper) -> Stepper:
        field = Pullback(variation.equation(Mode.REVERSE, rung), units, forward)
        return Stepper(field, problem.settings(backward, ladder[rung]), control, rung == len(ladder) - 1)

    zero, of_times = np.zeros((), time.dtype), np.zeros(problem.elapsed.shape, time.dtype)
    position = backward_at(0, problem.stepper(flows, 0, control)).empty()
    totals = Totals(np.zeros(real_count(variation.values), time.dtype), zero)  # type: ignore[arg-type]
    state = _State(status, position.replace(time=time, totals=totals), place, np.int32(0), of_times)
    replay = None
    for rung in range(len(ladder)):
        # In a plain call, the replay widens only if the state itself needs that.
        if replay is None or not is_plain(replay.status) or not is_running(replay.status):
            forward = problem.stepper(flows, rung, control)
            start = tuple((as_terms(x),) for x in problem.start)
            wider = Replay.of(forward, *forward.first(start, problem.atol))
            replay = wider if replay is None else wider.continuing(replay)
        stepper, (goes_on, status) = backward_at(rung, forward), _reopened(state.status)
        replay = when(goes_on, functools.partial(stepper.field.prepared, state.position.time), replay)
        state = state._replace(
            status=_first_failure(status, replay.status), position=stepper.widened(state.position)
        )
        state, replay = _integrated(variation, stepper, jumps, state, replay)
        if is_plain(state.status) and state.status != Status.RANK_LIMIT:
            break

    velocities = variation.velocities(np.int32(0)) if variation.clock.moves else None
    found = _gathered(variation.start, variation.clock, variation.values, units, state, velocities)
    return _checked(found, probe, cotangents, state.status, state.position.accounts, problem.rtol)


def _integrated(
    variation: Variation, stepper: Stepper, jumps: _Jumps, state: _State, replay: Replay
) -> tuple[_State, Replay]:
    """The state at the first time, or where it fails at this width."""
    problem = variation.problem

    def kicked(state: _State) -> _State:
        parts = _parts(variation.path.tensors, jumps.cotangents, state.place)
        position, failure = stepper.kicked(state.position, tuple(tuple(map(as_terms, own)) for own in parts))
        velocities = variation.velocities(state.place) if variation.clock.moves else None
        new = _passed(stepper.control, state._replace(position=position), jumps, parts, velocities)
        return settled(state, new, failure)

    def advanced(state: _State, replay: Replay, end: jax.Array) -> tuple[_State, Replay]:
        move = stepper.advance(state.position, end, replay)
        failure = _first_failure(move.memory.status, move.status(end))
        return settled(state, state._replace(position=move.position), failure), move.memory

    def settled(old: _State, new: _State, failure: jax.Array) -> _State:
        is_taken, status, steps = _counted(failure, new.place, old.steps, problem.max_steps)
        return choose(is_taken, new, old)._replace(status=status, steps=steps)

    def next_event(carry: tuple[_State, Replay]) -> tuple[_State, Replay]:
        end, is_before, is_there = _target(problem.elapsed, carry[0].place, carry[0].position.time)
        state, replay = when(is_before, lambda carry: advanced(*carry, end), carry)
        return when(is_there, kicked, state), replay

    return loop(lambda carry: is_running(carry[0].status), next_event, (state, replay))


@stage
def _tolerance(rtol: jax.Array) -> jax.Array:
    return jnp.maximum(rtol, jnp.minimum(_LOOSER * rtol, jnp.sqrt(rtol) / 10))


@stage
def _first_row(cotangents: Any, sizes: Any, elapsed: jax.Array) -> tuple[jax.Array, ...]:
    """Which saved times have a cotangent, the last of those, its time from the end, and the status."""
    flags = [(a != 0).reshape(len(a), -1).any(axis=1) for a in jax.tree.leaves(cotangents)]
    is_used = jnp.stack(flags).any(axis=0)
    is_known = jnp.stack([jnp.isfinite(size) for size in sizes]).all(axis=0)
    place = jnp.where(is_used, jnp.arange(len(elapsed), dtype=jnp.int32), 0).max()
    status = jnp.where((is_used & ~is_known).any(), code(Status.NON_FINITE), code(Status.RUNNING))
    return is_used, place, elapsed[-1] - elapsed[place], status


@stage
def _reopened(status: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether to go on at a new width, and the status there."""
    status = jnp.where(status == Status.RANK_LIMIT, code(Status.RUNNING), status)
    return status == Status.RUNNING, status


_first_failure = stage(first_failure)


@stage
def _target(elapsed: jax.Array, place: jax.Array, time: jax.Array) -> tuple[jax.Array, ...]:
    end = elapsed[-1] - elapsed[place]
    return end, time < end, time >= end


@stage
def _counted(
    failure: jax.Array, place: jax.Array, steps: jax.Array, most: jax.Array
) -> tuple[jax.Array, ...]:
    """Whether an event is taken, the status, and the count."""
    flags = [failure != Status.RUNNING, place < 0, steps // _MORE_STEPS >= most]
    status = jnp.select(flags, [failure, code(Status.FINISHED), code(Status.MAX_STEPS)], failure)
    return failure == Status.RUNNING, status, steps + 1


@stage
def _parts(frames: Any, cotangents: Any, place: jax.Array) -> list[list[TuckerTensor]]:
    return list(map(gradient_parts, *row_of((frames, cotangents), place)))


def _along(gradients: Any, velocities: Any) -> jax.Array:
    """What the result gains in a unit of time, for the parts of the gradient in each tensor."""
    return sum(pairing(g, v) for own, v in zip(gradients, velocities, strict=True) for g in own)  # type: ignore[return-value]


@stage
def _passed(control: Control, state: _State, jumps: _Jumps, parts: Any, velocities: Any) -> _State:
    """The state once Λ has jumped at a saved time. The first time is always visited."""
    position, totals = state.position, state.position.totals
    assert totals is not None
    pairs = zip(position.tensors, row_of(jumps.sizes, state.place), strict=True)
    most = sum(safe_norm(g.core) * jnp.nan_to_num(size) for g, size in pairs)
    share = _LEAST_GRADIENT * control.rtol + _LEAST_EPS * jnp.finfo(control.rtol.dtype).eps
    atol, of_times = jnp.maximum(totals.atol, share * most), state.of_times
    if velocities is not None:
        of_times = of_times.at[state.place].set(_along(parts, velocities))
    rows = jnp.arange(len(of_times), dtype=jnp.int32)
    place = jnp.where((jumps.is_used | (rows == 0)) & (rows < state.place), rows, -1).max()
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

    inside = unraveled(totals.values, values, [1 / unit for unit in units])
    return [a + b.conj() for a, b in zip(jax.grad(paired)(values), inside, strict=True)]


@stage
def _checked(
    found: Any, probe: Probe, cotangents: Any, status: Any, accounts: Accounts, rtol: Any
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
    has_room = accounts.drift * _tolerance(rtol) <= jnp.sqrt(rtol)
    is_right = (status == Status.FINISHED) & (accounts.rounding.max() <= jnp.sqrt(rtol)) & (has_room | agrees)
    return [times(a, jnp.where(is_right, 1, jnp.nan)) for a in found]
