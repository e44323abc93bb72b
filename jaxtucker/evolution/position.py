"""A point of a path, and how a start, a step and a kick enter its accounts of the error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, all_finite
from jaxtucker.driver.status import Status, code
from jaxtucker.evolution.control import Accounts, Control, Errors
from jaxtucker.evolution.method import Outcome
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.terms import Loss
from jaxtucker.evolution.trimming import trimmed
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import divide, safe_norm
from jaxtucker.tensor.tucker import TuckerTensor

# The default `atol` of a tensor that starts at 0 is `rtol` times this share of what its source could supply
# against L, plus this many eps of what it could without.
_AT_REST, _AT_REST_EPS = 1e-4, 8
# Rounding in exp(τL) is this many eps times τ‖L‖, and that of a step this many for each mode. Both can have
# the same sign at every step.
_IN_FLOW, _IN_STEP = 0.25, 0.5
# The standard deviation, in ticks of the clock, of the weighted mean of the rounding errors in the nodes.
_JITTER = 0.15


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
    """

    time: jax.Array
    tensors: tuple[TuckerTensor, ...]
    trends: tuple[Trend, ...]
    accounts: Accounts
    losses: tuple[Loss, ...]
    is_dormant: jax.Array
    totals: Totals | None = None


class Tried(NamedTuple):
    """An attempt's results. `changes` has each field's norm and its own loss, and `norms` those of L."""

    outcomes: tuple[Outcome, ...]
    sums: Any
    changes: Any
    norms: Any
    size: jax.Array
    after: jax.Array
    is_shortest: jax.Array


def _sizes(tensors: tuple[TuckerTensor, ...]) -> jax.Array:
    return jnp.stack([safe_norm(x.core) for x in tensors])


@stage
def after_trimming(
    control: Control, tensors: Any, accounts: Accounts, time: jax.Array
) -> tuple[Any, Accounts]:
    """The tensors less their weak components. Those are mostly noise, which would limit the steps."""
    tolerance = control.tolerance(_sizes(tensors), accounts.atol)
    tensors, _, dropped = zip(
        *map(trimmed, tensors, control.to_trim(accounts, time) * tolerance), strict=True
    )
    return tensors, accounts.replace(trimmed=accounts.trimmed + jnp.stack(dropped) / tolerance)


@stage
def is_at_rest(tensors: tuple[TuckerTensor, ...], atol: jax.Array) -> jax.Array:
    """Whether a tensor is 0 and has no `atol`."""
    return (jnp.isnan(atol) & (_sizes(tensors) == 0)).any()


@stage
def first_accounts(
    control: Control,
    tensors: Any,
    missed: Any,
    atol: jax.Array,
    supplies: Any,
    norms: Any,
    *,
    is_widest: bool,
) -> tuple[Accounts, tuple[Loss, ...], jax.Array, jax.Array]:
    """The accounts, the losses, which tensors are dormant, and the status.

    A tensor that starts at 0 needs an `atol`, or the endless tail of a pulse would be chased.
    """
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
def after_kick(
    control: Control, position: Position, missed: Any, *, is_widest: bool
) -> tuple[Position, jax.Array]:
    """The position with what its new tensors have `missed` in the accounts, and the status."""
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
    losses = tuple(a.plus(b.scaled(1 / tolerance[i])) for i, (a, b) in enumerate(zip(old, new, strict=True)))
    lost, drift = jnp.stack([a.total for a in losses]), jnp.stack([a.norm() for a in losses])
    return accounts.replace(lost=lost.max(), drift=drift.max()), losses


@stage
def after_attempt(
    control: Control, old: Position, step: Tried, wish: jax.Array, is_first: jax.Array, *, is_widest: bool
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
        lost.append(outcome.lost.plus(change.scaled(lasts)))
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
    faded = [loss.scaled(outcome.damping) for loss, outcome in zip(old.losses, outcomes, strict=True)]
    accounts, losses = _with_losses(accounts, faded, lost, tolerance)
    tensors, trends = tuple(o.tensor for o in outcomes), tuple(o.trend.continued() for o in outcomes)
    failure = _failure(control, (errors.size, errors.error), accounts, step.after, is_widest)
    is_resolved = (accounts.unresolved <= tolerance).all()
    new = Position(step.after, tensors, trends, accounts, losses, is_dormant, totals)
    return ~is_good & ~step.is_shortest, wish, new, failure, is_resolved


@stage
def is_late(control: Control) -> jax.Array:
    """Whether the field's time is far coarser than the time since the start."""
    return jnp.asarray(control.tick) > 4 * jnp.spacing(control.span)


@stage
def after_ticks(control: Control, accounts: Accounts, tensors: Any, changes: Any) -> Accounts:
    """The accounts after a step over which each field has changed by this much with the time alone."""
    error = divide(_JITTER * jnp.asarray(control.tick) * jnp.stack(changes), _sizes(tensors))
    return accounts.replace(jitter=jnp.hypot(accounts.jitter, error))
