"""Algorithm 4: X ← P^HO(X − s grad f), at the rank of X."""

from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver


class RGD(LineSearchSolver):
    """Riemannian gradient descent (Algorithm 4). The rank never rises above that of the start.

    It takes the keywords of `LineSearchSolver`.
    """

    def _advance(self, f: Objective, state: State) -> State:
        g = self._steepest(state)
        z = self._preconditioner(f, state, state.rank)(g)
        return self._search(f, state, z, g._dot(z), lambda v: hosvd_retraction(v, state.rank))
