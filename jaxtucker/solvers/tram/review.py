"""When our TRAM changes the rank.

A change with clear evidence is made at once. A doubtful one becomes a *trial*: the search goes on
from the changed point, while the iterate stays where it was until the trial has proved better.
"""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, select
from jaxtucker.geometry.point import canonical, draw_spare, make_possible, restrict
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.objectives.base import Objective, evaluate
from jaxtucker.solvers.base import State
from jaxtucker.solvers.rcg import restarted
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.tram.evidence import pulling_edge, rank_new_directions, weigh_cuts

NO_TRIAL, CUT_TRIAL, GROWTH_TRIAL = 0, 1, 2
# Between two reviews ‖∇f‖ falls by at least this factor when the search is doing well,
_FAST = 0.5
# and changes by less than this fraction when it has settled.
_SETTLED = 0.03
# A trial lasts so many reviews at most.
_PATIENCE = 4
# A cut is worth a trial if it raises ‖∇f‖ by less than this factor.
_RECOVERABLE = 5.0
# What was tried or undone is tried again only after ‖∇f‖ has fallen by this factor.
_PROGRESS = 0.9


class Ledger(Pytree):
    """What TRAM remembers.

    Attributes:
        work: The state that is searched from. Outside a trial it is the iterate.
        step: The inverse of the curvature along the last direction.
        since: Steps since the last review.
        residual: ‖∇f‖ at the last review.
        trial: Which kind of trial is running.
        age: Reviews since it began.
        goal: The value at which a cut's trial has succeeded.
        tried: ‖∇f‖ at the last growth, at the last trial of a cut, and at that of a growth.
        undone: Whether a cut has followed the last growth.
    """

    work: State
    step: jax.Array
    since: jax.Array
    residual: jax.Array
    trial: jax.Array
    age: jax.Array
    goal: jax.Array
    tried: jax.Array
    undone: jax.Array


