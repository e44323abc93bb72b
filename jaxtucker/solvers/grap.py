"""Steepest descent, X ← P^HO(X + s P(−∇f)), on the tangent space (Algorithm 4) or the cone (Algorithm 2)."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax

from jaxtucker._pytree import select, static
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import value_and_descent
from jaxtucker.objectives.oracle import Oracle, stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import LineSearchSolver, typical_step
from jaxtucker.solvers.state import State, with_gradient
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.tucker import TuckerTensor

# From a point and the partials of −∇f there: a projection of −∇f onto the tangent cone.
Projection = Callable[[Point, TuckerTensor], TangentVector]


class RGD(LineSearchSolver):
    """Riemannian gradient descent (Algorithm 4). The rank never rises above that of the start.

    It takes the keywords of `LineSearchSolver`.
    """

    cone: ClassVar[bool] = False

    @staged
    def step(self, f: Any, state: State) -> State:
        return self.search(f, state, self.precondition(f, state)(state.downhill))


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

    def _within_angle(self, f: Any, state: State, projection: Projection) -> State:
        """`state` with spare columns for which the `projection` meets the angle condition."""
        if self.angle is None:
            return state
        oracle, new = Problem.of(f).oracle(stay, state.params), state._bare()
        for place in state.space._places:
            new = _checked_angle(
                oracle, new, self.angle, place=place, sweeps=self.sweeps, projection=projection
            )
        return new.replace(memory=state.memory)


class GRAP(ConeSolver):
    """The gradient-related approximate projection method (Algorithm 2).

    It searches the whole tangent cone, so a start below the bound rises to it at the first step.
    It takes the keywords of `ConeSolver` and `LineSearchSolver`.
    """

    @staged
    def step(self, f: Any, state: State) -> State:
        state = self._within_angle(f, state, whole_projection)
        return self.search(f, state, self.precondition(f, state)(state.downhill))


def whole_projection(point: Point, partials: TuckerTensor) -> TangentVector:
    """P̃(−∇f) of Algorithm 1."""
    return project(point, partials, point.bound)


@stage
def _checked_angle(
    oracle: Oracle, state: State, angle: Any, *, place: int, sweeps: int, projection: Projection
) -> State:
    def length(projection: Projection, state: State) -> jax.Array:
        return projection(state.space.parts[place].point, state.space._item(state.partials, place))._length()

    def check() -> State:
        drawn = length(projection, state)
        turned = turned_to_gradient(oracle, state, place, sweeps, typical_step(state, drawn))
        kept = state.replace(evaluations=turned.evaluations)
        return select(drawn >= angle * length(whole_projection, turned), kept, turned)

    point = state.space.parts[place].point
    return jax.lax.cond((point.rank < point.bound).any(), check, lambda: state)


def turned_to_gradient(oracle: Oracle, state: State, place: int, sweeps: int, step: jax.Array) -> State:
    """`state` with one tensor's spare columns turned towards the gradient. `step` must suit the objective."""
    space = state.space

    def descent(x: TuckerTensor) -> TuckerTensor:
        return value_and_descent(lambda y: oracle(space._with_tensor(place, y)), x)[1]

    point, partials = follow_gradient(space.parts[place].point, descent, sweeps, step)
    space, partials = (
        space._with_tucker(place, point=point),
        space._with_item(state.partials, place, partials),
    )
    state = state.replace(evaluations=state.evaluations + 2 * sweeps)
    return with_gradient(state, space, state.value, partials)
