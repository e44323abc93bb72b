"""What TRAM remembers."""

import enum

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status
from jaxtucker.geometry.point import Point
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.levels import Levels
from jaxtucker.objectives.probes import Fibres
from jaxtucker.objectives.unknowns import Others
from jaxtucker.solvers.base import State
from jaxtucker.solvers.rcg import restarted
from jaxtucker.solvers.stopping import largest_partial
from jaxtucker.solvers.tram.growth import Growth, grow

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
    """The search for the rank. The solver's state shows the best point, which a trial has to beat.

    Attributes:
        work: The state that steps are taken from. Outside a trial it is at the best point.
        rank: The rank for the next step.
        levels: Estimates at the last review: the variance of the noise, the parameters over the data, and
            what any rank could still gain.
        gain: What the last step gained.
        outlook: The predicted gain of the next one, from how far the gradient has fallen.
        radius: How far the model is trusted.
        since: Steps since the last review.
        in_trial: Whether `work` has a rank that has yet to prove better.
        proposal: The `Proposal` on trial, or the next one. With a validation loss, the growths since its
            best.
        inspected: The step at which hidden components were last looked for.
        best_noise: The level of noise when the proposals began, or 0 if the fit was exact.
        rested: Whether the steps were at rest then.
        score: The best validation loss.
        inner_steps: The solver's.
        sweeps: The solver's.
    """

    work: State
    rank: jax.Array
    levels: Levels
    gain: jax.Array
    outlook: jax.Array
    radius: jax.Array
    since: jax.Array
    in_trial: jax.Array
    proposal: jax.Array
    inspected: jax.Array
    best_noise: jax.Array
    rested: jax.Array
    score: jax.Array
    inner_steps: jax.Array
    sweeps: jax.Array

    def is_overdue(self) -> jax.Array:
        """Whether the most steps between two reviews have been taken."""
        return self.since >= self.inner_steps

    def is_settled(self) -> jax.Array:
        """Whether the next step would gain far less than a new component could by fitting noise."""
        return self.outlook <= _SETTLED * self.levels.noise * sum(self.work.tensor.shape)

    def is_slow(self) -> jax.Array:
        """Whether the next step would gain little of what a higher rank might."""
        return (self.outlook <= _SLOW * self.levels.remaining) & (self.levels.curvature > 0)

    def is_quick(self) -> jax.Array:
        """Whether the last step cut the gradient tenfold."""
        return self.outlook < self.gain / 100

    def is_stalled(self, best: State) -> jax.Array:
        """Whether the steps have met a stopping rule, which sees only the `best` point, or cannot move."""
        return jnp.where(self.in_trial, self.work.status, best.stalled) != Status.RUNNING

    def is_rebuilding(self) -> jax.Array:
        """Whether the trial is one that may grow again."""
        return self.in_trial & (self.proposal == Proposal.REBUILD)

    def growth(self, f: Objective, fibres: Fibres, limit: jax.Array, look: jax.Array) -> Growth:
        """What the model suggests up to the rank `limit`, if it is time to `look`."""
        work = self.work
        seed = jax.random.key_data(work.key).sum(dtype=jnp.uint32) + 1000 * work.steps.astype(jnp.uint32)
        return jax.lax.cond(
            look,
            lambda: grow(work._model(f), fibres, self.levels, limit, self.sweeps, seed),
            lambda: Growth(work.point, work.rank, jnp.zeros_like(work.value)),
        )

    def moved(self, f: Objective, point: Point, others: Others | None) -> State:
        """`work` at another point, unless that is outside the objective's domain, or may be a saddle at 0.

        No step leaves a 0 that has no gradient, so the steps must have come close to it by themselves.
        """
        work, there = self.work, self.work._at(f, point, others)
        far = work.point.norm() > jnp.finfo(work.value.dtype).eps ** (1 / 3) * work.start_norm
        saddle = far & (there.rank == 0).all() & (largest_partial(there) == 0)
        return restarted(work._taking(there._is_finite() & ~saddle, there))
