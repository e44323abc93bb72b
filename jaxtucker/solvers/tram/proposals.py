"""Which rank TRAM tries next.

The steps are *at rest* if they have stalled, or gain less than noise would. A review of the rank has one
outcome, the first of these that applies:

| Outcome | When | Next proposal |
|---|---|---|
| Return to the best point | The trial is behind, and is not promising | The following one |
| Prune | The weakest components cost less to cut than their price | The same |
| Grow | A new component promises more than its price and the next step, or the steps are at rest | `GROW` |
| Rebuild | Nothing grows, the steps rest or crawl, and a component is poorly identified | `REBUILD` |
| Drop | The same, but none is, and a refit might make up for the weakest | `DROP_WEAKEST` |
| Idle | The same, and there is nothing to try | `NONE` |
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import has_room, restrict
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import choose, when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State, evaluated, total
from jaxtucker.solvers.stopping import largest_partial
from jaxtucker.solvers.tram.cuts import Cut, identified_rank, pruned
from jaxtucker.solvers.tram.growth import Growth, grown
from jaxtucker.solvers.tram.levels import glance, probe_count, size_of, surveyed
from jaxtucker.solvers.tram.scores import Score
from jaxtucker.solvers.tram.search import Proposal, Search

# A refit is assumed to recover at most `_REFIT` × (parameters / data) of a cut's cost.
_REFIT = 20


def proposed(f: Problem, score: Score, inner: LineSearchSolver, search: Search, best: State) -> Search:
    """The search after a review, if one is due."""

    def with_glance(search: Search) -> Search:
        # The levels fall as the steps converge, so those that called for a review may no longer do so.
        trial, levels = search.trial, search.levels.replace(**glance(f, search.trial.space))
        evaluations = total(trial.evaluations, np.int32(probe_count(trial.tensor)))
        search = search.replace(levels=levels, trial=trial.replace(evaluations=evaluations))
        is_due = search.is_due(best)
        return when(is_due, lambda search: _reviewed(f, score, inner, search, best, is_due), search)

    search = search.replace(goes_on=np.True_)
    return when(search.is_due(best), with_glance, search)


class _Standing(NamedTuple):
    """Where a review begins.

    Attributes:
        proposal: The next one.
        is_behind: Whether the trial is behind by the new levels.
        is_promising: Whether it goes on nonetheless: it grows, or at the bound takes more steps.
        is_lost: Whether it is given up.
        is_open: Whether the rank may change. A trial that has just won must first become the best point.
        may_prune: The same, but for a promising trial.
    """

    proposal: jax.Array
    at_rest: jax.Array
    is_behind: jax.Array
    is_promising: jax.Array
    is_lost: jax.Array
    is_open: jax.Array
    may_prune: jax.Array


def _reviewed(
    f: Problem, score: Score, inner: LineSearchSolver, search: Search, best: State, is_due: Any
) -> Search:
    """Each part is told whether it is wanted, so that under `vmap` its loops run only if they must."""
    trial = search.trial._bare()
    levels, evaluations = surveyed(f, inner, trial, search.levels, is_due)
    search = search.replace(levels=levels)
    standing = _standing(score, search, best, is_due)

    cut = pruned(f, trial, jax.tree_util.Partial(_is_cheap, score, search), standing.may_prune)
    looks, limit = _looks(search, best, standing, cut)
    growth = grown(f, trial, levels, limit, search.sweeps, looks)
    rises, is_idle, inspects = _rises(score, search, best, standing, cut, growth, looks)
    visible, count = identified_rank(f, trial, levels.curvature, inspects)

    counts = evaluations, cut.evaluations, growth.evaluations, count
    findings = cut, rises, is_idle, inspects, visible, counts
    search, moves, lower, is_lost = _decided(score, search, best, standing, findings)

    def moved(trial: State) -> State:
        higher = trial.space._with_tucker(point=growth.point, limit=growth.rank)
        there = evaluated(f, trial, choose(rises, higher, trial.space._at(lower)))
        return choose(_is_usable(trial._bare(), there._bare()), there, trial)

    trial = when(moves, moved, search.trial)
    return search.replace(trial=choose(is_lost, trial._placed_at(best), trial))


@stage
def _standing(score: Score, search: Search, best: State, is_due: jax.Array) -> _Standing:
    trial = search.trial
    at_rest = search.is_stalled(best) | search.is_settled() | search.is_overdue() & score.is_eager
    # A better fit can show what the noise hid, so the proposals start again once that has halved, and once
    # the steps first come to rest.
    again = search.is_behind | (search.levels.noise < search.best_noise / 2) | at_rest & ~search.rested
    is_behind = search.is_behind & ~(score.lead(search, best)[0] > 0)
    can_gain = has_room(trial.rank, trial.point.bound) | search.is_gaining()
    is_promising = is_behind & (search.proposal == Proposal.GROW) & can_gain
    is_promising &= score.is_promising(search, best) & ~_is_exact(search, best)
    is_lost = is_behind & ~search.is_rebuilding() & ~is_promising
    is_open = is_due & ~is_lost & (is_behind | ~search.is_behind)
    proposal = jnp.where(again, Proposal.GROW, search.proposal).astype(jnp.int32)
    return _Standing(proposal, at_rest, is_behind, is_promising, is_lost, is_open, is_open & ~is_promising)


def _is_cheap(score: Score, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> Any:
    """Rank 0 is taken only if the objective does not rise, or from a start, which may miss all the data."""
    return score.is_cheap(search, lower, higher, cost) & (lower.all() | (cost <= 0) | search.is_first())


def _is_exact(search: Search, best: State) -> jax.Array:
    """Whether what is left at any rank is below a tolerance, or below rounding."""
    levels = search.levels
    small_error = ~search.is_behind & (best.stalled == Status.SMALL_ERROR)
    small_gradient = levels.variance * size_of(best.tensor) <= best.gradient_tol**2
    return small_error | small_gradient | (levels.remaining <= levels.rounding)


@stage
def _looks(search: Search, best: State, standing: _Standing, cut: Cut) -> tuple[jax.Array, jax.Array]:
    """Whether to look for a new component, and up to which rank."""
    trial = search.trial
    limit = jnp.where(standing.is_behind & search.is_rebuilding(), best.rank, trial.point.bound)
    looks = standing.is_open & (cut.rank == trial.rank).all() & (standing.proposal == Proposal.GROW)
    looks &= has_room(trial.rank, limit) & ~_is_exact(search, best)
    return looks & (standing.at_rest | ~search.is_first()), limit


@stage
def _rises(
    score: Score, search: Search, best: State, standing: _Standing, cut: Cut, growth: Growth, looks: jax.Array
) -> tuple[jax.Array, ...]:
    """Whether to grow, whether the search is idle, and whether to look for hidden components."""
    trial, at_rest = search.trial, standing.at_rest
    price = score.price(search, trial.rank, jnp.minimum(trial.rank + 1, trial.point.bound))
    regrows = search.is_rebuilding() & (at_rest | search.is_overdue())
    is_worth = growth.gain > jnp.maximum(price, search.outlook)
    rises = looks & (is_worth | at_rest & ~standing.is_behind | standing.is_promising | regrows)

    is_idle = standing.may_prune & (cut.rank == trial.rank).all() & ~rises & (at_rest | search.is_crawling())
    # A wrong component can drift into hiding later, so look again whenever the steps have doubled.
    is_time = (standing.proposal <= Proposal.REBUILD) | (best.steps >= 2 * search.inspected)
    return rises, is_idle, is_idle & ~standing.is_behind & score.overfits & is_time


@stage
def _decided(score: Score, search: Search, best: State, standing: _Standing, findings: Any) -> Any:
    """The search after the review, whether the trial moves, its cut tensor, and whether it has lost."""
    cut, rises, is_idle, inspects, visible, counts = findings
    trial, is_behind = search.trial, standing.is_behind
    prunes, rebuilds = (cut.rank < trial.rank).any(), (visible < trial.rank).any()
    # The more data there are for each parameter, the less of a cut's cost a refit can win back. A trial
    # settles the matter, so half of the remaining cost is enough to try.
    cost = cut.cost * (1 - _REFIT * search.levels.fitted) / 2
    drops = is_idle & ~is_behind & score.overfits & ~rebuilds & (standing.proposal <= Proposal.DROP_WEAKEST)
    drops &= cut.weaker.all() & score.is_cheap(search, cut.weaker, trial.rank, cost)
    is_lost, moves = standing.is_lost | is_behind & is_idle, prunes | rises | rebuilds | drops

    outcomes = [
        (is_lost, search.proposal + 1),
        (is_behind, search.proposal),
        (rebuilds, jnp.int32(Proposal.REBUILD)),
        (drops, jnp.int32(Proposal.DROP_WEAKEST)),
        (is_idle, jnp.int32(Proposal.NONE)),
    ]
    proposal = standing.proposal
    for applies, following in reversed(outcomes):
        proposal = jnp.where(applies, following, proposal)
    has_ended = ~search.is_behind & search.is_stalled(best) & (proposal == Proposal.NONE) & ~moves
    if search.loss is not None:
        has_ended = is_lost | is_idle & standing.at_rest
    begins = ~is_behind & (standing.proposal == Proposal.GROW)
    noise = jnp.where(_is_exact(search, best), 0, search.levels.noise)
    restarted = trial.replace(status=code(Status.RUNNING), memory=jax.tree.map(jnp.zeros_like, trial.memory))
    search = search.replace(
        trial=select(moves | is_lost, restarted, trial).replace(evaluations=sum(counts, trial.evaluations)),
        is_behind=~is_lost & (is_behind | rises | rebuilds | drops),
        proposal=proposal,
        goes_on=~has_ended,
        since=jnp.where(moves | is_lost | search.is_overdue(), 0, search.since),
        inspected=jnp.where(inspects, best.steps, search.inspected),
        best_noise=jnp.where(begins, noise, search.best_noise),
        rested=jnp.where(begins, standing.at_rest, search.rested),
    )
    lower = jnp.where(prunes, cut.rank, jnp.where(rebuilds, visible, cut.weaker))
    return search, moves, trial.tensor.replace(core=restrict(trial.tensor.core, lower)), is_lost


@stage
def _is_usable(trial: State, there: State) -> jax.Array:
    """A point is of no use outside the objective's domain, or if it may be a saddle at 0.

    No step leaves a 0 that has no gradient, so the steps must have come close to it by themselves.
    """
    is_far = trial.point.norm() > jnp.finfo(trial.value.dtype).eps ** (1 / 3) * trial.start_norm
    return there._is_finite() & ~(is_far & (there.rank == 0).all() & (largest_partial(there) == 0))
