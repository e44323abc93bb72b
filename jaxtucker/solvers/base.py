"""What all solvers share: the state between steps, and the `init` and `step` protocol."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._closure import traced
from jaxtucker._program import program
from jaxtucker._pytree import Pytree, all_finite, select
from jaxtucker._tracing import Fingerprint
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point, abstract_point, as_point, check_bound
from jaxtucker.geometry.projection import project
from jaxtucker.objectives.base import Function, Objective, as_objective
from jaxtucker.objectives.model import Model, current
from jaxtucker.objectives.unknowns import Direction, Others, others_of, params_of, tensor_of
from jaxtucker.sampling.sharding import handed_back, on_devices
from jaxtucker.solvers.memory import StoredMemory
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import full_precision
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


class State(Pytree):
    """What a solver carries from step to step. It can be saved, and `minimize` goes on from it.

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
        others: The unknowns beside the tensor, if the start was a pytree. `params` has them as they were
            given.
        start_norm: The norm of the first iterate.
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
    others: Others | None = None
    start_norm: Any = 0.0

    @property
    def params(self) -> Any:
        """The unknowns, in the structure of the start."""
        return params_of(self.tensor, self.others)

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

    def _size(self) -> jax.Array:
        """What the length of a step is compared with: the unknowns' norm, or a floor if they tend to 0."""
        norm = self.point.norm()
        if self.others is not None:
            norm = jnp.hypot(norm, jnp.linalg.norm(self.others.values * self.others.units))
        return jnp.maximum(norm, jnp.finfo(norm.dtype).eps ** 0.25 * self.start_norm)

    def _gradient(self, rank: jax.Array) -> Direction:
        """−∇f, projected onto the cone up to `rank`."""
        return self._with_others(project(self.point, self.descent, rank))

    def _with_others(self, v: Any) -> Direction:
        """The tangent vector `v`, with the steepest descent of the other unknowns."""
        return Direction.of(v, None if self.others is None else self.others.descent / self.others.units)

    def _model(self, f: Objective) -> Model:
        return Model(f, self.point, self.others)

    def _at(self, f: Objective, point: Point, others: Others | None) -> "State":
        """The state at another point, with the value and the gradient there."""
        value, descent, others = Model(f, point, others).descent()
        return self.replace(point=point, value=value, descent=descent, others=others)

    def _taking(self, condition: jax.Array, other: "State") -> "State":
        """This state, at the point of `other` if the condition holds."""
        names = "point", "value", "descent", "others"
        return self.replace(**{n: select(condition, getattr(other, n), getattr(self, n)) for n in names})

    def _is_finite(self) -> jax.Array:
        return all_finite((self.value, self.descent, self.others))

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, value={self.value}, rank={self.rank})"


