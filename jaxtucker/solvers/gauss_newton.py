"""The Riemannian Gauss-Newton method: minimize f(X + V) over the tangent space, and retract."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.objectives.hessian import model_oracle
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.newton import NewtonSolver, Trust
from jaxtucker.solvers.state import State


class GaussNewton(NewtonSolver, kw_only=True):
    """Newton steps without the manifold's curvature, for any objective: on squares, Gauss-Newton steps.

    Conjugate gradients solve each step's linear problem. They stop early while progress is slow, which
    damps the step. The rank never rises above that of the start. It takes the keywords of
    `LineSearchSolver`, and its `preconditioner` is that of the linear problem.

    Attributes:
        linear_steps: The most conjugate gradient iterations in a step. Each costs about a gradient.
    """

    @staged
    def step(self, f: Any, state: State) -> State:
        new, found = self._newton(f, state, model_oracle(f, state.space), _radius(state.memory.radius))
        return new.replace(
            memory=Trust(_next_radius(state.memory.radius, new.step_size, found.length), state.stationarity)
        )


@stage
def _radius(radius: jax.Array) -> jax.Array:
    return jnp.where(radius > 0, radius, jnp.inf)


@stage
def _next_radius(radius: jax.Array, step_size: jax.Array, length: jax.Array) -> jax.Array:
    """After a step that had to be shortened, the next linear solve stops near the length that was good."""
    return jnp.where(step_size < 0.5, 2 * step_size * length, 4 * radius)
