"""The state at any time, for a pass that goes backwards, from a fixed number of stored steps.

The stored steps lie densely before the time in question and ever more thinly towards the start. Where one is
missing, the path is computed again from the last one before it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.driver import history
from jaxtucker.driver.status import Status, code, is_running
from jaxtucker.evolution.method import Start
from jaxtucker.evolution.position import Position
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.programs.flow import choose, loop, when
from jaxtucker.programs.stage import stage

# The number of steps that are stored, and of those after the time in question, to which a retry may return.
SLOTS, _LATER = 32, 3


class _Index(NamedTuple):
    """For each slot, the times between which its step lies, and that step's number, or −1 if it is empty."""

    begins: jax.Array
    ends: jax.Array
    numbers: jax.Array


class _Walk(NamedTuple):
    """Steps that are computed again. The last went from `start` to `position`, which has the time `end`."""

    goes_on: Any
    table: Position
    index: _Index  # type: ignore[assignment]
    number: Any
    position: Position
    start: Start
    end: Any
    status: Any


class Replay(NamedTuple):
    """The stored positions, the step in use up to its `end`, and the last `time` with its `tensors`.

    Attributes:
        status: That of the path. Once it has failed, the `tensors` no longer change.
    """

    table: Position
    index: _Index  # type: ignore[assignment]
    start: Start
    end: Any
    time: Any
    tensors: Any
    status: Any

    @classmethod
    def of(cls, stepper: Stepper, first: Position, status: jax.Array) -> "Replay":
        """One that has only the `first` position, with its `status`."""
        zeros, numbers = np.zeros(SLOTS, first.time.dtype), np.where(np.arange(SLOTS), -1, 0).astype(np.int32)
        index: Any = _Index(zeros, zeros - 1, numbers)  # type: ignore[arg-type]
        table, never = history.repeated(first, SLOTS), zeros[0] - 1
        return cls(table, index, stepper.start(first), never, never, first.tensors, status)

    def continuing(self, narrower: "Replay") -> "Replay":
        """This new replay, with the steps that one of a smaller width has stored, if there are any."""
        stored = self._replace(table=history.padded(narrower.table, self.table), index=narrower.index)
        return choose(_has_steps(narrower.index), stored, self)

    def at(self, stepper: Stepper, time: jax.Array) -> "Replay":
        """The replay with the `tensors` at this time."""

        def inside(replay: Replay) -> Replay:
            replay = when(is_outside, lambda replay: replay._found(stepper, time), replay)
            tensors = when(
                is_running(replay.status), lambda _: stepper.at(replay.start, time), replay.tensors
            )
            return replay._replace(time=time, tensors=tensors)

        is_new, is_outside = _compared(time, self.time, self.start.time, self.end, self.status)
        return when(is_new, inside, self)

    def _found(self, stepper: Stepper, time: jax.Array) -> "Replay":
        """The replay with the step in use that holds this time."""

        def next_step(walk: _Walk) -> _Walk:
            move = stepper.advance(walk.position, stepper.control.span)
            start, end = move.start, move.position.time
            index, slot, goes_on, number, status = _stored(
                walk.index, walk.number, start.time, end, time, move.failure, is_new
            )
            table = history.written(walk.table, slot, walk.position.replace(trends=start.trends))
            return _Walk(goes_on, table, index, number, move.position, start, end, status)

        slot, is_missing, is_stored, is_new, number, end = _nearest(self.index, time)
        position = history.row_of(self.table, slot)
        start = when(is_stored, lambda _: stepper.start(position), self.start)
        walk = _Walk(is_missing, self.table, self.index, number, position, start, end, self.status)
        walk = loop(lambda walk: walk.goes_on, next_step, walk)
        return self._replace(
            table=walk.table, index=walk.index, start=walk.start, end=walk.end, status=walk.status
        )


@stage
def _has_steps(index: _Index) -> jax.Array:
    return index.ends.max() >= 0


@stage
def _compared(time: Any, last: Any, begin: Any, end: Any, status: Any) -> tuple[jax.Array, jax.Array]:
    return (time != last) & (status == Status.RUNNING), (time < begin) | (time > end)


@stage
def _nearest(index: _Index, time: jax.Array) -> tuple[jax.Array, ...]:
    """The last step that begins by this time.

    Returns:
        Its slot, whether it ends before that time, whether not, whether all steps do, its number and its end.
    """
    slot = jnp.where((index.numbers >= 0) & (index.begins <= time), index.begins, -1).argmax()
    end = index.ends[slot]
    return slot, end < time, end >= time, index.ends.max() < time, index.numbers[slot], end


@stage
def _stored(
    index: _Index, number: Any, begin: Any, end: Any, time: Any, failure: Any, is_new: Any
) -> tuple[Any, ...]:
    """The index with a new step, its slot, whether a further one is needed, its number, and the status."""
    numbers, is_used = index.numbers, index.numbers >= 0
    gaps = numbers[None, :] - numbers[:, None]
    before = jnp.where(is_used[None, :] & (gaps < 0), -gaps, 2**30).min(axis=1)
    after = jnp.minimum(jnp.where(gaps > 0, gaps, 2**30).min(axis=1), jnp.abs(number - numbers))
    # A step is worth the gap that it would leave, for its distance from the present one.
    worth = (before + after).astype(time.dtype) / (jnp.abs(number - numbers) + 1).astype(time.dtype)
    is_later = is_used & (index.begins > time)
    is_spent = is_later & (numbers == numbers.max()) & (is_later.sum() > _LATER)
    worth = jnp.select(
        [is_used & (index.begins == begin), ~is_used | is_spent, is_later], [-2, -1, jnp.inf], worth
    )
    slot = worth.argmin()
    # A path that has had room once counts as having it again, though a step may differ by its trend.
    has_failed = (failure == Status.NON_FINITE) | (failure == Status.RANK_LIMIT) & is_new
    # A step that has failed covers no time, so that it is taken again at a greater width.
    row = begin, jnp.where(has_failed, begin, end), number
    return (
        _Index(*(column.at[slot].set(new) for column, new in zip(index, row, strict=True))),
        slot,
        (end < time) & ~has_failed,
        number + 1,
        jnp.where(has_failed, failure, code(Status.RUNNING)),
    )
