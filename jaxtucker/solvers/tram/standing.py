"""Where a review of the rank begins: how the trial stands against the best point, and what may change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.driver.status import Status
from jaxtucker.geometry.point import has_room
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import size_of
from jaxtucker.solvers.tram.scores import Score
from jaxtucker.solvers.tram.search import Proposal, Search


class Standing(NamedTuple):
    """What is known at a review before any change of the rank is looked into.

    Attributes:
        proposal: The next one.
        at_rest: Whether the steps have stalled, or gain less than noise would.
        is_done: Whether they have come far enough for the proposals to start once more.
        is_exact: See `is_exact`.
        is_behind: Whether the trial is behind by the new levels.
        is_promising: Whether it goes on nonetheless: it grows, or at the bound takes more steps.
        is_lost: Whether it is given up.
        is_purged: Whether the best point or a rebuild loses a component that only outliers pay for.
        is_open: Whether the rank may change otherwise. A trial that has won must first become the best point.
        may_prune: The same, but not in a trial, which could cut and grow one component for ever.
    """

    proposal: jax.Array
    at_rest: jax.Array
    is_done: jax.Array
    is_exact: jax.Array
    is_behind: jax.Array
    is_promising: jax.Array
    is_lost: jax.Array
    is_purged: jax.Array
    is_open: jax.Array
    may_prune: jax.Array


@stage
def standing_of(score: Score, search: Search, best: State, is_due: jax.Array) -> Standing:
    """The standing by levels that have just been measured. Nothing is open unless the review `is_due`."""
    agenda, noise, is_stalled = search.agenda, search.levels.noise, search.is_stalled(best)
    at_rest = is_stalled | search.is_settled() | search.is_overdue() & score.is_eager
    # A better fit can show what the noise hid, and a cut can go too far. So the proposals start again once
    # the noise has halved or doubled, and once the steps are first done.
    is_done = is_stalled if score.is_eager else at_rest
    has_changed = (noise < agenda.best_noise / 2) | (agenda.best_noise > 0) & (noise > 2 * agenda.best_noise)
    again = search.is_behind | has_changed | is_done & ~agenda.was_done

    exact, (lead, progress) = is_exact(score, search, best), score.supported_lead(search, best)
    is_behind = search.is_behind & ~(lead > 0)
    can_gain = has_room(search.point.rank, search.point.bound) | search.is_gaining()
    is_promising = is_behind & (agenda.proposal == Proposal.GROW) & can_gain & ~exact
    is_promising &= score.is_promising(search, best)
    waits = is_behind & ~is_stalled & score.is_awaited(search, best) & is_catching_up(lead, progress)
    waits &= agenda.outliers.gain == 0
    is_lost = is_behind & ~search.is_rebuilding() & ~is_promising & ~waits
    is_open = is_due & ~is_lost & ~waits & (is_behind | ~search.is_behind)
    is_purged = is_open & (~is_behind | search.is_rebuilding()) & (agenda.outliers.gain > 0)
    return Standing(
        proposal=jnp.where(again, Proposal.GROW, agenda.proposal).astype(jnp.int32),
        at_rest=at_rest,
        is_done=is_done,
        is_exact=exact,
        is_behind=is_behind,
        is_promising=is_promising,
        is_lost=is_lost,
        is_purged=is_purged,
        is_open=is_open & ~is_purged,
        may_prune=is_open & ~is_purged & ~is_behind,
    )


def is_catching_up(lead: jax.Array, progress: jax.Array) -> jax.Array:
    """Whether ten more steps like the last one would put the trial ahead."""
    return lead + 10 * progress > 0


def is_exact(score: Score, search: Search, best: State) -> jax.Array:
    """Whether what is left at any rank is below a tolerance, or below rounding.

    Under a poor condition a gain below rounding can be a large move, so an eager score tries nonetheless.
    """
    levels = search.levels
    small_error = ~search.is_behind & (best.stalled == Status.SMALL_ERROR)
    small_gradient = levels.variance * size_of(search.point.tensor) <= best.gradient_tol**2
    return small_error | small_gradient | (levels.remaining <= levels.rounding) & (not score.is_eager)
