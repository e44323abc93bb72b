"""What the second-order solvers share: an inexact solution of H V = −∇f within a radius."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.objectives.hessian import Linear, newton_step
from jaxtucker.objectives.oracle import Oracle
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import Line, LineSearchSolver, Trial
from jaxtucker.solvers.state import State, total
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide

# The range of the factor by which a linear solve lowers its residual.
_LOOSEST, _TIGHTEST = 0.2, 1e-3


class Trust(Pytree):
    """How far the model is trusted, and the gradient's norm before the last step. Both are 0 if unknown."""

    radius: jax.Array
    gradient: jax.Array


class NewtonSolver(LineSearchSolver, kw_only=True):
    """A solver whose direction comes from conjugate gradients on a Hessian."""

    linear_steps: int = 100

    cone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("linear_steps", self.linear_steps, 0, float("inf"))

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        return state.replace(memory=no_trust(state))

    def _newton(self, f: Any, state: State, oracle: Oracle, radius: Any) -> tuple[State, Linear]:
        """The linear solution, and the state after a line search that tries all of it first."""
        tolerance, most = (
            forcing(state.stationarity, state.memory.gradient),
            np.int32(min(self.linear_steps, 2**30)),
        )
        found = newton_step(
            oracle, state.space, state.downhill, self.precondition(f, state), tolerance, most, radius
        )
        state = state.replace(evaluations=total(state.evaluations, found.products))
        line, trial = self._begun(state, found.v, 1.0 if self.step_size is None else self.step_size)
        if self.step_size is None:
            trial = _first_trial(line, trial, found, radius)
        return self._backtracked(f, state, found.v, line, trial), found


@stage
def _first_trial(line: Line, trial: Trial, found: Linear, radius: jax.Array) -> Trial:
    """The whole step is tried first. Without curvature or a radius, a typical step is."""
    is_blind = jnp.isinf(radius) & (found.gain >= line.slope)
    step = jnp.where(is_blind, line.typical, trial.step)
    return trial._replace(step=step, first=step, ideal=step, is_modelled=jnp.isinf(radius))


def no_trust(state: State) -> Trust:
    """The memory before a first step."""
    zero: Any = np.zeros((), state.value.dtype)
    return Trust(zero, zero)


@stage
def forcing(gradient: jax.Array, before: jax.Array) -> jax.Array:
    """The tolerance of Eisenstat and Walker, from the gradient's norm now and a step before, or 0.

    It tightens only while the gradient falls as fast as the linear model says, which is where a
    second-order step pays.
    """
    return jnp.where(before > 0, jnp.clip(0.9 * divide(gradient, before) ** 2, _TIGHTEST, _LOOSEST), _LOOSEST)
