"""An integration as the driver sees it: what is saved after each step, and when to go on at a greater width.

The steps do not depend on the times that are saved. A time inside a step gets a side step of its own.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver import history
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.run import run
from jaxtucker.driver.status import Status, code, first_failure
from jaxtucker.evolution.equation import absolute
from jaxtucker.evolution.position import Position
from jaxtucker.evolution.stepper import Move, Stepper
from jaxtucker.evolution.terms import Parts
from jaxtucker.evolution.trajectory import Steps
from jaxtucker.programs.flow import choose, is_plain, is_shape, loop, when
from jaxtucker.programs.stage import shapes_of, signature, stage


class Row(NamedTuple):
    """What is saved at one time: tensors, `notes` on them such as their ranks, and whether they fit."""

    tensors: Any
    notes: Any
    fits: Any


class View(Protocol):
    """Turns the working tensors into a `Row`. It is a pytree."""

    def row(self, stepper: Stepper, place: Any, time: Any, tensors: Any, position: Position) -> Row:
        """The row for this place among the saved times. `position` is the end of the step."""


class State(Pytree):
    """Where an integration stands.

    Attributes:
        memory: The field's.
        seen: The `Row` of the position, or that of the start if the integration is not watched.
        saved: A table of the tensors and their notes at the user's times.
        reached: How many of its rows are filled.
        outgrown: Whether the next step needs a greater width.
        is_verified: Whether rounding was within the tolerance at each of those rows.
    """

    steps: jax.Array
    status: jax.Array
    position: Position
    memory: Any
    step_size: jax.Array
    seen: Row
    saved: Any
    reached: jax.Array
    outgrown: jax.Array
    is_verified: jax.Array


class Task(Pytree):
    """What the integrations at all widths have in common.

    Attributes:
        start: The parts of each tensor at the first time.
        origin: That time, as the `Problem` has it.
        elapsed: The times to save, counted from it.
        memory: The field's, at the start.
        is_watched: Whether the `view` sees every step, and not only the saved times.
    """

    start: tuple[Parts, ...]
    atol: jax.Array
    origin: jax.Array
    elapsed: jax.Array
    max_steps: jax.Array
    view: View
    memory: Any
    is_watched: bool = static()


class Integration(Pytree):
    """A task at one width. The methods are those of the driver's `Process`."""

    task: Task
    stepper: Stepper

    def opened(self, state: State | None) -> State:
        """The first state, or one that has outgrown a smaller width, at this one."""

        def first(_: Any) -> State:
            task = self.task
            position, status = self.stepper.first(task.start, task.atol, task.memory)
            seen = self._row(np.int32(0), position.time, position.tensors, position)
            fields = _begun(self._clock, status, seen.fits, is_widest=self.stepper.is_widest)
            saved = None if is_shape(status) else _table(seen, len(task.elapsed))
            return State(position=position, memory=task.memory, seen=seen, saved=saved, **fields)  # type: ignore[arg-type]

        if state is None:
            return first(None)
        state = state.replace(position=self.stepper.widened(state.position))
        has_not_begun, status = _reopened(state.steps, state.status, state.outgrown)
        return when(has_not_begun, first, state.replace(status=status, outgrown=np.False_))

    def step(self, state: State) -> State:
        clock, (end, target) = self._clock, _targets(self._clock, state.reached)
        move = self.stepper.advance(state.position, end, state.memory)
        new, seen = move.position, state.seen
        if self.task.is_watched:
            seen = self._row(state.reached, new.time, new.tensors, new)
        is_taken, status = _checked(move.status(target), seen.fits)
        reached, saved, fits = self._saved(move, state, is_taken)
        before = state.steps, state.reached, state.is_verified
        found = before, status, reached, fits, move.failure, move.size, new.accounts.is_verified
        fields = _concluded(clock, *found, is_widest=self.stepper.is_widest)
        old = state.position, state.memory, state.seen
        position, memory, seen = choose(is_taken, (new, move.memory, seen), old)
        return state.replace(
            position=position, memory=memory, seen=seen, saved=saved, reached=reached, **fields
        )

    def _saved(self, move: Move, state: State, is_taken: jax.Array) -> tuple[Any, Any, Any]:
        """The count of times and the table after those inside this step, and whether all of them fitted."""
        new = move.position

        def save(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            (_, is_inside, time, place), table, _ = carry
            tensors = new.tensors
            # The first and the last time are ends of steps, so with no others a side step need not compile.
            if len(self.task.elapsed) > 2:
                tensors = when(is_inside, lambda _: self.stepper.at(move.start, time), tensors)
            row = self._row(place, time, tensors, new)
            if table is not None:
                table = when(row.fits, lambda table: history.written(table, place, row[:2]), table)
            return _due(self._clock, place, row.fits, row.fits, new.time), table, row.fits

        due = _due(self._clock, state.reached, np.False_, is_taken, new.time)
        (*_, reached), table, fits = loop(lambda carry: carry[0][0], save, (due, state.saved, np.True_))
        return reached, table, fits

    def _row(self, *args: Any) -> Row:
        return self.task.view.row(self.stepper, *args)

    @property
    def _clock(self) -> "_Clock":
        return _Clock(self.task.elapsed, self.task.max_steps)

    def confirmed(self, state: State) -> State:
        return state

    def row(self, state: State) -> Steps:
        return Steps(absolute(self.task.origin, state.position.time), state.step_size, state.seen.notes)

    def report(self, state: State) -> tuple[Any, ...]:
        row = self.row(state)
        return (
            state.steps,
            row.time,
            row.step_size,
            state.status,
            row.rank,
            state.seen.tensors,
            state.outgrown,
        )


def integrate(
    task: Task, steppers: Iterable[Stepper], listener: Listener | None = None, *, rows: int = 1
) -> Any:
    """The last state and the history. A plain call compiles only the widths that it comes to need."""
    state, past = None, None
    for stepper in steppers:
        process = Integration(task, stepper)
        if is_plain((process, state)):
            if state is not None and not state.outgrown:
                break
            _rehearse(process)
        state, past = run(process, process.opened(state), past, rows, None, listener)
    return state, past


def _rehearse(process: Integration) -> None:
    """Go through a step with shapes for arrays, so that all its stages compile side by side."""
    leaves, tree = jax.tree.flatten(process)
    if not jax.config.values["jax_disable_jit"] and next(_rehearsals(hash((tree, signature(leaves))))) == 0:
        process = shapes_of(process)
        process.step(shapes_of(process.opened(None)))


@functools.lru_cache(16)
def _rehearsals(key: int) -> Iterator[int]:
    """Counts those of one kind of process. A second would only take time."""
    return itertools.count()


class _Clock(NamedTuple):
    elapsed: jax.Array
    max_steps: jax.Array

    def status(self, failure: jax.Array, steps: Any, reached: Any, is_verified: Any) -> jax.Array:
        end = jnp.where(is_verified, code(Status.FINISHED), code(Status.UNVERIFIED))
        flags = [failure != Status.RUNNING, reached == len(self.elapsed), steps >= self.max_steps]
        return jnp.select(flags, [failure, end, code(Status.MAX_STEPS)], failure)


def _table(first: Row, rows: int) -> Any:
    """Room for the results. Those that are not reached keep cores of NaN."""
    return history.written(history.repeated(_unreached(first), rows), 0, first[:2])


@stage
def _unreached(row: Row) -> Any:
    tensors, notes = jax.tree.map(jnp.zeros_like, row[:2])
    return tuple(x.replace(core=jnp.full_like(x.core, jnp.nan)) for x in tensors), notes


@stage
def _begun(clock: _Clock, failure: jax.Array, fits: jax.Array, *, is_widest: bool) -> dict[str, jax.Array]:
    outgrown = (failure == Status.RANK_LIMIT) & (not is_widest)
    # Traced times could not be checked on the host.
    is_rising = jnp.isfinite(clock.elapsed).all() & (jnp.diff(clock.elapsed) > 0).all()
    failure = jnp.where(is_rising, first_failure(failure, Status.RANK_LIMIT, ~fits), code(Status.NON_FINITE))
    steps, reached = jnp.int32(0), jnp.int32(1)
    return {
        "steps": steps,
        "status": clock.status(failure, steps, reached, True),
        "step_size": jnp.zeros_like(clock.elapsed[0]),
        "reached": reached,
        "outgrown": outgrown,
        "is_verified": jnp.array(True),
    }


@stage
def _reopened(steps: jax.Array, status: jax.Array, outgrown: jax.Array) -> tuple[jax.Array, jax.Array]:
    return outgrown & (steps == 0), jnp.where(outgrown, code(Status.RUNNING), status)


@stage
def _targets(clock: _Clock, reached: jax.Array) -> tuple[jax.Array, jax.Array]:
    return clock.elapsed[-1], clock.elapsed[reached]


@stage
def _checked(status: jax.Array, fits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether a step is taken, and the status."""
    status = first_failure(status, Status.RANK_LIMIT, ~fits)
    return status == Status.RUNNING, status


@stage
def _due(clock: _Clock, place: Any, is_done: Any, goes_on: Any, now: jax.Array) -> tuple[jax.Array, ...]:
    """Whether the next time is to be saved, whether it needs a side step, that time, and its place."""
    place += is_done.astype(place.dtype)
    time = clock.elapsed[jnp.minimum(place, len(clock.elapsed) - 1)]
    return goes_on & (place < len(clock.elapsed)) & (time <= now), time < now, time, place


@stage
def _concluded(
    clock: _Clock,
    before: Any,
    failure: Any,
    reached: Any,
    fits: Any,
    own: Any,
    h: Any,
    is_sure: Any,
    *,
    is_widest: bool,
) -> dict[str, jax.Array]:
    """`own` is the failure of the step itself, which a greater width can mend."""
    (steps, had_reached, is_verified), outgrown = before, (own == Status.RANK_LIMIT) & (not is_widest)
    steps += (~outgrown).astype(steps.dtype)
    is_verified &= is_sure | (reached == had_reached)
    status = clock.status(jnp.where(fits, failure, code(Status.RANK_LIMIT)), steps, reached, is_verified)
    h = jnp.where(failure == Status.RUNNING, h, 0)
    return {
        "steps": steps,
        "status": status,
        "step_size": h,
        "outgrown": outgrown,
        "is_verified": is_verified,
    }
