"""The second-order solvers. Both solve H V = −∇f inexactly within a radius, and differ in their H."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.spaces import Space, dot, length
from jaxtucker.objectives.hessian import Linear, model_oracle, newton_step, riemannian_oracle
from jaxtucker.objectives.oracle import Oracle
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import Line, LineSearchSolver, Trial, typical_step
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
        zero: Any = np.zeros((), state.value.dtype)
        return state.replace(memory=Trust(zero, zero))

    def _newton(self, f: Any, state: State, oracle: Oracle) -> tuple[State, Linear]:
        """The state after a line search that tries the whole linear solution first, and that solution."""
        limits = _limits(state.memory, state.stationarity, self.linear_steps)
        found = newton_step(oracle, state.space, state.downhill, self.precondition(f, state), *limits)
        state = state.replace(evaluations=total(state.evaluations, found.products))
        line, trial = self._begun(state, found.v, 1.0)
        if self.step_size is None:
            trial = _first_trial(line, trial, found, state.memory.radius)
        return self._backtracked(f, state, found.v, line, trial, Space.retract), found


@stage
def _limits(trust: Trust, gradient: jax.Array, most: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The tolerance, the most products and the radius of a linear solve.

    The tolerance is that of Eisenstat and Walker. It tightens only while the gradient falls as fast as the
    linear model says, which is where a second-order step pays.
    """
    tolerance = jnp.clip(0.9 * divide(gradient, trust.gradient) ** 2, _TIGHTEST, _LOOSEST)
    tolerance = jnp.where(trust.gradient > 0, tolerance, _LOOSEST)
    return tolerance, jnp.minimum(most, 2**30).astype(jnp.int32), trust.radius


@stage
def _first_trial(line: Line, trial: Trial, found: Linear, radius: jax.Array) -> Trial:
    """The whole step is tried first. Without curvature or a radius, a typical step is."""
    step = jnp.where((radius == 0) & (found.gain >= line.slope), line.typical, trial.step)
    return trial._replace(step=step, first=step, ideal=step, is_modelled=radius == 0)


class GaussNewton(NewtonSolver, kw_only=True):
    """Newton steps without the manifold's curvature, for any objective: on squares, Gauss-Newton steps.

    Conjugate gradients solve each step's linear problem. They stop early while progress is slow, which
    damps the step. The rank never rises above that of the start. It takes the keywords of
    `LineSearchSolver`, and its `preconditioner` is that of the linear problem.

    Attributes:
        linear_steps: The most conjugate gradient iterations in a step. Each costs about a gradient.
        sufficient_decrease: Larger than the paper's. Where much is left unexplained, the whole step can land
            as far beyond the minimum as it began before it, and would then gain next to nothing.
    """

    sufficient_decrease: float = 0.1

    @staged
    def step(self, f: Any, state: State) -> State:
        new, found = self._newton(f, state, model_oracle(f, state.space))
        radius = _damped_radius(state.memory.radius, new.step_size, found.length)
        return new.replace(memory=Trust(radius, state.stationarity))


@stage
def _damped_radius(radius: jax.Array, step_size: jax.Array, length: jax.Array) -> jax.Array:
    """After a step that had to be shortened, the next linear solve stops near the length that was good."""
    return jnp.where(step_size < 0.5, 2 * step_size * length, 4 * radius)


class TrustRegion(NewtonSolver, kw_only=True):
    """Newton steps within a trusted radius (Absil, Baker and Gallivan), for any smooth objective.

    The Hessian comes from autodiff, and has the manifold's curvature term. A step that does not go
    downhill is shortened, where the textbook method would solve again. The rank never rises above that
    of the start. It takes the keywords of `LineSearchSolver`, and its `preconditioner` is that of the
    linear problem.

    Attributes:
        linear_steps: The most conjugate gradient iterations in a step. Each costs about two gradients.
    """

    linear_steps: int = 1000

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        radius = _first_radius(state._bare(), self.precondition(f, state)(state.downhill))
        return state.replace(memory=state.memory.replace(radius=radius))

    @staged
    def step(self, f: Any, state: State) -> State:
        new, found = self._newton(f, state, riemannian_oracle(f, state.space))
        radius = _next_radius(state.memory.radius, found, state.value, new.value, new.step_size)
        return new.replace(memory=Trust(radius, state.stationarity))


@stage
def _first_radius(state: State, z: jax.Array) -> jax.Array:
    return typical_step(state, length(z)) * jnp.sqrt(dot(z, state.downhill))


@stage
def _next_radius(
    radius: jax.Array, found: Linear, before: jax.Array, after: jax.Array, step: jax.Array
) -> jax.Array:
    agreement, taken = divide(before - after, found.gain), step * found.length
    radius = jnp.where(agreement > 0.75, jnp.maximum(radius, 3 * taken), radius)
    radius = jnp.where((agreement < 0.25) | (step < 1), jnp.minimum(taken, found.length / 3), radius)
    return jnp.where(radius > 0, radius, found.length)
