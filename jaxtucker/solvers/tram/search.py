"""What TRAM remembers."""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels
from jaxtucker.solvers.tram.slices import Lone

# The shares that `is_settled` and `is_slow` mean by "far less" and "little".
_SETTLED, _SLOW = 0.2, 0.01


class Proposal(enum.IntEnum):
    """The changes of rank that are tried, in this order. After one that wins, the list starts again.

    `REBUILD` cuts from the first hidden component on, and grows again.
    """

    GROW = 0
    REBUILD = 1
    DROP_WEAKEST = 2
    NONE = 3


class Outliers(Pytree):
    """What is known about the outliers in one tensor of the trial.

    Attributes:
        lone: What stands on single slices.
        gain: What the trial gains by that, if only outliers pay for it, or else 0.
        data: The number of data on which the loss is linear far away. It is 0 until they have been counted.
    """

    lone: Lone
    gain: jax.Array
    data: jax.Array


class Agenda(Pytree):
    """Where the search stands for one of the tensors.

    Attributes:
        proposal: The `Proposal` that is on trial, or else the next one.
        levels: Those at the last review of the rank.
        since: Steps since that review.
        is_first: Whether there has been none yet.
        inspected: The step at which hidden components were last looked for.
        best_noise: The level of noise when the proposals began, or 0 if the fit was exact.
        was_done: Whether the steps were done then.
        reluctance: The factor by which a cut's cost is raised, since cuts and growths have undone each other.
        is_tested: Whether the last trial lost, though it gained more than rounding.
        outliers: What is known about them.
        markup: The factor by which components that only outliers pay for have raised the price of all.
        has_ended: Whether the last review left nothing to propose.
        objection: Why the result would then be no success, or `Status.RUNNING`.
    """

    proposal: jax.Array
    levels: Levels
    since: jax.Array
    is_first: jax.Array
    inspected: jax.Array
    best_noise: jax.Array
    was_done: jax.Array
    reluctance: jax.Array
    is_tested: jax.Array
    outliers: Outliers
    markup: jax.Array
    has_ended: jax.Array
    objection: jax.Array


