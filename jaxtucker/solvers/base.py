"""`Solver`: the one protocol, `init` and `step`, for the library's methods and the user's.

Whatever class defines those two, they are wrapped when the class is made. The wrapper binds the `args`,
compiles the method, and counts the steps, so that a method holds nothing but its mathematics.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, select
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.bounds import bounds_of, check_bounds
from jaxtucker.geometry.spaces import Space, length, space_at
from jaxtucker.geometry.unknowns import (
    checked_unknowns,
    is_tensor,
    listed,
    map_tensors,
    per_tensor,
    tensors_of,
)
from jaxtucker.objectives.base import Function
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import is_plain
from jaxtucker.sampling.sharding import handed_back, on_devices
from jaxtucker.solvers.memory import StoredMemory, fitted_memory
from jaxtucker.solvers.state import State, blank_state, evaluated, opened, reprojected, total
from jaxtucker.tensor.modes import divide, full_precision
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


def staged(method: Callable[..., State]) -> Callable[..., State]:
    """Mark an `init` or `step` that does all its array work in stages, and so is not compiled as a whole."""
    method.is_staged = True  # type: ignore[attr-defined]
    return method


def _as_init(method: Callable[..., State]) -> Callable[..., State]:
    def whole(solver: "Solver", f: Problem, x0: Any, key: jax.Array) -> State:
        return method(solver, f, x0, max_rank=bounds_of(x0), key=key)

    @functools.wraps(method)
    def init(self: Any, f: Any, x0: Any, *, max_rank: Any = None, args: Any = (), key: Any = None) -> State:
        problem, bounds = Problem.of(f, args), check_bounds(x0, max_rank)
        x0 = checked_unknowns(x0, problem.dtype)

        def first(x0: Any, key: jax.Array) -> State:
            if hasattr(method, "is_staged") or not is_plain():
                return method(self, problem, x0, max_rank=per_tensor(x0, bounds), key=key)
            return problem.compiled(whole, space_at(x0, bounds).params, key, owner=self)

        if problem is f:
            return first(x0, as_key(key))
        with on_devices(problem.objective, (x0, as_key(key))) as given:
            state = first(*given)
        return handed_back(problem.objective, state)

    return init


def _as_step(method: Callable[..., State]) -> Callable[..., State]:
    def whole(solver: "Solver", f: Problem, state: State) -> State:
        return _settled(solver, state, method(solver, f.replace(state=state), state))

    @functools.wraps(method)
    def step(self: "Solver", f: Function, state: State, *, args: tuple[Any, ...] = ()) -> State:
        problem = Problem.of(f, args)
        if problem is not f:
            with on_devices(problem.objective, state) as state:
                if isinstance(state.memory, StoredMemory):
                    state = restored(self, problem, state)
                state = step(self, problem, self.refresh(problem, state))
            return handed_back(problem.objective, state)
        if hasattr(method, "is_staged"):
            # The step is counted first, so that its random draws differ from those of the start.
            return method(self, problem, state.replace(steps=total(state.steps, np.int32(1))))
        if not is_plain():
            return full_precision(whole)(self, problem, state)
        return problem.compiled(whole, state, owner=self)

    return step


class Solver(Pytree):
    """Base class of solvers. `minimize` drives one, or you can call `init` and `step` yourself.

    For a method of your own, subclass it and override `step(f, state)`, and `init` if it needs a `memory`.
    Your methods are compiled, and get `f` with its `args` bound. The steps are counted for you. Fields that
    are floats or arrays can change without compiling again, and all others are static.

    Attributes:
        cone: Whether `state.space` is the tangent cone under the bound, or else the tangent space.
        descends: Whether steps go downhill, so that a small change is a sign of convergence.
        adapts: Whether the method chooses a rank of its own, so that a loose bound does no harm.
    """

    cone: ClassVar[bool] = True
    descends: ClassVar[bool] = True
    adapts: ClassVar[bool] = False

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__(kw_only)
        for name, wrap in (("init", _as_init), ("step", _as_step)):
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if owner is cls or not issubclass(owner, Solver):
                setattr(cls, name, wrap(vars(owner)[name]))

    @_as_init
    @staged
    def init(
        self,
        f: Function,
        x0: Any,
        *,
        max_rank: Any = None,
        args: tuple[Any, ...] = (),
        key: jax.Array | None = None,
    ) -> State:
        """The state at `x0`. The arguments are those of `minimize`. Inside a step, it keeps the counts."""
        problem, space = Problem.of(f), space_at(x0, listed(x0, max_rank))
        state = blank_state(space, key)  # type: ignore[arg-type]
        if (before := problem.state) is not None:
            state = state.replace(key=before.key, steps=before.steps, evaluations=before.evaluations)
        return opened(self._moved(problem, state, space))

    def step(self, f: Function, state: State, *, args: tuple[Any, ...] = ()) -> State:
        """The state after one more step. It follows the gradient for these `args`, which may be new."""
        raise TypeError("Solver is a base class; use GRAP() or another method, or override step")

    def move(self, f: Function, state: State, params: Any) -> State:
        """`state` at other unknowns within the bound, with the value and the gradient there."""
        state = state.replace(step_size=np.zeros((), state.value.dtype))  # `_settled` works out the new one.
        return self._moved(Problem.of(f), state, space_at(params, [x.rank for x in tensors_of(state.params)]))

    def refresh(self, f: Function, state: State) -> State:
        """`state` with the value and the gradient of `f`, whose data may be new."""
        return evaluated(Problem.of(f), state, state.space)

    @property
    def estimates(self) -> bool:
        """Whether the value and the gradient in a state are only estimates, as those of a minibatch are."""
        return False

    def _moved(self, f: Problem, state: State, space: Space) -> State:
        return self.refresh(f, state.replace(space=self._widened(state, space)))

    def _widened(self, state: State, space: Space) -> Space:
        """The solver's space at the point of a tangent space."""
        return space._cone(state._seed()) if self.cone else space


def _settled(solver: Solver, state: State, new: Any) -> State:
    """What a step that was compiled as a whole returns, with what a line search would have filled in."""
    if not isinstance(new, State) or bounds_of(new.params) != bounds_of(state.params):
        raise TypeError(
            f"{type(solver).__name__}.step must return a State under the bound {bounds_of(state.params)}, "
            f"such as self.move(f, state, x), not {new!r}"
        )
    changes = jax.tree.map(operator.sub, new.params, state.params, is_leaf=is_tensor)
    distance = length(state.space._joined(map_tensors(TuckerTensor.norm, changes)))
    # Without a line search, steps can jitter at the level of rounding for ever.
    at_rest = distance <= 32 * jnp.finfo(state.value.dtype).eps * state._size()
    status = jnp.where(at_rest & (new.status == Status.RUNNING), code(Status.SMALL_CHANGE), new.status)
    status = jnp.where(new._is_finite(), status, code(Status.NON_FINITE))
    size = jnp.asarray(new.step_size, state.value.dtype)
    new = new.replace(step_size=jnp.where(size > 0, size, divide(distance, state.stationarity)))
    new = select(new._is_finite(), new, new._placed_at(state))
    return new.replace(status=status, steps=state.steps + 1, key=state.key, start_norm=state.start_norm)


def restored(solver: Solver, f: Problem, state: State) -> State:
    """A state from a file or another call, with its memory and its space as `solver` needs them."""
    fresh = solver.init(f, state.params, max_rank=bounds_of(state.params), key=state.key)
    state = state.replace(memory=fitted_memory(state.memory, fresh.memory, type(solver).__name__))
    return reprojected(
        state, state.space._with_limits(p.bound if solver.cone else p.rank for p in state._points)
    )
