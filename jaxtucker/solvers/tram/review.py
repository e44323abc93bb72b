"""When our TRAM changes the rank.

A change with clear evidence is made at once. A doubtful one becomes a *trial*: the search goes on
from the changed point, while the iterate stays where it was until the trial has proved better.
A trial of a cut may grow again, which rebuilds an iterate that spurious components have trapped.
"""

from typing import NamedTuple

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
from jaxtucker.solvers.tram import evidence

NO_TRIAL, CUT_TRIAL, GROWTH_TRIAL = 0, 1, 2
# Between two reviews ‖∇f‖ falls by at least this factor when the search is doing well,
_FAST = 0.5
# and changes by less than this fraction when it has settled.
_SETTLED = 0.03
# Growth waits while it still falls by this factor.
_SLOW = 0.7
# A trial is decided after so many reviews without growth.
_PATIENCE = 4
# At the very end, a cut is tried only if it raises ‖∇f‖ by less than this factor.
_RECOVERABLE = 5.0
# Growth that was undone or rejected waits until ‖∇f‖ has fallen by this factor; a rejected cut by this.
_RETRY_GROWTH, _RETRY_CUT = 0.9, 0.01
# Directions with less than this fraction of the strongest pull wait for a later review.
_PEERS = 0.5


class Ledger(Pytree):
    """What TRAM remembers.

    Attributes:
        work: The state that is searched from. Outside a trial it is the iterate.
        step: The inverse of the curvature along the last direction.
        since: Steps since the last review.
        residual: ‖∇f‖ at the last review.
        trial: Which kind of trial is running.
        age: Reviews since it began, or last grew.
        tried: ‖∇f‖ at the last growth, at the last trial of a cut, and at that of a growth.
        undone: Whether a cut has followed the last growth.
        looked: Whether the last review found no clear growth.
    """

    work: State
    step: jax.Array
    since: jax.Array
    residual: jax.Array
    trial: jax.Array
    age: jax.Array
    tried: jax.Array
    undone: jax.Array
    looked: jax.Array

    def rounding(self) -> jax.Array:
        """The change of the objective that rounding alone can cause."""
        eps = jnp.finfo(self.step.dtype).eps
        return 4 * eps * jnp.abs(self.work.value) + (16 * eps * self.work.point.norm()) ** 2 / self.step

    def beats(self, iterate: State, significance: float) -> jax.Array:
        """Whether the trial is better than `iterate`, once each has paid for its parameters."""
        costs = [evidence.parameter_cost(iterate.point, s.rank, significance) for s in (iterate, self.work)]
        saved = (costs[0] - costs[1]) * self.tried[self.trial] ** 2 * self.step
        return self.work.value <= iterate.value + saved + self.rounding()


def is_stalled(state: State) -> jax.Array:
    """Whether the search, in a trial or not, has met a stopping rule."""
    ledger = state.memory
    return jnp.where(ledger.trial == NO_TRIAL, state.stalled, ledger.work.status) != Status.RUNNING


class _Growth(NamedTuple):
    work: State
    clear: jax.Array
    doubtful: jax.Array