class Search(Pytree):
    """The search for the ranks. The tensors take turns, and a trial changes the rank of one of them.

    Attributes:
        trial: The state of the inner solver. It is at the best point unless it `is_behind`.
        is_behind: Whether the trial has yet to beat the best point.
        agendas: One for each tensor.
        turn: The number of the tensor whose rank may change now.
        goes_on: False once the steps have stalled and there is nothing left to propose.
        gain: What the last step gained. It is infinite before the first.
        outlook: The predicted gain of the next one, from how far the gradient has fallen.
        loss: The validation loss of the trial, or 0 without one.
        best_loss: That of the best point.
        criterion: A number that tells which score the search has gone by.
        inner_steps: The solver's.
        sweeps: The solver's.
        number: That of the tensor which the properties and methods below are about.
    """

    trial: State
    is_behind: jax.Array
    agendas: tuple[Agenda, ...]
    turn: jax.Array
    goes_on: jax.Array
    gain: jax.Array
    outlook: jax.Array
    loss: jax.Array
    best_loss: jax.Array
    criterion: jax.Array
    inner_steps: jax.Array
    sweeps: jax.Array
    number: int = static(default=0)

    @staticmethod
    @stage
    def of(first: State, loss: Any, criterion: Any, inner_steps: Any, sweeps: Any) -> "Search":
        """The search at the start, where a review is due."""
        zero, no, unknown = jnp.zeros_like(first.value), jnp.array(False), jnp.full_like(first.value, jnp.inf)
        inner_steps, sweeps = (jnp.minimum(n, 2**30).astype(jnp.int32) for n in (inner_steps, sweeps))
        agendas = (
            Agenda(
                proposal=jnp.int32(Proposal.GROW),
                levels=Levels.unknown(zero),
                since=inner_steps,
                is_first=~no,
                inspected=jnp.int32(0),
                best_noise=zero,
                was_done=no,
                reluctance=zero + 1,
                is_tested=no,
                outliers=Outliers(Lone.nothing(point), zero, zero),
                markup=zero + 1,
                has_ended=no,
                objection=code(Status.RUNNING),
            )
            for point in first._points
        )
        return Search(
            trial=first,
            is_behind=no,
            agendas=tuple(agendas),
            turn=jnp.int32(0),
            goes_on=~no,
            gain=unknown,
            outlook=unknown,
            loss=loss,
            best_loss=jnp.fmin(loss, unknown),
            criterion=jnp.asarray(criterion, zero.dtype),
            inner_steps=inner_steps,
            sweeps=sweeps,
        )

    def each(self) -> list["Search"]:
        """The search as each of the tensors sees it."""
        return [self.replace(number=number) for number in range(len(self.agendas))]

    @property
    def agenda(self) -> Agenda:
        return self.agendas[self.number]

    @property
    def levels(self) -> Levels:
        return self.agenda.levels

    @property
    def place(self) -> int:
        """The tensor's place among the unknowns."""
        return self.trial.space._places[self.number]

    @property
    def point(self) -> Point:
        """The tensor in the trial."""
        return self.point_in(self.trial)

    def point_in(self, state: State) -> Point:
        """The tensor in another state."""
        return state._points[self.number]

    def noted(self, **changes: Any) -> "Search":
        """The search with some fields of the tensor's agenda changed."""
        agendas = (a.replace(**changes) if i == self.number else a for i, a in enumerate(self.agendas))
        return self.replace(agendas=tuple(agendas))

    def is_resolved(self, change: jax.Array) -> jax.Array:
        """Whether a change of the objective is large enough to be read through its rounding."""
        return change > 2 * self.levels.rounding

    def is_overdue(self) -> jax.Array:
        """Whether the most steps between two reviews have been taken."""
        return self.agenda.since >= self.inner_steps

    def is_settled(self) -> jax.Array:
        """Whether the next step would gain far less than a new component could by fitting noise."""
        return self.outlook <= _SETTLED * self.levels.noise * sum(self.point.tensor.shape)

    def is_slow(self) -> jax.Array:
        """Whether the next step would gain little of what a higher rank might."""
        return (self.outlook <= _SLOW * self.levels.remaining) & (self.levels.curvature > 0)

    def is_gaining(self) -> jax.Array:
        """Whether the last step gained more than that."""
        return self.gain > _SLOW * self.levels.remaining

    def is_quick(self) -> jax.Array:
        """Whether the last step cut the gradient tenfold."""
        return self.outlook < self.gain / 100

    def is_crawling(self) -> jax.Array:
        """Whether the steps since the last review have not come to halve what is left to gain.

        `remaining` misses what lies in flat directions, but there the gains do not halve either.
        """
        return self.is_overdue() & ((self.gain <= self.levels.remaining) | (self.outlook > self.gain / 2))

    def is_stalled(self, best: State) -> jax.Array:
        """Whether the steps cannot move, or have met a stopping rule, which sees only the `best` point."""
        return (self.trial.status != Status.RUNNING) | ~self.is_behind & (best.stalled != Status.RUNNING)

    def is_rebuilding(self) -> jax.Array:
        """Whether the trial is one that may grow again."""
        return self.is_behind & (self.agenda.proposal == Proposal.REBUILD)

    @stage
    def is_due(self, best: State) -> jax.Array:
        """Whether it is time to review the rank."""
        is_wanted = self.is_rebuilding() | ~self.is_behind & (self.agenda.proposal != Proposal.NONE)
        is_late = self.is_overdue() & (self.is_behind | ~self.is_quick())
        is_late |= self.agenda.outliers.gain > 0
        is_due = is_late | self.is_stalled(best) | is_wanted & (self.is_settled() | self.is_slow())
        return is_due & (self.turn == self.number) & self.goes_on
