"""Any Optax optimizer, on the manifold."""

import functools
import types
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, all_finite, static
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.spaces import Space, dot, length, map_tensors
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.flow import choose
from jaxtucker.programs.stage import shapes_of, stage
from jaxtucker.solvers.base import Solver, staged
from jaxtucker.solvers.state import State, with_gradient
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.decompositions import svd
from jaxtucker.tensor.modes import adjoint, divide, matmul, multiply_all
from jaxtucker.tensor.tucker import TuckerTensor


class _Memory(Pytree):
    """The optimizer's state, and the rotation in each mode from the iterate's basis to the optimizer's."""

    optimizer: Any
    turns: tuple[jax.Array, ...]


class Optax(Solver):
    """Feeds the projected gradient to an Optax optimizer, and retracts along its update.

    The optimizer sees a `TuckerTensor` of coordinates whose plain norm is that of the tangent
    vector, so learning rates and clipping are in the units of the tensor. Other unknowns stand beside it, as
    in the start. The HOSVD is free to rotate the bases at every step; the optimizer's bases instead turn as
    little as they can, so that its moments keep their meaning.

    Attributes:
        optimizer: A gradient transformation, such as `optax.adam(schedule)`.
        batch_size: For a completion loss: each step reads this many entries, drawn at random, and
            the history holds such estimates of the loss. For other minibatches, call `step` with `args`.
    """

    optimizer: Any = static()
    batch_size: int | None = static(default=None)

    descends: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"expected an Optax optimizer such as optax.adam(1e-2), not {self.optimizer!r}")
        check_range("batch_size", self.batch_size, 0, float("inf"))

    @property
    def estimates(self) -> bool:
        return self.batch_size is not None

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        turns: Any = tuple(np.eye(r, dtype=state.tensor.dtype) for r in state.tensor.rank)
        moments = f.compiled(_first_moments, _seen(state.space, state.downhill, turns)[1], owner=self)
        return state.replace(memory=_Memory(moments, turns))

    def refresh(self, f: Any, state: State) -> State:
        """A minibatch is drawn after the step to the state, so it is unbiased."""
        if self.batch_size is None:
            return super().refresh(f, state)
        found = Problem.of(f).compiled(_batch_descent, state.space, state.key, state.steps, owner=self)
        return with_gradient(state, state.space, *found)

    @staged
    def step(self, f: Any, state: State) -> State:
        gradient, parameters = _seen(state.space, state.downhill, state.memory.turns)
        inputs = gradient, state.memory.optimizer, parameters
        if _is_sealed(self.optimizer.update):
            leaves, tree = jax.tree.flatten(shapes_of(inputs))
            updates, moments = _sealed_update(self.optimizer.update, tree, *leaves).compiled(*inputs)
        else:
            updates, moments = f.compiled(_update, gradient, parameters, state, owner=self)
        v = _direction(state.space, updates, state.memory.turns)
        space = state.space.retract(v, np.ones((), v.dtype))._with_tucker(limit=state.space._tucker.limit)
        turns = _followed(state.tensor, space._tucker.position, state.memory.turns)
        new = self.refresh(f, state.replace(space=space, memory=_Memory(moments, turns)))
        is_finite, outcome = _outcome(new._bare(), v, state.stationarity)
        return choose(is_finite, new, state).replace(**outcome)


def _batch_descent(solver: Optax, f: Problem, space: Space, key: jax.Array, steps: jax.Array) -> Any:
    batch = f if solver.batch_size is None else f.minibatch(jax.random.fold_in(key, steps), solver.batch_size)
    if batch is None:
        raise TypeError("batch_size needs a completion loss; for other minibatches, call step with args")
    return Problem.of(batch).oracle(stay, space.params).descent(space)


def _first_moments(solver: Optax, f: Problem, parameters: Any) -> Any:
    return solver.optimizer.init(parameters)


def _update(solver: Optax, f: Problem, gradient: Any, parameters: Any, state: State) -> Any:
    import optax  # Importing it takes a while, and only this solver needs it.

    def value_at(moved: Any) -> jax.Array:
        """For a line search: the objective where this step would end. Its derivative is the slope there."""
        v = _direction(state.space, jax.tree.map(jnp.subtract, moved, parameters), state.memory.turns)
        end = state.space.retract(jax.lax.stop_gradient(v))._with_tucker(limit=state.space._tucker.limit)
        value, partials = _batch_descent(solver, f, end, state.key, state.steps - 1)
        return value - dot(state.space.transport(end.project(partials), end), v - jax.lax.stop_gradient(v))

    # `MultiSteps` hands extra arguments on, but is not of the class that says so.
    if not isinstance(optimizer := solver.optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    # Optax is not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        extra = {"value": state.value, "grad": gradient, "value_fn": value_at}
        return optimizer.update(gradient, state.memory.optimizer, parameters, **extra)


def _is_sealed(part: Any) -> bool:
    """Whether this is Optax's own code with plain numbers in it, and needs nothing but the gradient.

    What it computes can then never change, so a loop of `step` need not trace it at each call.
    """
    if isinstance(part, tuple):
        return all(map(_is_sealed, part))
    if not isinstance(part, types.FunctionType):
        return part is None or isinstance(part, int | float | str)
    is_plain = part.__module__.startswith("optax.") and "value" not in part.__code__.co_varnames
    return is_plain and all(_is_sealed(cell.cell_contents) for cell in part.__closure__ or ())


@functools.lru_cache(16)
def _sealed_update(update: Callable[..., Any], tree: Any, *leaves: Any) -> Closure:
    with jax.numpy_dtype_promotion("standard"):
        return Closure.of(update, *tree.unflatten(leaves))


def _turned(coordinates: Any, turns: Any) -> Any:
    def turn(z: TuckerTensor) -> TuckerTensor:
        core = multiply_all(z.core, [adjoint(q) for q in turns])
        return TuckerTensor(core, list(map(matmul, z.factors, turns)))

    return map_tensors(turn, coordinates)


@stage
def _seen(space: Space, downhill: jax.Array, turns: Any) -> tuple[Any, Any]:
    """The gradient and the iterate in the optimizer's coordinates. Weight decay then shrinks the tensor."""
    point = space._tucker.point
    spread = TangentVector(point, point.tensor.core, point.tensor.factors)._coordinates()
    return _turned(space._split(-downhill), turns), _turned(space._with_tensor(spread), turns)


@stage
def _direction(space: Space, updates: Any, turns: Any) -> jax.Array:
    updates = jax.tree.map(lambda a, like: a.astype(like.dtype), updates, space.params)
    return space._held(space._joined(_turned(updates, [adjoint(q) for q in turns])))


@stage
def _followed(old: TuckerTensor, new: TuckerTensor, turns: Any) -> tuple[jax.Array, ...]:
    """The rotations that keep the optimizer's bases nearest to where they were."""
    modes = zip(new.factors, old.factors, turns, strict=True)
    frames = (svd(matmul(matmul(adjoint(u), w), turn)) for u, w, turn in modes)
    return tuple(matmul(left, right) for left, _, right in frames)


@stage
def _outcome(new: State, v: jax.Array, gradient: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    is_finite = all_finite((v, new.params)) & new._is_finite()
    status = jnp.where(is_finite, code(Status.RUNNING), code(Status.NON_FINITE))
    return is_finite, {"step_size": jnp.where(is_finite, divide(length(v), gradient), 0), "status": status}
