"""When our TRAM changes the rank.

A review first cuts what the rule does not ask for even without a refit. If there is nothing of that kind, it
makes the next `Proposal` as a *trial*: steps go on from the changed point, and return to the best one unless
they beat it. The steps are *at rest* if they have stalled, or gain less than noise would. A review has one
outcome, the first of these that applies:

| Outcome | When | Next proposal |
|---|---|---|
| `lost` | A trial is behind, and cannot grow on. Return to the best point. | The following one |
| `prune` | The weakest components cost less to cut than their price | The same |
| `won` | A trial is ahead | `GROW` |
| `rise` | A new component promises more than its price and the next step, or the steps are at rest | `GROW` |
| `rebuild` | Nothing grows, the steps rest or crawl, and a component is poorly identified | `REBUILD` |
| `drop` | The same, but none is, and a refit might make up for the weakest | `DROP_WEAKEST` |
| `idle` | The same, and there is nothing to try | `NONE` |
"""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.driver.status import Status
from jaxtucker.geometry.point import canonical, restrict
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.levels import size_of
from jaxtucker.objectives.probes import Fibres, fibres_of
from jaxtucker.solvers.base import State
from jaxtucker.solvers.tram.cuts import identified_rank, pruned
from jaxtucker.solvers.tram.growth import has_room
from jaxtucker.solvers.tram.rules import Rule
from jaxtucker.solvers.tram.search import Proposal, Search

# For `_is_promising`: the share of the tensor's energy that is much, and the noise's fall for each component.
_MUCH, _FALL = 0.05, 0.85
# A refit is assumed to recover at most `_REFIT` × (parameters / data) of a cut's cost.
_REFIT = 20


def reviewed(f: Objective, rule: Rule, search: Search, best: State) -> Search:
    """The search after a review, if one is due."""

    def is_due(search: Search) -> jax.Array:
        wanted = search.is_rebuilding() | ~search.in_trial & (search.proposal != Proposal.NONE)
        overdue = search.is_overdue() & (search.in_trial | ~search.is_quick())
        return overdue | search.is_stalled(best) | wanted & (search.is_settled() | search.is_slow())

    def glance() -> Search:
        # The levels fall as the steps converge, so those that called for a review may no longer do so.
        fibres = fibres_of(search.work._model(f))
        fresh = search.replace(levels=search.levels.glanced(search.work.point, fibres))
        return jax.lax.cond(is_due(fresh), lambda: _review(f, rule, fresh, best, fibres), lambda: fresh)

    return jax.lax.cond(is_due(search), glance, lambda: search)


