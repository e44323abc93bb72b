"""What all solvers share: the state between steps, and the `init` and `step` protocol."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._program import program
from jaxtucker._pytree import Pytree, all_finite
from jaxtucker._tracing import Fingerprint
from jaxtucker.geometry.point import Point, as_point, check_bound
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Function, Objective, as_objective, current
from jaxtucker.sampling.sharding import handed_back, on_devices
from jaxtucker.solvers.status import Status
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import full_precision
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


class State(Pytree):
    """What a solver carries from step to step.

    Attributes:
        point: The iterate in padded form. `tensor` and `rank` are short for its fields.
        value: The objective there.
        descent: The partials of −∇f with respect to the iterate's core and factors.
        stationarity: The norm of the projected gradient.
        step_size: The last step's size, or 0 if it did not move.
        steps: The number of steps taken.
        status: `Status.RUNNING`, or why the last step could not move.
        met_nan: Whether the last step had to back away from a value that is not finite.
        may_stop: False while the solver has more to try, even if a tolerance is met.
        stalled: The status that the loop would have stopped with, had `may_stop` been True.
        gradient_tol: The loop's tolerance, below which a gradient need not be followed.
        key: For the solver's random choices.
        memory: Whatever else the method needs.
    """

    point: Point
    value: jax.Array
    descent: TuckerTensor
    stationarity: jax.Array
    step_size: jax.Array
    steps: jax.Array
    status: jax.Array
    met_nan: jax.Array
    may_stop: jax.Array
    stalled: jax.Array
    gradient_tol: jax.Array
    key: jax.Array
    memory: Any

    @property
    def tensor(self) -> TuckerTensor:
        """The iterate, padded with zeros to the bound."""
        return self.point.tensor

    @property
    def rank(self) -> jax.Array:
        """The iterate's Tucker rank."""
        return self.point.rank

    @property
    def step_key(self) -> jax.Array:
        """A key that is new at each step."""
        return jax.random.fold_in(self.key, self.steps)

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, value={self.value}, rank={self.rank})"


class Solver(Pytree):
    """Base class of solvers. `minimize` drives one, or you can call `init` and `step` yourself."""

    # Whether steps go downhill, so that a small change is a sign of convergence.
    descends: ClassVar[bool] = True
    # Whether the method chooses a rank of its own, so that a loose bound does no harm.
    adapts: ClassVar[bool] = False

    def init(
        self,
        f: Function,
        x0: TuckerTensor,
        *,
        max_rank: checks.RankLike | None = None,
        args: tuple[Any, ...] = (),
        key: jax.Array | None = None,
    ) -> State:
        """The state at `x0`. The arguments are those of `minimize`."""
        objective, bound = as_objective(f, args), check_bound(x0, max_rank)
        with on_devices(objective, x0) as x0:
            state = begin(self, objective, x0, as_key(key), bound, self._current(objective, x0, bound))
        return handed_back(objective, state)

    def step(self, f: Function, state: State, *, args: tuple[Any, ...] = ()) -> State:
        """The state after one more step."""
        objective = as_objective(f, args)
        with on_devices(objective, state) as state:
            state = _step(self, objective, state, self._current(objective, state.tensor, state.tensor.rank))
        return handed_back(objective, state)

    @property
    def _estimates(self) -> bool:
        """Whether the value and the gradient in a state are only estimates."""
        return False

    def _current(self, f: Objective, x: TuckerTensor, bound: checks.Shape) -> tuple[Fingerprint, ...]:
        """What the objective, and any function that the solver was given, do right now."""
        return (current(f, x, bound),)

    def _migrated(self, stored: dict[str, Any], state: State) -> dict[str, Any]:
        """The memory that was `stored`, by name, with what format 1 had otherwise brought up to date."""
        return stored

    def _refresh(self, f: Objective, state: State) -> State:
        """A state that was handed in from outside, made ready for a step on `f`."""
        return state

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        """The first iterate, given the start."""
        return point

    def _start(self, f: Objective, state: State) -> State:
        """Fill in the method's own part of the first state."""
        return state

    def _advance(self, f: Objective, state: State) -> State:
        """One step of the method."""
        raise TypeError("Solver is a base class; use GRAP() or another method")

    def _steepest(self, state: State) -> TangentVector:
        """−∇f, projected onto the directions that the method can take."""
        return project(state.point, state.descent, state.rank)


def code(status: Status | jax.Array) -> jax.Array:
    """A status as it is stored in a state."""
    return jnp.asarray(status, jnp.int32)


@full_precision
def first_state(solver: Solver, f: Objective, x0: TuckerTensor, key: jax.Array, bound: checks.Shape) -> State:
    """The state at `x0`."""
    point = solver._place(f, as_point(x0.astype(f.dtype or x0.dtype), bound), key)
    value, descent = f.descent(point)
    zero, no = jnp.zeros_like(value), jnp.array(False)
    status = code(jnp.where(all_finite((value, descent)), Status.RUNNING, Status.NON_FINITE))
    running = code(Status.RUNNING)
    state = State(point, value, descent, zero, zero, jnp.int32(0), status, no, ~no, running, zero, key, None)
    return measured(solver, solver._start(f, state))


@full_precision
def next_state(solver: Solver, f: Objective, state: State) -> State:
    """The state after one more step."""
    return measured(solver, solver._advance(f, state.replace(steps=state.steps + 1)))


def measured(solver: Solver, state: State) -> State:
    """`state` with the stationarity that belongs to its gradient."""
    return state.replace(stationarity=solver._steepest(state)._length())


# The last argument of each of these is from `Solver._current`, and only tells compiled programs apart.
@program(4, 5)
def begin(
    solver: Solver, f: Objective, x0: TuckerTensor, key: jax.Array, bound: checks.Shape, _: object
) -> State:
    """`first_state`, compiled."""
    return first_state(solver, f, x0, key, bound)


@program(3)
@full_precision
def _step(solver: Solver, f: Objective, state: State, _: object) -> State:
    return next_state(solver, f, solver._refresh(f, state))
