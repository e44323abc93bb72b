"""From one state to the next: steps are tried until one is good, and its errors go into the accounts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, all_finite, static
from jaxtucker.driver.status import Status, code
from jaxtucker.evolution import method
from jaxtucker.evolution.control import Accounts, Control, Errors
from jaxtucker.evolution.method import Field, Outcome, Setting, Start
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.terms import Loss, Parts, Terms, as_terms, compared, summed
from jaxtucker.evolution.trimming import ordered, trimmed
from jaxtucker.programs.flow import choose, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, safe_norm
from jaxtucker.tensor.tucker import TuckerTensor, widen

# The default `atol` of a tensor that starts at 0 is `rtol` times this share of what its source could supply
# against L, plus this many eps of what it could without.
_AT_REST, _AT_REST_EPS = 1e-4, 8
# Rounding in exp(τL) is this many eps times τ‖L‖, and that of a step this many for each mode. Both can have
# the same sign at every step.
_IN_FLOW, _IN_STEP = 0.25, 0.5


class Totals(NamedTuple):
    """The integrals of a field's `rates`, and the absolute tolerance for them all."""

    values: jax.Array
    atol: jax.Array


class Position(Pytree):
    """A point of a path.

    Attributes:
        time: Since the start.
        tensors: As HOSVDs of the working width.
        trends: Those of the field in the last step.
        losses: What each tensor has lost so far, in units of its tolerance.
        is_dormant: For each tensor, whether it is at rest, has no source, and all sources are still faint.
        totals: `None` if the field has no `rates`.
        memory: The field's.
    """

    time: jax.Array
    tensors: tuple[TuckerTensor, ...]
    trends: tuple[Trend, ...]
    accounts: Accounts
    losses: tuple[Loss, ...]
    is_dormant: jax.Array
    totals: Totals | None = None
    memory: Any = None