def _review(f: Objective, rule: Rule, search: Search, best: State, fibres: Fibres) -> Search:
    work, model = search.work, search.work._model(f)
    search = search.replace(levels=search.levels.surveyed(model, work.value))
    at_rest = search.is_stalled(best) | search.is_settled() | search.is_overdue() & (not rule.overfits)
    # A better fit can show what the noise hid, so the proposals start again once that has halved, and once
    # the steps first come to rest.
    again = search.in_trial | (search.levels.noise < search.best_noise / 2) | at_rest & ~search.rested
    proposal = jnp.where(again, Proposal.GROW, search.proposal)

    # 1. A trial that is still behind has lost, unless it is a rebuild or promises more.
    behind = search.in_trial & ~(rule.lead(search, best)[0] > 0)
    promising = (
        behind
        & (search.proposal == Proposal.GROW)
        & has_room(work.point, work.point.bound)
        & _is_promising(search, best)
    )
    lost = behind & ~search.is_rebuilding() & ~promising
    # One that the new levels put ahead must become the best point before the next one starts.
    won = search.in_trial & ~behind

    # 2. Cut what is cheap. Cut to rank 0 only if the objective does not rise, or at step 1, since a start
    # may lie mostly on unobserved entries.
    def is_cheap(lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        return rule.is_cheap(search, lower, higher, cost) & (lower.all() | (cost <= 0) | (work.steps == 1))

    kept, weaker, cost = pruned(model, work.value, is_cheap)
    prune = ~lost & ~promising & (kept < work.rank).any()

    # 3. Grow if that promises more than the next step does, and else on trial once the steps are at rest.
    limit = jnp.where(behind & search.is_rebuilding(), best.rank, work.point.bound)
    undecided = ~(lost | won | prune)
    look = undecided & (proposal == Proposal.GROW) & has_room(work.point, limit) & ~_is_exact(search, best)
    growth = search.growth(f, fibres, limit, look & (at_rest | (work.steps > 1)))
    needed = jnp.maximum(
        rule.price(search, work.rank, jnp.minimum(work.rank + 1, work.point.bound)), search.outlook
    )
    regrows = search.is_rebuilding() & (at_rest | search.is_overdue())
    rise = look & ((growth.gain > needed) | at_rest & ~behind | promising | regrows)

    # 4. With nothing to add, and no quick progress, try cuts that only a refit can judge.
    crawling = search.is_overdue() & (search.gain <= search.levels.remaining)
    idle = undecided & ~rise & (at_rest | crawling)
    lost, may_cut = lost | behind & idle, idle & ~behind & rule.overfits
    # A wrong component can drift into hiding later, so look again whenever the steps have doubled.
    inspect = may_cut & ((proposal <= Proposal.REBUILD) | (work.steps >= 2 * search.inspected))
    visible = jax.lax.cond(
        inspect,
        lambda: identified_rank(model, work.value, search.levels.curvature),
        lambda: work.rank,
    )
    rebuild = (visible < work.rank).any()
    # The more data there are for each parameter, the less of a cut's cost a refit can win back. A trial
    # settles the matter, so half of the remaining cost is enough to try.
    in_doubt = rule.is_cheap(search, weaker, work.rank, cost * (1 - _REFIT * search.levels.fitted) / 2)
    drop = may_cut & ~rebuild & (proposal <= Proposal.DROP_WEAKEST) & weaker.all() & in_doubt

    def move() -> State:
        x, lower = work.tensor, jnp.where(prune, kept, jnp.where(rebuild, visible, weaker))
        point = jax.lax.cond(
            rise, lambda: growth.point, lambda: canonical(x.replace(core=restrict(x.core, lower)))
        )
        return search.moved(f, *select(lost, (best.point, best.others), (point, work.others)))

    changed = lost | prune | rise | rebuild | drop
    work = jax.lax.cond(changed, move, lambda: work)
    following = jnp.select(
        [lost, behind, rebuild, drop, idle],
        [
            search.proposal + 1,
            search.proposal,
            *map(jnp.int32, (Proposal.REBUILD, Proposal.DROP_WEAKEST, Proposal.NONE)),
        ],
        proposal,
    )
    noise = jnp.where(_is_exact(search, best), 0, search.levels.noise)
    begins = ~behind & (proposal == Proposal.GROW)
    return search.replace(
        work=work,
        rank=jnp.where(rise, growth.rank, work.rank),
        since=jnp.where(changed | search.is_overdue(), 0, search.since),
        in_trial=~lost & (behind | rise | rebuild | drop),
        inspected=jnp.where(inspect, work.steps, search.inspected),
        proposal=following.astype(jnp.int32),
        best_noise=jnp.where(begins, noise, search.best_noise),
        rested=jnp.where(begins, at_rest, search.rested),
    )


def _is_promising(search: Search, best: State) -> jax.Array:
    """Whether a growth that does not pay yet should grow on.

    In a small tensor the rest of the truth looks like noise. Unlike noise, it falls with each component.
    """
    work, levels = search.work, search.levels
    much_left = levels.remaining > _MUCH * levels.curvature * work.point.norm() ** 2 / 2
    added = (work.rank - best.rank).max().astype(levels.noise.dtype)
    return much_left & (added > 0) & (levels.noise < search.best_noise * _FALL**added)


def _is_exact(search: Search, best: State) -> jax.Array:
    """Whether what is left at any rank is below a tolerance, or below rounding."""
    levels = search.levels
    small_error = ~search.in_trial & (best.stalled == Status.SMALL_ERROR)
    small_gradient = levels.variance * size_of(best.tensor) <= best.gradient_tol**2
    return small_error | small_gradient | (levels.remaining <= levels.rounding)


def judged(rule: Rule, search: Search, best: State) -> Search:
    """The search after a step. A trial that is ahead has won. One that cannot catch up is due for review."""
    lead, progress = rule.lead(search, best)
    won = search.in_trial & (lead > 0)
    hopeless = search.in_trial & ~search.is_rebuilding() & ~(lead + 10 * progress > 0)
    return search.replace(
        in_trial=search.in_trial & ~won,
        proposal=jnp.where(won, Proposal.GROW, search.proposal).astype(jnp.int32),
        since=jnp.where(hopeless, search.inner_steps, search.since),
    )
