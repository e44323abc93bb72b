"""The Riemannian Gauss-Newton method: minimize f(X + V) over the tangent space, and retract."""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.newton import forcing, newton_step
from jaxtucker.tensor.checks import check_range


class _Memory(Pytree):
    gradient: jax.Array


class GaussNewton(LineSearchSolver, kw_only=True):
    """Newton steps without the manifold's curvature, for any objective: on squares, Gauss-Newton steps.

    Conjugate gradients solve each step's linear problem. They stop early while progress is slow, which
    damps the step. The rank never rises above that of the start. It takes the keywords of
    `LineSearchSolver`, and its `preconditioner` is that of the linear problem.

    Attributes:
        linear_steps: The most conjugate gradient iterations in a step. Each costs about a gradient.
    """

    linear_steps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("linear_steps", self.linear_steps, 0, float("inf"))

    def _start(self, f: Objective, state: State) -> State:
        return state.replace(memory=_Memory(jnp.zeros_like(state.value)))

    def _advance(self, f: Objective, state: State) -> State:
        g, rank = self._steepest(state), state.rank
        product, tolerance = state._model(f).hessian(rank), forcing(g._length(), state.memory.gradient)
        v = newton_step(
            product, g, rank, self._preconditioner(f, state, rank), tolerance, self.linear_steps
        ).v
        new = self._search(f, state, v, g._dot(v), lambda w: hosvd_retraction(w, rank), first=1)
        return new.replace(memory=_Memory(g._length()))
