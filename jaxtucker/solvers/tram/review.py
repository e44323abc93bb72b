"""When our TRAM changes the rank.

A change with clear evidence is made at once. A doubtful one becomes a *trial*: the search goes on
from the changed point, and returns to the incumbent unless the trial proves better.
A trial of a cut may grow again, which rebuilds an iterate that spurious components have trapped.
Whenever a trial's point has the lower value, the state shows that one, in case the solve is cut off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, select
from jaxtucker.geometry.point import Point, canonical, draw_spare, make_possible, restrict
from jaxtucker.geometry.projection import project
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.solvers.rcg import restarted
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.tram import evidence
from jaxtucker.solvers.tram.directions import new_directions, rank_new_directions
from jaxtucker.tensor.tucker import TuckerTensor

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
# Pulls within this factor may belong to one component.
_ALIKE = 0.9
# A training error that leaves a tenth of the data's energy unexplained.
_MUCH = 0.1**0.5


class Iterate(Pytree):
    """The fields of a `State` that belong to its point."""

    point: Point
    value: jax.Array
    descent: TuckerTensor

    @classmethod
    def of(cls, state: State) -> "Iterate":
        return cls(state.point, state.value, state.descent)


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
        incumbent: What a trial began from, and has to beat.
        searching: Whether the rank is still in doubt, and the fading ridge is on.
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
    incumbent: Iterate
    searching: jax.Array

    def rounding(self) -> jax.Array:
        """The change of the objective that rounding alone can cause."""
        eps = jnp.finfo(self.step.dtype).eps
        return 4 * eps * jnp.abs(self.work.value) + (16 * eps * self.work.point.norm()) ** 2 / self.step

    def beats(self, significance: float) -> jax.Array:
        """Whether the trial is better than the incumbent, once each has paid for its parameters."""
        iterate = self.incumbent
        costs = [
            evidence.parameter_cost(iterate.point, s.point.rank, significance) for s in (iterate, self.work)
        ]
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
    incumbent = select(in_trial, ledger.incumbent, Iterate.of(work))
    energy = f.gradient_energy(work.tensor)
    cuts = evidence.weigh_cuts(f, work.point, energy, significance, ledger.step)
    residual = cuts.residual[0]
    slow = stalled | (residual > _FAST * ledger.residual)
    settled = stalled | (jnp.abs(residual - ledger.residual) < _SETTLED * residual)
    settled |= in_trial & slow & (ledger.age >= _PATIENCE)

    # Among few entries, the rest of the truth looks like noise while it is much. Then a growth that pays
    # goes on before any cut.
    room = (make_possible(jnp.minimum(work.rank + 1, work.point.bound)) > work.rank).any()
    climbing = growing & settled & room & ~ledger.undone & ledger.beats(significance)
    climbing &= f._loss is not None and f._loss.error(work.value) > _MUCH
    settled &= ~climbing

    # Cut what costs nothing, and once the search has settled, what is only fitted noise.
    loss = cuts.value - cuts.value[0]
    smaller = (cuts.rank < work.rank[None, :]).any(axis=1) & jnp.isfinite(loss)
    profit = jnp.where(smaller, jnp.where(settled, cuts.price, 0) + ledger.rounding() - loss, -jnp.inf)
    cut = profit.max() >= 0

    # If that gives nothing and the search is slow, look for growth, and after that try a deep cut.
    idle = slow & ~cut & ~growing
    may_grow = ~ledger.undone & (settled | (residual > _SLOW * ledger.residual)) | settled & (
        residual < _RETRY_GROWTH * ledger.tried[NO_TRIAL]
    )
    may_try = settled & ~in_trial & (residual < _RETRY_GROWTH * ledger.tried[GROWTH_TRIAL])
    look = idle & room & (may_grow | may_try) & (in_trial | (state.stalled != Status.SMALL_ERROR))
    choice = jnp.where(stalled, evidence.WIDEST_GAP, evidence.DEEP)
    recoverable = ~stalled | (cuts.residual[choice] < _RECOVERABLE * residual)
    spiky = jnp.concatenate(evidence.spikes(work.point)).any() & (f._loss is not None)
    try_cut = idle & ~in_trial & (residual < _RETRY_CUT * ledger.tried[CUT_TRIAL])
    try_cut &= spiky | smaller[choice] & recoverable & (~look | ledger.looked & ~may_try)
    look = look & ~try_cut | climbing & ~cut
    choice = jnp.where(cut, profit.argmax(), jnp.where(try_cut, choice, 0))

    def reassess() -> _Growth:
        x = work.tensor.replace(core=restrict(work.tensor.core, cuts.rank[choice]))
        if f._loss is not None:
            x = jax.lax.cond(try_cut & spiky, lambda: evidence.without_spikes(work.point), lambda: x)
        return _reassess(f, state, x, jnp.where(look, sweeps, 0), significance * residual, energy)

    moved, clear, doubtful = jax.lax.cond(
        cut | try_cut | look, reassess, lambda: _Growth(work, work.rank, work.rank)
    )
    clear = jnp.where(climbing, jnp.maximum(clear, doubtful), clear)
    grow = look & (may_grow | climbing) & (clear > moved.rank).any()
    try_growth = look & may_try & ~grow & (doubtful > moved.rank).any()

    # A trial is won when it has left the iterate far behind, or has come to rest at a better point.
    grown = (moved.rank > incumbent.point.rank).any()
    ahead = (residual < _FAST * ledger.tried[ledger.trial]) & (~slow | cut & growing)
    won = in_trial & (grown | ~growing) & (ahead | settled & ~cut & ~grow) & ledger.beats(significance)
    lost = in_trial & ~won & (settled & ~cut & ~grow | growing & ~grown)

    changed = cut | try_cut | grow | try_growth | lost
    moved = select(lost, work.replace(**vars(incumbent)), moved)
    trial = (
        jnp.where(won | lost, NO_TRIAL, ledger.trial)
        + jnp.where(try_cut, CUT_TRIAL, 0)
        + jnp.where(try_growth, GROWTH_TRIAL, 0)
    )
    tried = jnp.where(jnp.stack([grow, try_cut, try_growth]), residual, ledger.tried)
    # A cut is worth another trial once the iterate has another rank.
    again = won & (moved.rank != incumbent.point.rank).any() | grow & ~in_trial
    ledger = Ledger(
        work=select(changed, restarted(moved), work).replace(may_stop=stalled & ~changed & ~in_trial),
        step=ledger.step,
        since=jnp.int32(0),
        residual=jnp.where(
            lost, ledger.tried[ledger.trial], jnp.where(try_cut & spiky, jnp.inf, cuts.residual[choice])
        ),
        trial=trial.astype(jnp.int32),
        age=jnp.where(in_trial & ~grow, ledger.age + 1, 1),
        tried=jnp.where(again, tried.at[CUT_TRIAL].set(jnp.inf), tried),
        undone=~grow & ~try_cut & ~try_growth & (ledger.undone | cut | lost),
        looked=look & ~grow | lost,
        incumbent=incumbent,
        searching=changed | in_trial | ledger.searching & ~settled,
    )
    return ledger, jnp.where(grow, clear, jnp.where(try_growth, doubtful, ledger.work.rank))


def _reassess(
    f: Objective, state: State, x: TuckerTensor, sweeps: jax.Array, noise: jax.Array, energy: list[jax.Array]
) -> _Growth:
    """Move to `x`, take the gradient there, and find the ranks that it asks for."""
    ledger: Ledger = state.memory
    point = draw_spare(canonical(x), state.step_key)
    point, value, descent = new_directions(f, point, sweeps, ledger.step)
    point, descent, pulls = rank_new_directions(point, descent)

    def raised(floors: list[jax.Array]) -> jax.Array:
        counts = jnp.stack(
            [jnp.sum(p > floor, dtype=jnp.int32) for p, floor in zip(pulls, floors, strict=True)]
        )
        return jnp.maximum(make_possible(point.rank + counts), point.rank)

    # A pull must be above what is left to do at this rank, the tolerance, rounding, and weak peers.
    floors = [project(point, descent, point.rank)._length() / 2, state.gradient_tol]
    floors += [jnp.sqrt(2 * ledger.rounding() / ledger.step), _PEERS * jnp.concatenate(pulls).max()]
    least = jnp.stack(floors).max()
    # A new component pulls on all its modes alike, so the mode with the least noise speaks for them all.
    edges = evidence.pulling_edges(point, energy)
    passed = [
        jnp.where(p > jnp.maximum(least, noise * e), p, jnp.inf) for p, e in zip(pulls, edges, strict=True)
    ]
    clear = raised([jnp.maximum(least, _ALIKE * jnp.concatenate(passed).min())] * x.ndim)
    doubtful = make_possible(
        jnp.minimum(raised([least] * x.ndim), point.rank + jnp.maximum(2, point.rank // 3))
    )
    return _Growth(ledger.work.replace(point=point, value=value, descent=descent), clear, doubtful)
