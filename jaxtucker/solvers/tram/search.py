"""What TRAM remembers."""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels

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


class Search(Pytree):
    """The search for the rank.

    Attributes:
        trial: The state of the inner solver. It is at the best point unless it `is_behind`.
        is_behind: Whether the trial has yet to beat the best point.
        proposal: The `Proposal` that is on trial, or else the next one.
        goes_on: False once the steps have stalled and there is nothing left to propose.
        levels: Those at the last review of the rank.
        gain: What the last step gained. It is infinite before the first.
        outlook: The predicted gain of the next one, from how far the gradient has fallen.
        since: Steps since the last review.
        inspected: The step at which hidden components were last looked for.
        best_noise: The level of noise when the proposals began, or 0 if the fit was exact.
        rested: Whether the steps were at rest then.
        loss: The validation loss of the trial, or `None`.
        best_loss: That of the best point.
        inner_steps: The solver's.
        sweeps: The solver's.
    """

    trial: State
    is_behind: jax.Array
    proposal: jax.Array
    goes_on: jax.Array
    levels: Levels
    gain: jax.Array
    outlook: jax.Array
    since: jax.Array
    inspected: jax.Array
    best_noise: jax.Array
    rested: jax.Array
    loss: Any
    best_loss: Any
    inner_steps: jax.Array
    sweeps: jax.Array

    @staticmethod
    @stage
    def of(first: State, loss: Any, inner_steps: Any, sweeps: Any) -> "Search":
        """The search at the start, where a review is due."""
        zero, no, unknown = jnp.zeros_like(first.value), jnp.array(False), jnp.full_like(first.value, jnp.inf)
        inner_steps, sweeps = (jnp.minimum(n, 2**30).astype(jnp.int32) for n in (inner_steps, sweeps))
        return Search(
            trial=first,
            is_behind=no,
            proposal=jnp.int32(Proposal.GROW),
            goes_on=~no,
            levels=Levels(zero, zero, zero, zero, zero, zero),
            gain=unknown,
            outlook=unknown,
            since=inner_steps,
            inspected=jnp.int32(0),
            best_noise=zero,
            rested=no,
            loss=loss,
            best_loss=None if loss is None else jnp.fmin(loss, unknown),
            inner_steps=inner_steps,
            sweeps=sweeps,
        )

    def is_first(self) -> jax.Array:
        """Whether no step has been taken yet."""
        return jnp.isinf(self.gain)

    def is_overdue(self) -> jax.Array:
        """Whether the most steps between two reviews have been taken."""
        return self.since >= self.inner_steps

    def is_settled(self) -> jax.Array:
        """Whether the next step would gain far less than a new component could by fitting noise."""
        return self.outlook <= _SETTLED * self.levels.noise * sum(self.trial.tensor.shape)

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
        return self.is_behind & (self.proposal == Proposal.REBUILD)

    @stage
    def is_due(self, best: State) -> jax.Array:
        """Whether it is time to review the rank."""
        is_wanted = self.is_rebuilding() | ~self.is_behind & (self.proposal != Proposal.NONE)
        is_late = self.is_overdue() & (self.is_behind | ~self.is_quick())
        return is_late | self.is_stalled(best) | is_wanted & (self.is_settled() | self.is_slow())
