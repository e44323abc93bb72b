"""Algorithm 2: X ← P^HO(X + s P̃(−∇f))."""

from typing import Any

from jaxtucker.solvers.base import staged
from jaxtucker.solvers.cone_search import ConeSolver, whole_projection
from jaxtucker.solvers.state import State


class GRAP(ConeSolver):
    """The gradient-related approximate projection method (Algorithm 2).

    It searches the whole tangent cone, so a start below the bound rises to it at the first step.
    It takes the keywords of `ConeSolver` and `LineSearchSolver`.
    """

    @staged
    def step(self, f: Any, state: State) -> State:
        state = self.within_angle(f, state, whole_projection)
        return self.search(f, state, self.precondition(f, state)(state.downhill))
