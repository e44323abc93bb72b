"""What GRAP and rfGRAP share: the angle condition of section 4.1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select, static
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import value_and_descent
from jaxtucker.objectives.oracle import Oracle, stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.line_search import LineSearchSolver, typical_step
from jaxtucker.solvers.state import State, reprojected
from jaxtucker.tensor.checks import check_range

Projection = Callable[[State], TangentVector]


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

    def within_angle(self, f: Any, state: State, projection: Projection) -> State:
        """`state` with spare columns for which `projection(state)` meets the angle condition."""
        if self.angle is None:
            return state
        oracle = Problem.of(f).oracle(stay, state.params)
        new = _within_angle(oracle, state._bare(), self.angle, sweeps=self.sweeps, projection=projection)
        return new.replace(memory=state.memory)


def whole_projection(state: State) -> TangentVector:
    """P̃(−∇f) of Algorithm 1."""
    return project(state.point, state.descent, state.point.bound)


@stage
def _within_angle(oracle: Oracle, state: State, angle: Any, *, sweeps: int, projection: Projection) -> State:
    def check() -> State:
        drawn = projection(state)._length()
        turned = turned_to_gradient(oracle, state, sweeps, typical_step(state, drawn))
        kept = state.replace(evaluations=turned.evaluations)
        return select(drawn >= angle * whole_projection(turned)._length(), kept, turned)

    return jax.lax.cond((state.rank < state.point.bound).any(), check, lambda: state)


def turned_to_gradient(oracle: Oracle, state: State, sweeps: int, step: jax.Array) -> State:
    """`state` with its spare columns turned towards the gradient. `step` must suit the objective."""
    space = state.space
    point, descent = follow_gradient(
        state.point, lambda x: value_and_descent(lambda y: oracle(space._with_tensor(y)), x)[1], sweeps, step
    )
    partials = [
        descent if part is space._tucker else a
        for part, a in zip(space.parts, space.tree.flatten_up_to(state.partials), strict=True)
    ]
    state = state.replace(
        partials=space.tree.unflatten(partials), evaluations=state.evaluations + jnp.int32(2 * sweeps + 1)
    )
    return reprojected(state, space._with_tucker(point=point))
