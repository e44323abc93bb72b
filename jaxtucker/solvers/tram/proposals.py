"""Which rank TRAM tries next.

The steps are *at rest* if they have stalled, or gain less than noise would. A review of the rank has one
outcome, the first of these that applies:

| Outcome | When | Next proposal |
|---|---|---|
| Return to the best point | The trial is behind, and is not promising | The following one |
| Purge | Only outliers pay for a component. A rebuild then stops growing. | The same, or `DROP_WEAKEST` |
| Prune | The weakest components cost less to cut than their price | The same |
| Grow | A new component promises more than its price and the next step, or the steps are at rest | `GROW` |
| Rebuild | Nothing grows, the steps rest or crawl, and data are scarce or miss a component | `REBUILD` |
| Drop | The same, but neither holds, and a refit might make up for the weakest | `DROP_WEAKEST` |
| Idle | The same, and there is nothing to try | `NONE` |
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import has_room, restrict
from jaxtucker.objectives.probes import probe_oracle
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import choose, when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State, evaluated
from jaxtucker.solvers.stopping import largest_partial
from jaxtucker.solvers.tram.cuts import Cut, identified_rank, pruned
from jaxtucker.solvers.tram.growth import Growth, grown
from jaxtucker.solvers.tram.levels import glance
from jaxtucker.solvers.tram.scores import PATIENCE, Score
from jaxtucker.solvers.tram.search import Proposal, Search
from jaxtucker.solvers.tram.standing import Standing, standing_of
from jaxtucker.solvers.tram.survey import surveyed
from jaxtucker.tensor.modes import divide

# A refit is assumed to recover at most `_REFIT` × (parameters / data) of a cut's cost.
_REFIT = 20
# The multiple of the tensor that a rebuild on scarce data starts from.
_SHRINK = 0.1
# Cuts count as dearer by this factor each time that growth begins again at the same level of noise.
_RELUCTANCE = 1.2


def proposed(f: Problem, score: Score, inner: LineSearchSolver, search: Search, best: State) -> Search:
    """The search after a review of the tensor whose turn it is, if one is due."""

    def with_glance(search: Search) -> Search:
        # The levels fall as the steps converge, so those that called for a review may no longer do so.
        trial, space = search.trial, search.trial.space
        oracle = probe_oracle(f, space, search.place)
        levels, probe, evaluations = glance(oracle, space, search.levels, trial.evaluations)
        search = search.noted(levels=levels).replace(trial=trial.replace(evaluations=evaluations))
        is_due = search.is_due(best)
        return when(is_due, lambda search: _reviewed(f, score, inner, search, best, probe, is_due), search)

    search = search.replace(goes_on=np.True_)
    for number in range(len(search.agendas)):
        search = search.replace(number=number)
        search = when(search.is_due(best), with_glance, search)
    return search.replace(number=0)


def _reviewed(
    f: Problem, score: Score, inner: LineSearchSolver, search: Search, best: State, probe: Any, is_due: Any
) -> Search:
    """Each part is told whether it is wanted, so that under `vmap` its loops run only if they must."""
    trial, place = search.trial._bare(), search.place
    levels, evaluations = surveyed(f, score, inner, search, best, probe, is_due)
    search = search.noted(levels=levels)
    standing = standing_of(score, search, best, is_due)

    is_cheap = jax.tree_util.Partial(_is_cheap, score, search)
    cut = pruned(f, trial, place, is_cheap, standing.may_prune)
    looks, limit = _looks(search, best, standing, cut)
    growth = grown(f, trial, place, levels, limit, search.sweeps, looks)
    rises, is_idle, inspects = _rises(score, search, best, standing, cut, growth, looks)
    shared = search.agenda.outliers.lone.rank
    visible, count = identified_rank(f, trial, place, shared, levels.curvature, inspects)

    counts = *evaluations, cut.evaluations, growth.evaluations, count
    findings = cut, rises, is_idle, inspects, visible, counts
    search, moves, lower, is_lost = _decided(score, search, best, standing, findings)

    def moved(trial: State) -> State:
        higher = trial.space._with_tucker(place, point=growth.point, limit=growth.rank)
        there = evaluated(f, trial, choose(rises, higher, trial.space._at(place, lower)))
        return choose(_is_usable(trial._bare(), there._bare(), place=place), there, trial)

    trial = when(moves, moved, search.trial)
    return search.replace(trial=choose(is_lost, trial._placed_at(best), trial))


def _is_cheap(score: Score, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> Any:
    """Rank 0 is taken only if the objective does not rise, or from a start, which may miss all the data."""
    is_allowed = lower.all() | (cost <= 0) | search.agenda.is_first
    return is_allowed & score.is_cheap(search, lower, higher, cost * search.agenda.reluctance)


@stage
def _looks(search: Search, best: State, standing: Standing, cut: Cut) -> tuple[jax.Array, jax.Array]:
    """Whether to look for a new component, and up to which rank."""
    # A rebuild grows back to the best point's rank, and further if the data are too few to judge that point.
    further = PATIENCE * (search.agenda.objection == Status.TOO_FEW_DATA).astype(jnp.int32)
    regrown = jnp.minimum(search.point_in(best).rank + further, search.point.bound)
    limit = jnp.where(standing.is_behind & search.is_rebuilding(), regrown, search.point.bound)
    looks = standing.is_open & (cut.rank == search.point.rank).all() & (standing.proposal == Proposal.GROW)
    looks &= has_room(search.point.rank, limit) & ~standing.is_exact
    return looks & (standing.at_rest | ~search.agenda.is_first), limit


@stage
def _rises(
    score: Score, search: Search, best: State, standing: Standing, cut: Cut, growth: Growth, looks: jax.Array
) -> tuple[jax.Array, ...]:
    """Whether to grow, whether the search is idle, and whether to look for hidden components."""
    at_rest = standing.at_rest
    regrows = search.is_rebuilding() & (at_rest | search.is_overdue())
    is_worth = growth.gain > jnp.maximum(score.next_price(search), search.outlook)
    rises = looks & (is_worth | at_rest & ~standing.is_behind | standing.is_promising | regrows)

    stays = standing.is_open & ~standing.is_promising & (cut.rank == search.point.rank).all() & ~rises
    is_idle = stays & (at_rest | search.is_crawling())
    # A wrong component can drift into hiding later, so look again whenever the steps have doubled.
    is_time = (standing.proposal <= Proposal.REBUILD) | (best.steps >= 2 * search.agenda.inspected)
    return rises, is_idle, is_idle & ~standing.is_behind & score.overfits & is_time


@stage
def _decided(score: Score, search: Search, best: State, standing: Standing, findings: Any) -> Any:
    """The search after the review, whether the trial moves, its cut tensor, and whether it has lost."""
    cut, rises, is_idle, inspects, visible, counts = findings
    trial, agenda, point, is_behind = search.trial, search.agenda, search.point, standing.is_behind
    objection = jnp.where(search.is_behind, agenda.objection, score.objection(search, cut))
    # Scarce data leave room for parts of the tensor that lie between them, mixed into all components. Steps
    # from a small multiple of the tensor restore only what the data ask for.
    shrinks = inspects & ~standing.is_exact & (search.levels.is_scarce | (objection == Status.TOO_FEW_DATA))
    prunes, rebuilds = (cut.rank < point.rank).any(), (visible < point.rank).any() | shrinks
    # The more data there are for each parameter, the less of a cut's cost a refit can win back. A trial
    # settles the matter, so half of the remaining cost is enough to try.
    cost = cut.cost * (1 - _REFIT * search.levels.fitted) / 2
    drops = is_idle & ~is_behind & score.overfits & ~rebuilds & (standing.proposal <= Proposal.DROP_WEAKEST)
    drops &= cut.weaker.all() & score.is_cheap(search, cut.weaker, point.rank, cost)
    is_lost = standing.is_lost | is_behind & is_idle
    moves = standing.is_purged | prunes | rises | rebuilds | drops

    outcomes = [
        (is_lost, agenda.proposal + 1),
        (is_behind & standing.is_purged, jnp.int32(Proposal.DROP_WEAKEST)),
        (is_behind, agenda.proposal),
        (rebuilds, jnp.int32(Proposal.REBUILD)),
        (drops, jnp.int32(Proposal.DROP_WEAKEST)),
        (is_idle, jnp.int32(Proposal.NONE)),
    ]
    proposal = standing.proposal
    for applies, following in reversed(outcomes):
        proposal = jnp.where(applies, following, proposal)
    has_ended = ~search.is_behind & search.is_stalled(best) & (proposal == Proposal.NONE) & ~moves
    if score.validates:
        has_ended = is_lost | is_idle & standing.at_rest
    search = _with_lessons(search, standing, rises).noted(
        proposal=proposal,
        since=jnp.where(moves | is_lost | search.is_overdue(), 0, agenda.since),
        is_first=jnp.array(False),
        inspected=jnp.where(inspects, best.steps, agenda.inspected),
        is_tested=is_lost & score.is_telling(search, best) | ~is_lost & ~rises & agenda.is_tested,
        has_ended=has_ended,
        objection=objection,
    )
    restarted = trial.replace(status=code(Status.RUNNING), memory=jax.tree.map(jnp.zeros_like, trial.memory))
    search = search.replace(
        trial=select(moves | is_lost, restarted, trial).replace(evaluations=sum(counts, trial.evaluations)),
        is_behind=~is_lost & (is_behind | rises | rebuilds | drops),
        goes_on=~jnp.stack([agenda.has_ended for agenda in search.agendas]).all(),
    )
    core = restrict(point.tensor.core, jnp.where(prunes, cut.rank, jnp.where(rebuilds, visible, cut.weaker)))
    core = jnp.where(shrinks, _SHRINK * core, core)
    core = jnp.where(standing.is_purged, point.tensor.core - agenda.outliers.lone.core, core)
    return search, moves, point.tensor.replace(core=core), is_lost


def _with_lessons(search: Search, standing: Standing, rises: jax.Array) -> Search:
    """The search with what keeps it from going round in circles."""
    agenda, x = search.agenda, search.point.tensor
    begins = ~standing.is_behind & (standing.proposal == Proposal.GROW)
    noise = jnp.where(standing.is_exact, 0, search.levels.noise)
    # The level of noise differs from rank to rank, so a cut can undo a growth that has paid its price.
    repeats = begins & rises & (agenda.best_noise > 0) & (noise > 0.9 * agenda.best_noise)
    # The next growth would find the next outlier, so the price moves towards what this one gained.
    usual = search.levels.by_chance(x.ndim) * sum(x.shape)
    markup = jnp.sqrt(agenda.markup * divide(agenda.outliers.gain, usual))
    return search.noted(
        best_noise=jnp.where(begins, noise, agenda.best_noise),
        was_done=jnp.where(begins, standing.is_done, agenda.was_done),
        reluctance=jnp.where(repeats, _RELUCTANCE * agenda.reluctance, agenda.reluctance),
        markup=jnp.where(standing.is_purged & (markup > agenda.markup), markup, agenda.markup),
    )


@stage
def _is_usable(trial: State, there: State, *, place: int) -> jax.Array:
    """A point is of no use outside the objective's domain, or if it may be a saddle at 0.

    No step leaves a 0 that has no gradient, so the steps must have come close to it by themselves.
    """
    is_far = trial.space.parts[place].norm() > jnp.finfo(trial.value.dtype).eps ** (1 / 3) * trial.start_norm
    is_zero = (there.space.parts[place].point.rank == 0).all()
    return there._is_finite() & ~(is_far & is_zero & (largest_partial(there, place) == 0))
