"""Algorithm 2: X ← P^HO(X + s P̃(−∇f))."""

from jaxtucker.geometry.point import draw_spare
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.solvers.cone_search import ConeSolver


class GRAP(ConeSolver):
    """The gradient-related approximate projection method (Algorithm 2).

    It searches the whole tangent cone, so a start below the bound rises to it at the first step.
    It takes the keywords of `ConeSolver` and `LineSearchSolver`.
    """

    def _advance(self, f: Objective, state: State) -> State:
        g = self._direction(f, state, lambda point, descent: project(point, descent, point.bound))
        z = self._preconditioner(f, state, state.point.bound)(g)
        return self._search(f, state, z, g._dot(z), lambda v: draw_spare(hosvd_retraction(v), state.step_key))
