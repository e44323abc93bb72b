"""What GRAP and rfGRAP share: random spare columns, and the angle condition of section 4.1."""

from collections.abc import Callable

import jax

from jaxtucker._pytree import select, static
from jaxtucker.geometry.point import Point, draw_spare
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, evaluate, of_tensor
from jaxtucker.objectives.unknowns import Direction
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver, typical_step
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.tucker import TuckerTensor


class ConeSolver(LineSearchSolver, kw_only=True):
    """A solver that searches along a projection onto the tangent cone.

    Attributes:
        angle: The ω of the angle condition. The default `None` leaves it unchecked, as section 7.1
            does. The exact projection in it is intractable, so one whose Ũₖ,₁ are turned towards
            the gradient stands in for it. That one is also taken when the random one fails.
        sweeps: The number of power steps that turn the Ũₖ,₁, if `angle` is given.
    """

    angle: float | None = None
    sweeps: int = static(default=4)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("angle", self.angle, 0, 1, closed=True)
        check_range("sweeps", self.sweeps, 0, float("inf"))

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        return draw_spare(point, key)

    def _steepest(self, state: State) -> Direction:
        return state._gradient(state.point.bound)

    def _direction(
        self, f: Objective, state: State, projection: Callable[[Point, TuckerTensor], TangentVector]
    ) -> Direction:
        """`projection` of −∇f, with spare columns that meet the angle condition."""
        drawn, angle = projection(state.point, state.descent), self.angle
        if angle is None:
            return state._with_others(drawn)

        def check() -> TangentVector:
            step = typical_step(state, drawn)
            point, descent = follow_gradient(
                state.point, lambda x: evaluate(of_tensor(f, state.others), x)[1], self.sweeps, step
            )
            reference = project(point, descent, point.bound)._length()
            return select(drawn._length() >= angle * reference, drawn, projection(point, descent))

        return state._with_others(jax.lax.cond((state.rank < state.point.bound).any(), check, lambda: drawn))