class Solver(Pytree):
    """Base class of solvers. `minimize` drives one, or you can call `init` and `step` yourself.

    For a method of your own, subclass it and override `step(f, state)`. It returns the state at the next
    iterate, which `init(f, iterate)` makes. `minimize` counts the steps and decides when to stop.
    """

    # Whether steps go downhill, so that a small change is a sign of convergence.
    descends: ClassVar[bool] = True
    # Whether the method chooses a rank of its own, so that a loose bound does no harm.
    adapts: ClassVar[bool] = False

    def init(
        self,
        f: Function,
        x0: Any,
        *,
        max_rank: checks.RankLike | None = None,
        args: tuple[Any, ...] = (),
        key: jax.Array | None = None,
    ) -> State:
        """The state at `x0`. The arguments are those of `minimize`."""
        bound = check_bound(tensor_of(x0), max_rank)
        objective = as_objective(f, args)
        start = read_start(objective, x0)
        with on_devices(objective, start) as start:
            solver, objective, key_of_code = prepared(self, objective, args, start[0], start[1], bound)
            state = begin(solver, objective, start, as_key(key), bound, key_of_code)
        return handed_back(objective, state)

    def step(self, f: Function, state: State, *, args: tuple[Any, ...] = ()) -> State:
        """The state after one more step. It follows the gradient for these `args`, which may be new."""
        objective = as_objective(f, args)
        with on_devices(objective, state) as state:
            x = state.tensor
            solver, objective, key_of_code = prepared(self, objective, args, x, state.others, x.rank)
            if isinstance(state.memory, StoredMemory):
                from jaxtucker.solvers.resume import with_memory  # It imports this module.

                state = with_memory(state, solver, objective, key_of_code)
            state = _step(solver, objective, state, key_of_code)
        return handed_back(objective, state)

    @property
    def _estimates(self) -> bool:
        """Whether the value and the gradient in a state are only estimates."""
        return False

    def _traced(self, args: tuple[Any, ...], point: Point, others: Others | None) -> "Solver":
        """The solver with the functions that it was given as they are right now, at these shapes."""
        return self

    def _current(self, f: Objective, point: Point, others: Others | None) -> tuple[Fingerprint, ...]:
        """What the objective and those functions do, derivatives included."""
        return (current(f, point, others),)

    def _migrated(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """The memory that was `stored`, by name, brought up to date. `None` starts it afresh."""
        return stored

    def _refresh(self, f: Objective, state: State) -> State:
        """A state that was handed in from outside, made ready for a step on `f`."""
        return state._at(f, state.point, state.others)

    def _rescaled(self, f: Objective, state: State) -> State:
        """`state` with the units in which the method takes the other unknowns."""
        return state

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        """The first iterate, given the start."""
        return point

    def _start(self, f: Objective, state: State) -> State:
        """Fill in the method's own part of the first state."""
        return state

    def _advance(self, f: Objective, state: State) -> State:
        """One step of the method."""
        raise TypeError("Solver is a base class; use GRAP() or another method, or override step")

    def _steepest(self, state: State) -> Direction:
        """−∇f, projected onto the directions that the method can take."""
        return state._gradient(state.rank)


# A start: the tensor, and the other unknowns.
Start = tuple[TuckerTensor, Others | None]


def solve_dtype(f: Objective, x: TuckerTensor) -> Any:
    """The precision of the data, if `f` declares one, and complex if either is."""
    return checks.joined(f.dtype or x.dtype, x.dtype)


def read_start(f: Objective, params: Any) -> Start:
    """The user's unknowns, taken apart."""
    x = tensor_of(params)
    return x, others_of(params, solve_dtype(f, x))


def prepared(
    solver: Solver,
    f: Objective,
    args: tuple[Any, ...],
    x: TuckerTensor,
    others: Others | None,
    bound: checks.Shape,
) -> tuple[Solver, Objective, tuple[Fingerprint, ...]]:
    """The solver and the objective with the user's functions traced, and a key for what those compute."""
    point = abstract_point(x, bound, solve_dtype(f, x))
    solver, f = (
        solver._traced(args, point, others),
        traced(f, jax.eval_shape(params_of, point.tensor, others)),
    )
    return solver, f, solver._current(f, point, others)


@full_precision
def first_state(solver: Solver, f: Objective, start: Start, key: jax.Array, bound: checks.Shape) -> State:
    """The state at the start."""
    point = solver._place(f, as_point(start[0].astype(solve_dtype(f, start[0])), bound), key)
    value, descent, others = Model(f, point, start[1]).descent()
    zero, no, running = jnp.zeros_like(value), jnp.array(False), code(Status.RUNNING)
    state = State(
        point,
        value,
        descent,
        zero,
        zero,
        jnp.int32(0),
        running,
        no,
        ~no,
        running,
        zero,
        key,
        None,
        others,
        point.norm(),
    )
    state = state.replace(status=code(jnp.where(state._is_finite(), Status.RUNNING, Status.NON_FINITE)))
    return measured(solver, solver._start(f, solver._rescaled(f, state)))


@full_precision
def next_state(solver: Solver, f: Objective, state: State) -> State:
    """The state after one more step."""
    return measured(solver, solver._rescaled(f, solver._advance(f, state.replace(steps=state.steps + 1))))


def measured(solver: Solver, state: State) -> State:
    """`state` with the stationarity that belongs to its gradient."""
    return state.replace(stationarity=solver._steepest(state)._length())


# The last argument of each of these is from `prepared`, and only tells compiled programs apart.
@program(4, 5)
def begin(
    solver: Solver, f: Objective, start: Start, key: jax.Array, bound: checks.Shape, _: object
) -> State:
    """`first_state`, compiled."""
    return first_state(solver, f, start, key, bound)


@program(3)
@full_precision
def _step(solver: Solver, f: Objective, state: State, _: object) -> State:
    return next_state(solver, f, solver._refresh(f, state))
