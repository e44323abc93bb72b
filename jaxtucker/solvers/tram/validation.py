"""The rank by held-out data: grow whenever the steps have settled, and keep the point with the best score."""

import jax
import jax.numpy as jnp

from jaxtucker.driver.status import Status
from jaxtucker.geometry.point import canonical, restrict
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.probes import fibres_of
from jaxtucker.solvers.base import State
from jaxtucker.solvers.tram.cuts import pruned
from jaxtucker.solvers.tram.growth import has_room
from jaxtucker.solvers.tram.rules import Significance
from jaxtucker.solvers.tram.search import Search

# The search ends after this many growths without a better score.
_PATIENCE = 3


def grown(f: Objective, search: Search) -> tuple[Search, jax.Array]:
    """The search after a review, if one is due, and whether it has ended."""
    stuck = search.work.status != Status.RUNNING

    def review() -> tuple[Search, jax.Array]:
        work, model = search.work, search.work._model(f)
        fibres = fibres_of(model)
        new = search.replace(levels=search.levels.glanced(work.point, fibres).surveyed(model, work.value))
        # As without held-out data, a start that gains no more than noise is dropped.
        rule, first = Significance(1.0), work.steps == 1
        kept = pruned(model, work.value, lambda *cut: first & rule.is_cheap(new, *cut))[0]
        cut, at_rest = (kept < work.rank).any(), stuck | new.is_settled()
        more = (
            has_room(work.point, work.point.bound)
            & (search.proposal < _PATIENCE)
            & (new.levels.remaining > new.levels.rounding)
        )
        growth = new.growth(f, fibres, work.point.bound, more & ~first)
        rise = more & ~first & (at_rest | (growth.gain > new.outlook))

        def move() -> State:
            lower = work.tensor.replace(core=restrict(work.tensor.core, kept))
            return new.moved(
                f, jax.lax.cond(rise, lambda: growth.point, lambda: canonical(lower)), work.others
            )

        work = jax.lax.cond(cut | rise, move, lambda: work)
        rank, misses = jnp.where(rise, growth.rank, work.rank), search.proposal + rise.astype(jnp.int32)
        # A fit that never settles, as when it separates the data, ends once its steps stop raising the score.
        ended = ~more & ~first & (at_rest | search.is_overdue() & search.in_trial)
        return new.replace(work=work, rank=rank, since=jnp.int32(0), proposal=misses), ended

    due = stuck | search.is_overdue() | search.is_settled()
    return jax.lax.cond(due, review, lambda: (search, jnp.array(False)))


def scored(search: Search, score: jax.Array) -> Search:
    """The search after a step to this validation loss. `in_trial` means that it is not the best."""
    better = score < search.score
    return search.replace(
        score=jnp.where(better, score, search.score),
        in_trial=~better,
        proposal=jnp.where(better, 0, search.proposal),
    )