def review(f: Objective, state: State, significance: float, sweeps: int) -> tuple[Ledger, jax.Array]:
    """Decide on the rank. Returns the ledger, with any cut made, and the rank for the next step."""
    ledger: Ledger = state.memory
    work, eps = ledger.work, jnp.finfo(state.value.dtype).eps
    cuts = weigh_cuts(f, work, significance, ledger.residual, ledger.step)
    residual, in_trial = cuts.residual[0], ledger.trial != NO_TRIAL
    stalled = jnp.where(in_trial, work.status, state.stalled) != Status.RUNNING
    slow = stalled | (residual > _FAST * ledger.residual)
    settled = stalled | (jnp.abs(residual - ledger.residual) < _SETTLED * residual)
    settled |= in_trial & (ledger.age >= _PATIENCE)
    rounding = 4 * eps * jnp.abs(work.value) + (16 * eps * work.point.norm()) ** 2 / ledger.step

    # Cut what costs nothing, and once the search has settled, what is only fitted noise.
    smaller = (cuts.rank < work.rank).any(axis=1)
    allowance = jnp.where(settled, cuts.price, 0) + rounding
    profit = jnp.where(smaller & jnp.isfinite(cuts.loss), allowance - cuts.loss, -jnp.inf)
    choice = jnp.argmax(profit)
    cut = profit[choice] >= 0

    # A cut's trial succeeds in `TRAM._advance`. One of a growth succeeds if the growth outlasts the cuts.
    growing = ledger.trial == GROWTH_TRIAL
    grown = (jnp.where(cut, cuts.rank[choice], work.rank) > state.rank).any()
    proven = (residual < _FAST * ledger.tried[GROWTH_TRIAL]) & (cut | (ledger.age >= _PATIENCE - 1))
    won = growing & grown & (proven | settled & ~cut & (work.value < state.value))
    lost = in_trial & ~won & jnp.where(growing, ~grown | settled & ~cut, settled)
    cut &= ~lost

    hopeful = smaller & (cuts.residual < _RECOVERABLE * residual) & jnp.isfinite(cuts.loss)
    idle = slow & ~in_trial & ~cut
    fresh = residual < _PROGRESS * ledger.tried
    room = (make_possible(jnp.minimum(work.rank + 1, work.point.bound)) > work.rank).any()
    may_grow = fresh[NO_TRIAL] | ~ledger.undone
    look = idle & room & (state.stalled != Status.SMALL_ERROR) & (may_grow | settled & fresh[GROWTH_TRIAL])

    # Both a cut and a look for new directions need the gradient anew.
    def reassess(rank: jax.Array, rounds: jax.Array) -> tuple[State, list[jax.Array]]:
        point = canonical(work.tensor.replace(core=restrict(work.tensor.core, rank)))
        point = draw_spare(point, state.step_key)
        point, descent = follow_gradient(point, lambda x: evaluate(f, x)[1], rounds, ledger.step)
        point, descent, pulls = rank_new_directions(point, descent)
        return work.replace(point=point, descent=descent), pulls

    deepest = jnp.argmin(jnp.where(hopeful, cuts.rank.sum(axis=1), jnp.iinfo(jnp.int32).max))
    try_cut = (
        idle
        & hopeful.any()
        & fresh[CUT_TRIAL]
        & ~(look & settled)
        & (settled | (cuts.loss[deepest] > cuts.price[deepest]))
    )
    look &= ~try_cut
    choice = jnp.where(cut, choice, jnp.where(try_cut, deepest, 0))
    no_pulls = [jnp.zeros_like(s) for s in work.point.singular_values]
    moved, pulls = jax.lax.cond(
        cut | try_cut | look,
        reassess,
        lambda *_: (work, no_pulls),
        cuts.rank[choice],
        jnp.where(look, sweeps, 0),
    )
    moved = moved.replace(value=work.value + cuts.loss[choice])

    # Grow where the pull is above noise, above what is left to do at this rank, and above rounding.
    least = jnp.maximum(project(moved.point, moved.descent, moved.rank).norm() / 2, state.gradient_tol)
    least = jnp.maximum(least, jnp.sqrt(2 * rounding / ledger.step))

    def raised(floor: jax.Array) -> jax.Array:
        counts = jnp.stack([jnp.sum(pull > floor, dtype=jnp.int32) for pull in pulls])
        return jnp.maximum(make_possible(moved.rank + counts), moved.rank)

    clear = raised(jnp.maximum(least, pulling_edge(moved.point, significance) * residual))
    doubtful = make_possible(jnp.minimum(raised(least), 2 * moved.rank + 1))
    grow = look & may_grow & (clear > moved.rank).any()
    try_growth = look & ~grow & settled & fresh[GROWTH_TRIAL] & (doubtful > moved.rank).any()

    changed = cut | try_cut | grow | try_growth
    work = select(
        lost,
        work.replace(point=state.point, value=state.value, descent=state.descent),
        select(changed, moved, work),
    )
    trial = jnp.where(
        try_cut, CUT_TRIAL, jnp.where(try_growth, GROWTH_TRIAL, jnp.where(won | lost, NO_TRIAL, ledger.trial))
    )
    ledger = ledger.replace(
        work=select(changed | lost, restarted(work), work).replace(may_stop=stalled & ~changed & ~in_trial),
        since=jnp.int32(0),
        residual=jnp.where(lost, ledger.tried[ledger.trial], cuts.residual[choice]),
        trial=trial.astype(jnp.int32),
        age=jnp.where(in_trial, ledger.age + 1, 1),
        goal=jnp.where(try_cut, state.value + allowance[choice], ledger.goal),
        tried=jnp.where(jnp.stack([grow, try_cut, try_growth]), residual, ledger.tried),
        undone=~grow & (ledger.undone | (cut | try_cut) & ~in_trial),
    )
    return ledger, jnp.where(grow, clear, jnp.where(try_growth, doubtful, work.rank))