def review(f: Objective, state: State, significance: float, sweeps: int) -> tuple[Ledger, jax.Array]:
    """Decide on the rank. Returns the ledger, with any cut made, and the rank for the next step."""
    ledger: Ledger = state.memory
    work, stalled = ledger.work, is_stalled(state)
    in_trial, growing = ledger.trial != NO_TRIAL, ledger.trial == GROWTH_TRIAL
    energy = f.gradient_energy(work.tensor)
    cuts = evidence.weigh_cuts(f, work.point, energy, significance, ledger.step)
    residual = cuts.residual[0]
    slow = stalled | (residual > _FAST * ledger.residual)
    settled = stalled | (jnp.abs(residual - ledger.residual) < _SETTLED * residual)
    settled |= in_trial & slow & (ledger.age >= _PATIENCE)

    # Cut what costs nothing, and once the search has settled, what is only fitted noise.
    smaller = (cuts.rank < work.rank[None, :]).any(axis=1) & jnp.isfinite(cuts.loss)
    profit = jnp.where(smaller, jnp.where(settled, cuts.price, 0) + ledger.rounding() - cuts.loss, -jnp.inf)
    cut = profit.max() >= 0

    # If that gives nothing and the search is slow, look for growth, and after that try a deep cut.
    idle = slow & ~cut & ~growing
    room = (make_possible(jnp.minimum(work.rank + 1, work.point.bound)) > work.rank).any()
    may_grow = ~ledger.undone & (settled | (residual > _SLOW * ledger.residual)) | settled & (
        residual < _RETRY_GROWTH * ledger.tried[NO_TRIAL]
    )
    may_try = settled & ~in_trial & (residual < _RETRY_GROWTH * ledger.tried[GROWTH_TRIAL])
    look = idle & room & (may_grow | may_try) & (in_trial | (state.stalled != Status.SMALL_ERROR))
    choice = jnp.where(stalled, evidence.WIDEST_GAP, evidence.DEEP)
    try_cut = idle & ~in_trial & smaller[choice] & (residual < _RETRY_CUT * ledger.tried[CUT_TRIAL])
    try_cut &= (~stalled | (cuts.residual[choice] < _RECOVERABLE * residual)) & (
        ~look | ledger.looked & ~may_try
    )
    look &= ~try_cut
    choice = jnp.where(cut, profit.argmax(), jnp.where(try_cut, choice, 0))

    moved, clear, doubtful = jax.lax.cond(
        cut | try_cut | look,
        lambda: _reassess(
            f, state, cuts.rank[choice], jnp.where(look, sweeps, 0), significance * residual, energy
        ),
        lambda: _Growth(work, work.rank, work.rank),
    )
    grow = look & may_grow & (clear > moved.rank).any()
    try_growth = look & may_try & ~grow & (doubtful > moved.rank).any()

    # A trial is won when it has left the iterate far behind, or has come to rest at a better point.
    grown = (moved.rank > state.rank).any()
    ahead = (residual < _FAST * ledger.tried[ledger.trial]) & (~slow | cut & growing)
    won = in_trial & (grown | ~growing) & (ahead | settled & ~cut & ~grow) & ledger.beats(state, significance)
    lost = in_trial & ~won & (settled & ~cut & ~grow | growing & ~grown)

    changed = cut | try_cut | grow | try_growth | lost
    moved = moved.replace(value=work.value + cuts.loss[choice])
    moved = select(lost, work.replace(point=state.point, value=state.value, descent=state.descent), moved)
    trial = (
        jnp.where(won | lost, NO_TRIAL, ledger.trial)
        + jnp.where(try_cut, CUT_TRIAL, 0)
        + jnp.where(try_growth, GROWTH_TRIAL, 0)
    )
    tried = jnp.where(jnp.stack([grow, try_cut, try_growth]), residual, ledger.tried)
    # A cut is worth another trial once the iterate has another rank.
    again = won & (moved.rank != state.rank).any() | grow & ~in_trial
    ledger = Ledger(
        work=select(changed, restarted(moved), work).replace(may_stop=stalled & ~changed & ~in_trial),
        step=ledger.step,
        since=jnp.int32(0),
        residual=jnp.where(lost, ledger.tried[ledger.trial], cuts.residual[choice]),
        trial=trial.astype(jnp.int32),
        age=jnp.where(in_trial & ~grow, ledger.age + 1, 1),
        tried=jnp.where(again, tried.at[CUT_TRIAL].set(jnp.inf), tried),
        undone=~grow & ~try_cut & (ledger.undone | cut | lost),
        looked=look & ~grow | lost,
    )
    return ledger, jnp.where(grow, clear, jnp.where(try_growth, doubtful, ledger.work.rank))


def _reassess(
    f: Objective, state: State, rank: jax.Array, sweeps: jax.Array, noise: jax.Array, energy: list[jax.Array]
) -> _Growth:
    """Cut to `rank`, take the gradient there, and find the ranks that it asks for."""
    ledger: Ledger = state.memory
    x = ledger.work.tensor
    point = draw_spare(canonical(x.replace(core=restrict(x.core, rank))), state.step_key)
    point, descent = follow_gradient(point, lambda y: evaluate(f, y)[1], sweeps, ledger.step)
    point, descent, pulls = evidence.rank_new_directions(point, descent)

    def raised(floors: list[jax.Array]) -> jax.Array:
        counts = jnp.stack(
            [jnp.sum(p > floor, dtype=jnp.int32) for p, floor in zip(pulls, floors, strict=True)]
        )
        return jnp.maximum(make_possible(point.rank + counts), point.rank)

    # A pull must be above what is left to do at this rank, the tolerance, rounding, and weak peers.
    floors = [project(point, descent, point.rank).norm() / 2, state.gradient_tol]
    floors += [jnp.sqrt(2 * ledger.rounding() / ledger.step), _PEERS * jnp.concatenate(pulls).max()]
    least = jnp.stack(floors).max()
    clear = raised([jnp.maximum(least, noise * edge) for edge in evidence.pulling_edges(point, energy)])
    doubtful = make_possible(
        jnp.minimum(raised([least] * x.ndim), point.rank + jnp.maximum(2, point.rank // 3))
    )
    return _Growth(ledger.work.replace(point=point, descent=descent), clear, doubtful)
