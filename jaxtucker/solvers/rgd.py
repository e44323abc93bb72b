"""Algorithm 4: X ← P^HO(X − s grad f), at the rank of X."""

from typing import Any, ClassVar

from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State


class RGD(LineSearchSolver):
    """Riemannian gradient descent (Algorithm 4). The rank never rises above that of the start.

    It takes the keywords of `LineSearchSolver`.
    """

    cone: ClassVar[bool] = False

    @staged
    def step(self, f: Any, state: State) -> State:
        return self.search(f, state, self.precondition(f, state)(state.downhill))
