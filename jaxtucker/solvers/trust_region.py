"""The Riemannian trust-region method (Absil, Baker and Gallivan), with truncated conjugate gradients."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.spaces import dot, length
from jaxtucker.objectives.hessian import Linear, riemannian_oracle
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import typical_step
from jaxtucker.solvers.newton import NewtonSolver, Trust
from jaxtucker.solvers.state import State
from jaxtucker.tensor.modes import divide


class TrustRegion(NewtonSolver, kw_only=True):
    """Newton steps within a trusted radius, for any objective with two derivatives.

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
        new, found = self._newton(f, state, riemannian_oracle(f, state.space), state.memory.radius)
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
