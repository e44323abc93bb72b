"""Keeping the point with the lowest validation loss, and stopping once that no longer improves."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stopping import is_same_loss

# The loss is evaluated after every step at first, and later whenever the steps have grown by this share.
_INTERVAL = 0.02
# The solve ends when the best point is older than this share of the steps that led to it, plus `_GRACE`.
_PATIENCE, _GRACE = 0.5, 100


class Watch(Pytree):
    """The optimizer's own iterate, and how it has fared.

    Attributes:
        iterate: Its state, without a memory.
        best_loss: The validation loss of the best point, or infinity if it is not finite.
        best_step: The step that led to that point.
        last_check: The step after which the loss was last evaluated.
    """

    iterate: State
    best_loss: jax.Array
    best_step: jax.Array
    last_check: jax.Array

    @staticmethod
    @stage
    def of(first: State, loss: jax.Array) -> "Watch":
        """The watch from a first state, which has this validation loss."""
        return Watch(first, jnp.fmin(loss, jnp.inf), first.steps, first.steps)

    @stage
    def is_due(self) -> jax.Array:
        """Whether to evaluate the loss at the iterate."""
        return self.iterate.steps - self.last_check > self.last_check // round(1 / _INTERVAL)

    @stage
    def checked(self, loss: jax.Array) -> "Watch":
        """The watch, with the iterate's loss taken into account."""
        steps, is_better = self.iterate.steps, loss < self.best_loss
        best_loss, best_step = jnp.fmin(loss, self.best_loss), jnp.where(is_better, steps, self.best_step)
        return self.replace(best_loss=best_loss, best_step=best_step, last_check=steps)

    @stage
    def renewed(self, loss: jax.Array) -> "Watch":
        """The watch, given the best point's loss again. If that has changed, the patience starts anew."""
        loss = jnp.fmin(loss, jnp.inf)
        is_same = is_same_loss(loss, self.best_loss)
        return self.replace(best_loss=loss, best_step=jnp.where(is_same, self.best_step, self.iterate.steps))

    @stage
    def outcome(self) -> tuple[jax.Array, dict[str, Any]]:
        """Whether the iterate is the best point, and the fields of the state that the solver returns."""
        iterate = self.iterate
        is_best, age = self.best_step == iterate.steps, iterate.steps - self.best_step
        has_ended = age > self.best_step // round(1 / _PATIENCE) + _GRACE
        last = jnp.where(self.best_loss < jnp.inf, code(Status.BEST_VALIDATION), code(Status.NON_FINITE))
        status = jnp.where(has_ended & (iterate.status == Status.RUNNING), last, iterate.status)
        fields = {"step_size": jnp.where(is_best, iterate.step_size, 0), "evaluations": iterate.evaluations}
        return is_best, fields | {"status": status, "may_stop": is_best | has_ended}
