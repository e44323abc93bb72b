"""The Riemannian trust-region method (Absil, Baker and Gallivan), with truncated conjugate gradients."""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.hessian import Coordinates, along_geodesic, second_derivative, vector
from jaxtucker.objectives.unknowns import shifted
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver, typical_step
from jaxtucker.solvers.newton import forcing, newton_step
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide


class _Memory(Pytree):
    radius: jax.Array
    gradient: jax.Array


class TrustRegion(LineSearchSolver, kw_only=True):
    """Newton steps within a trusted radius, for any objective with two derivatives.

    The Hessian comes from autodiff, and has the manifold's curvature term. A step that does not go
    downhill is shortened, where the textbook method would solve again. The rank never rises above that
    of the start. It takes the keywords of `LineSearchSolver`, and its `preconditioner` is that of the
    linear problem.

    Attributes:
        linear_steps: The most conjugate gradient iterations in a step. Each costs about two gradients.
    """

    linear_steps: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("linear_steps", self.linear_steps, 0, float("inf"))

    def _start(self, f: Objective, state: State) -> State:
        g = self._steepest(state)
        z = self._preconditioner(f, state, state.rank)(g)
        radius = typical_step(state, z) * jnp.sqrt(z._dot(g))
        return state.replace(memory=_Memory(radius, jnp.zeros_like(radius)))

    def _advance(self, f: Objective, state: State) -> State:
        g, rank, radius = self._steepest(state), state.rank, state.memory.radius

        def near(z: Coordinates) -> jax.Array:
            return value_of(f, along_geodesic(vector(state.point, z)), shifted(state.others, z[1]))

        hessian = second_derivative(near, state._model(f).zero())[1]
        tolerance = forcing(g._length(), state.memory.gradient)
        step = newton_step(
            hessian, g, rank, self._preconditioner(f, state, rank), tolerance, self.linear_steps, radius
        )
        new = self._search(f, state, step.v, g._dot(step.v), lambda w: hosvd_retraction(w, rank), first=1)

        agreement, taken = divide(state.value - new.value, step.gain), new.step_size * step.length
        radius = jnp.where(agreement > 0.75, jnp.maximum(radius, 3 * taken), radius)
        radius = jnp.where(
            (agreement < 0.25) | (new.step_size < 1), jnp.minimum(taken, step.length / 3), radius
        )
        return new.replace(memory=_Memory(jnp.where(radius > 0, radius, step.length), g._length()))