class Move(NamedTuple):
    """A step from `start` to `position`, or the `failure` that keeps it from being taken.

    Attributes:
        is_resolved: Whether the errors of steps that could not be shorter are small by now.
    """

    start: Start
    position: Position
    size: jax.Array
    failure: jax.Array
    is_resolved: jax.Array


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

    def first(self, parts: tuple[Parts, ...], atol: Any, memory: Any = None) -> tuple[Position, jax.Array]:
        """The position at the sums of some `parts`, and the status. An `atol` of NaN asks for the default.

        With `None` it is 0, and the field is not evaluated.
        """
        tensors, missed = zip(*map(summed, (setting.sketch for setting in self.settings), parts), strict=True)
        zero: Any = np.zeros((), self.control.span.dtype)
        supplies = (zero,) * len(tensors)
        if atol is None:
            atol = np.stack(supplies)
        else:
            supplies = when(_is_at_rest(tensors, atol), lambda _: self._supplies(tensors, memory), supplies)
        accounts, losses, is_dormant, status = _opened(
            self.control, tensors, missed, atol, supplies, self._norms, is_widest=self.is_widest
        )
        trends = tuple(Trend.none(setting.polynomials.zero) for setting in self.settings)
        return Position(
            zero, tuple(map(ordered, tensors)), trends, accounts, losses, is_dormant, None, memory
        ), status  # type: ignore[arg-type]

    def _supplies(self, tensors: tuple[TuckerTensor, ...], memory: Any) -> tuple[jax.Array, ...]:
        """The largest norm of each field at the first tensors, over times as close as the nodes are."""

        def look(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slopes = self.field.slopes(carry[1], tensors, np.False_, memory)[0]
            sizes = [
                compared(s.sketch, parts, ())[0] for s, parts in zip(self.settings, slopes.parts, strict=True)
            ]
            return _looked(self.control, carry[1], carry[2], sizes)

        zero: Any = np.zeros((), self.control.span.dtype)
        return loop(lambda carry: carry[0], look, (np.True_, zero, (zero,) * len(tensors)))[2]

    def kicked(self, position: Position, parts: tuple[Parts, ...]) -> tuple[Position, jax.Array]:
        """The position with some `parts` added to its tensors, and the status."""
        triples = zip(self.settings, position.tensors, parts, strict=True)
        sums, missed = zip(*(summed(s.sketch, (as_terms(x), *more)) for s, x, more in triples), strict=True)
        position = position.replace(tensors=tuple(map(ordered, sums)))
        bare, status = _kicked(self.control, position.replace(memory=None), missed, is_widest=self.is_widest)
        return bare.replace(memory=position.memory), status

    def widened(self, position: Position) -> Position:
        """A position of a smaller width, at this one."""
        tensors, changes = _widened(position.tensors, [t.change for t in position.trends], widths=self.widths)
        trends = tuple(t.replace(change=change) for t, change in zip(position.trends, changes, strict=True))
        return position.replace(tensors=tensors, trends=trends)

    def start(self, position: Position) -> Start:
        """What all steps from this position begin with."""
        slopes, memory = self.field.slopes(position.time, position.tensors, np.False_, position.memory)
        return Start(position.time, position.tensors, slopes, position.trends, memory)

    def advance(self, position: Position, end: jax.Array) -> Move:
        """One step towards the time `end`."""
        start, control, accounts = self.start(position), self.control, position.accounts
        # What the field loses by its own rounding shows in the change that a coarser rounding makes.
        coarse = start.slopes
        if self.field.is_rounded:
            coarse = self.field.slopes(start.time, start.tensors, np.True_, start.memory)[0]
        sketches = (setting.sketch for setting in self.settings)
        changes = list(map(compared, sketches, start.slopes.parts, coarse.parts))
        bare = position.replace(memory=None)

        def attempt(last: _Attempt) -> _Attempt:
            h, after, is_shortest = _fitted(control, last.wish, start.time, end)
            begin = start._replace(trends=last.trends, memory=last.memory)
            outcomes, sums, memory = method.step(self.field, self.settings, begin, h, control.rtol)
            step = _Step(outcomes, sums, changes, self._norms, h, after, is_shortest)
            goes_on, wish, *found = _judged(
                control, bare, step, last.wish, last.is_first, is_widest=self.is_widest
            )
            # The next attempt learns from this one's trend, and side steps go by that of the last.
            trends = choose(goes_on, tuple(outcome.trend for outcome in outcomes), last.trends)
            return _Attempt(goes_on, np.False_, wish, trends, memory, (*found, h))

        nothing = bare, np.int32(Status.RUNNING), np.True_, accounts.wish
        first = _Attempt(np.True_, np.True_, accounts.wish, start.trends, start.memory, nothing)
        last = loop(lambda last: last.goes_on, attempt, first)
        new, failure, is_resolved, h = last.found
        tensors, accounts = _trimmed(control, tuple(map(ordered, new.tensors)), new.accounts, new.time)
        new = new.replace(tensors=tensors, accounts=accounts, memory=last.memory)
        return Move(start._replace(trends=last.trends), new, h, failure, is_resolved)

    def at(self, start: Start, time: jax.Array) -> tuple[TuckerTensor, ...]:
        """The tensors at a time inside the step that has been accepted from `start`."""
        h = _minus(time, start.time)
        return tuple(map(ordered, method.side_step(self.field, self.settings, start, h, self.control.rtol)))


class _Step(NamedTuple):
    """An attempt's results. `changes` has each field's norm and its own loss, and `norms` those of L."""

    outcomes: tuple[Outcome, ...]
    sums: Any
    changes: Any
    norms: Any
    size: jax.Array
    after: jax.Array
    is_shortest: jax.Array


_fitted = stage(Control.fitted)


@stage
def _minus(a: jax.Array, b: jax.Array) -> jax.Array:
    return a - b


@stage
def _widened(tensors: Any, changes: Any, *, widths: tuple[Shape, ...]) -> Any:
    return tuple(map(widen, tensors, widths)), list(map(Terms.widened, changes, widths))


def _sizes(tensors: tuple[TuckerTensor, ...]) -> jax.Array:
    return jnp.stack([safe_norm(x.core) for x in tensors])


@stage
def _trimmed(control: Control, tensors: Any, accounts: Accounts, time: jax.Array) -> tuple[Any, Accounts]:
    """Weak components are mostly noise, which would grow until it limited the steps and filled the width."""
    tolerance = control.tolerance(_sizes(tensors), accounts.atol)
    tensors, _, dropped = zip(
        *map(trimmed, tensors, control.to_trim(accounts, time) * tolerance), strict=True
    )
    return tensors, accounts.replace(trimmed=accounts.trimmed + jnp.stack(dropped) / tolerance)


@stage
def _is_at_rest(tensors: tuple[TuckerTensor, ...], atol: jax.Array) -> jax.Array:
    return (jnp.isnan(atol) & (_sizes(tensors) == 0)).any()


@stage
def _looked(control: Control, time: jax.Array, largest: Any, sizes: Any) -> tuple[Any, ...]:
    largest = tuple(
        jnp.where(jnp.isfinite(b), jnp.maximum(a, b), a) for a, b in zip(largest, sizes, strict=True)
    )
    time += jnp.maximum(control.max_step / 4, control.span / 1000)
    return time < control.span, time, largest


@stage
def _opened(
    control: Control,
    tensors: Any,
    missed: Any,
    atol: jax.Array,
    supplies: Any,
    norms: Any,
    *,
    is_widest: bool,
) -> tuple[Accounts, tuple[Loss, ...], jax.Array, jax.Array]:
    """A tensor that starts at 0 has no size to be relative to, and the tail of a pulse has no end."""
    sizes = _sizes(tensors)
    stiffness = control.span * jnp.array([sum(own) for own in norms], atol.dtype)
    share = _AT_REST * control.rtol / (1 + stiffness) + _AT_REST_EPS * jnp.finfo(atol.dtype).eps
    default = jnp.where(sizes == 0, share * control.span * jnp.stack(supplies), 0)
    accounts = control.opened(jnp.where(jnp.isnan(atol), default, atol))
    nothing = jax.tree.map(jnp.zeros_like, missed)
    accounts, losses = _with_losses(accounts, nothing, missed, control.tolerance(sizes, accounts.atol))
    is_dormant = jnp.isnan(atol) & (default == 0) & (sizes == 0).all() & (accounts.atol > 0).any()
    return accounts, losses, is_dormant, _failure(control, sizes, accounts, 0 * control.span, is_widest)


@stage
def _kicked(
    control: Control, position: Position, missed: Any, *, is_widest: bool
) -> tuple[Position, jax.Array]:
    sizes = _sizes(position.tensors)
    tolerance = control.tolerance(sizes, position.accounts.atol)
    accounts, losses = _with_losses(position.accounts, position.losses, missed, tolerance)
    failure = _failure(control, sizes, accounts, position.time, is_widest)
    return position.replace(accounts=accounts, losses=losses), failure


def _failure(
    control: Control, numbers: Any, accounts: Accounts, time: jax.Array, is_widest: bool
) -> jax.Array:
    flags = [~all_finite(numbers), control.is_cramped(accounts, time, is_widest)]
    return jnp.select(flags, [code(Status.NON_FINITE), code(Status.RANK_LIMIT)], code(Status.RUNNING))


def _with_losses(
    accounts: Accounts, old: Any, new: Any, tolerance: jax.Array
) -> tuple[Accounts, tuple[Loss, ...]]:
    losses = tuple(a.plus(b, 1 / tolerance[i]) for i, (a, b) in enumerate(zip(old, new, strict=True)))
    lost, drift = jnp.stack([a.total for a in losses]), jnp.stack([a.norm() for a in losses])
    return accounts.replace(lost=lost.max(), drift=drift.max()), losses


@stage
def _judged(
    control: Control, old: Position, step: _Step, wish: jax.Array, is_first: jax.Array, *, is_widest: bool
) -> tuple[Any, ...]:
    """Whether to try again and with which size, and else the fields of a `Move`."""
    h, outcomes, totals = step.size, step.outcomes, old.totals
    rows, lost = [], []
    for outcome, (slope, change), norms in zip(outcomes, step.changes, step.norms, strict=True):
        # If L keeps a tensor far smaller than what the field supplies in a step, only the end of that counts.
        lasts = jnp.fmin(h, outcome.size / slope)
        stiffness = sum(norms) * (outcome.damping * h + (1 - outcome.damping) * lasts)
        rounding = _IN_FLOW * stiffness + _IN_STEP * outcome.tensor.ndim
        rows.append(Errors(outcome.size, outcome.error, outcome.lasting, outcome.damping, rounding))
        lost.append(outcome.lost.plus(change, lasts))
    errors = Errors(*map(jnp.stack, zip(*rows, strict=True)))

    # While all sources are below their `atol`, whatever they drive is as far below its own.
    excess = divide(errors.size, jnp.where(old.is_dormant, 0, old.accounts.atol)).max()
    atol = jnp.maximum(old.accounts.atol, jnp.where(old.is_dormant, divide(errors.size, excess), 0))
    is_dormant = old.is_dormant & (excess <= 1)
    accounts = old.accounts.replace(wish=wish, atol=atol)
    tolerance = control.tolerance(errors.size, atol)
    is_good, better = control.judged(errors, tolerance, h, accounts)
    if totals is not None:
        totals = totals._replace(values=totals.values + step.sums[0])
        size, error = safe_norm(totals.values), safe_norm(step.sums[1])
        found = control.judged(Errors(size, error, error), control.tolerance(size, totals.atol), h, accounts)
        is_good, better = is_good & found[0], jnp.minimum(better, found[1])
    # A first attempt had to extrapolate the field. With its trend, a second can do the same step.
    stood = jnp.stack([trend.stands for trend in old.trends]).any()
    again = ~is_good & is_first & stood & (errors.error < errors.size).all()
    # What has just refused a longer step, as a jump does, is still ahead.
    wish = jnp.where(again, wish, jnp.where(is_first, better, jnp.minimum(better, 2 * h)))

    accounts = control.charged(accounts.replace(wish=wish), errors, h, is_good)
    accounts, losses = _with_losses(accounts, old.losses, lost, tolerance)
    tensors, trends = tuple(o.tensor for o in outcomes), tuple(o.trend.continued() for o in outcomes)
    failure = _failure(control, (errors.size, errors.error), accounts, step.after, is_widest)
    is_resolved = (accounts.unresolved <= tolerance).all()
    new = Position(step.after, tensors, trends, accounts, losses, is_dormant, totals)
    return ~is_good & ~step.is_shortest, wish, new, failure, is_resolved
