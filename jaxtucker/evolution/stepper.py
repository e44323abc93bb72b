"""From one state to the next: steps are tried until one is good, and its errors go into the accounts."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver.status import Status, first_failure
from jaxtucker.evolution import method
from jaxtucker.evolution.control import Control
from jaxtucker.evolution.method import Field, Setting, Start
from jaxtucker.evolution.position import (
    Position,
    Tried,
    after_attempt,
    after_kick,
    after_ticks,
    after_trimming,
    first_accounts,
    is_at_rest,
    is_late,
)
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.terms import Parts, Terms, as_terms, compared, summed
from jaxtucker.evolution.trimming import ordered
from jaxtucker.programs.flow import choose, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor, widen


class Move(NamedTuple):
    """A step from `start` to `position`, or the `failure` that keeps it from being taken.

    Attributes:
        is_resolved: Whether the errors of steps that could not be shorter are small by now.
        memory: The field's, whether or not the step is taken.
    """

    start: Start
    position: Position
    size: jax.Array
    failure: jax.Array
    is_resolved: jax.Array
    memory: Any

    def status(self, target: jax.Array) -> jax.Array:
        """A start from 0 soon dwarfs the error of a step that was too long. It must by the time `target`."""
        return _status(self.failure, self.is_resolved, self.position.time, target)


class _Attempt(NamedTuple):
    goes_on: Any
    is_first: Any
    wish: jax.Array
    trends: tuple[Trend, ...]
    memory: Any
    found: Any


class Stepper(Pytree):
    """An equation at one working width, which sets the cost of a step."""

    field: Field
    settings: tuple[Setting, ...]
    control: Control
    is_widest: bool = static()

    @property
    def widths(self) -> tuple[Shape, ...]:
        return tuple(setting.sketch.zero.cores.shape[1:] for setting in self.settings)

    @property
    def _norms(self) -> list[list[jax.Array]]:
        return [[e.norm for e in setting.flow or ()] for setting in self.settings]

    @property
    def _zeros(self) -> tuple[Any, ...]:
        return (np.zeros((), self.control.span.dtype),) * len(self.settings)

    def first(self, parts: tuple[Parts, ...], atol: Any, memory: Any = None) -> tuple[Position, jax.Array]:
        """The position at the sums of some `parts`, and the status. An `atol` of NaN asks for the default."""
        tensors, missed = self._sums(parts)
        supplies = when(is_at_rest(tensors, atol), lambda _: self._supplies(tensors, memory), self._zeros)
        return self._opened(tensors, missed, atol, supplies)

    def empty(self) -> Position:
        """The position at which all tensors are 0 and have no `atol`. The field is not evaluated."""
        tensors, missed = self._sums(((),) * len(self.settings))
        return self._opened(tensors, missed, np.stack(self._zeros), self._zeros)[0]

    def _sums(self, parts: Iterable[Parts]) -> tuple[Any, ...]:
        """The tensors at this width, and what each has missed."""
        return tuple(
            zip(*(summed(s.sketch, own) for s, own in zip(self.settings, parts, strict=True)), strict=True)
        )

    def _opened(self, tensors: Any, missed: Any, atol: Any, supplies: Any) -> tuple[Position, jax.Array]:
        accounts, losses, is_dormant, status = first_accounts(
            self.control, tensors, missed, atol, supplies, self._norms, is_widest=self.is_widest
        )
        trends = tuple(Trend.none(setting.polynomials.zero) for setting in self.settings)
        tensors = tuple(map(ordered, tensors))
        return Position(self._zeros[0], tensors, trends, accounts, losses, is_dormant), status

    def _supplies(self, tensors: tuple[TuckerTensor, ...], memory: Any) -> tuple[jax.Array, ...]:
        """The largest norm of each field at the first tensors, over times as close as the nodes are."""

        def look(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slopes = self.field.slopes(carry[1], tensors, np.False_, memory)[0]
            sizes = [
                compared(s.sketch, parts)[0] for s, parts in zip(self.settings, slopes.parts, strict=True)
            ]
            return _looked(self.control, carry[1], carry[2], sizes)

        return loop(lambda carry: carry[0], look, (np.True_, self._zeros[0], self._zeros))[2]

    def kicked(self, position: Position, parts: tuple[Parts, ...]) -> tuple[Position, jax.Array]:
        """The position with some `parts` added to its tensors, and the status."""
        pairs = zip(position.tensors, parts, strict=True)
        sums, missed = self._sums((as_terms(x), *more) for x, more in pairs)
        position = position.replace(tensors=tuple(map(ordered, sums)))
        return after_kick(self.control, position, missed, is_widest=self.is_widest)

    def widened(self, position: Position) -> Position:
        """A position of a smaller width, at this one."""
        tensors, changes = _widened(position.tensors, [t.change for t in position.trends], widths=self.widths)
        trends = tuple(t.replace(change=change) for t, change in zip(position.trends, changes, strict=True))
        return position.replace(tensors=tensors, trends=trends)

    def start(self, position: Position, memory: Any = None) -> Start:
        """What all steps from this position begin with."""
        slopes, memory = self.field.slopes(position.time, position.tensors, np.False_, memory)
        return Start(position.time, position.tensors, slopes, position.trends, memory)

    def advance(self, position: Position, end: jax.Array, memory: Any = None) -> Move:
        """One step towards the time `end`."""
        start, control, accounts = self.start(position, memory), self.control, position.accounts
        # What the field loses by its own rounding shows in the change that a coarser rounding makes.
        coarse: Any = [None] * len(self.settings)
        if self.field.is_rounded:
            coarse = self.field.slopes(start.time, start.tensors, np.True_, start.memory)[0].parts
        sketches = (setting.sketch for setting in self.settings)
        changes = list(map(compared, sketches, start.slopes.parts, coarse))

        def attempt(last: _Attempt) -> _Attempt:
            h, after, is_shortest = _fitted(control, last.wish, start.time, end)
            begin = start._replace(trends=last.trends, memory=last.memory)
            outcomes, sums, memory = method.step(self.field, self.settings, begin, h, control.rtol)
            step = Tried(outcomes, sums, changes, self._norms, h, after, is_shortest)
            goes_on, wish, *found = after_attempt(
                control, position, step, last.wish, last.is_first, is_widest=self.is_widest
            )
            # The next attempt learns from this one's trend, and side steps go by that of the last.
            trends = choose(goes_on, tuple(outcome.trend for outcome in outcomes), last.trends)
            return _Attempt(goes_on, np.False_, wish, trends, memory, (*found, h))

        nothing = position, np.int32(Status.RUNNING), np.True_, accounts.wish
        first = _Attempt(np.True_, np.True_, accounts.wish, start.trends, start.memory, nothing)
        last = loop(lambda last: last.goes_on, attempt, first)
        new, failure, is_resolved, h = last.found
        if control.tick is not None:
            new = when(is_late(control), lambda new: self._with_jitter(start, new), new)
        tensors, accounts = after_trimming(control, tuple(map(ordered, new.tensors)), new.accounts, new.time)
        new = new.replace(tensors=tensors, accounts=accounts)
        return Move(start._replace(trends=last.trends), new, h, failure, is_resolved, last.memory)

    def _with_jitter(self, start: Start, new: Position) -> Position:
        """A late clock is coarse, which matters as far as the field changes with the time alone."""
        later = self.field.slopes(new.time, start.tensors, np.False_, start.memory)[0]
        sketches = (setting.sketch for setting in self.settings)
        changes = [change.total for _, change in map(compared, sketches, start.slopes.parts, later.parts)]
        return new.replace(accounts=after_ticks(self.control, new.accounts, new.tensors, changes))

    def at(self, start: Start, time: jax.Array) -> tuple[TuckerTensor, ...]:
        """The tensors at a time inside the step that has been accepted from `start`."""
        h = _minus(time, start.time)
        return tuple(map(ordered, method.side_step(self.field, self.settings, start, h, self.control.rtol)))


_fitted = stage(Control.fitted)


@stage
def _status(failure: jax.Array, is_resolved: jax.Array, time: jax.Array, target: jax.Array) -> jax.Array:
    return first_failure(failure, Status.STEP_TOO_SMALL, ~is_resolved & (target <= time))


@stage
def _minus(a: jax.Array, b: jax.Array) -> jax.Array:
    return a - b


@stage
def _widened(tensors: Any, changes: Any, *, widths: tuple[Shape, ...]) -> Any:
    return tuple(map(widen, tensors, widths)), list(map(Terms.widened, changes, widths))


@stage
def _looked(control: Control, time: jax.Array, largest: Any, sizes: Any) -> tuple[Any, ...]:
    largest = tuple(
        jnp.where(jnp.isfinite(b), jnp.maximum(a, b), a) for a, b in zip(largest, sizes, strict=True)
    )
    time += jnp.maximum(control.max_step / 4, control.span / 1000)
    return time < control.span, time, largest
