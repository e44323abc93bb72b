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
from jaxtucker.geometry.spaces import Space, dot, length
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Call, Closure
from jaxtucker.programs.flow import choose, when
from jaxtucker.programs.stage import shapes_of, stage
from jaxtucker.solvers.base import Solver, staged
from jaxtucker.solvers.state import State, with_gradient
from jaxtucker.solvers.stochastic import adaptive
from jaxtucker.solvers.stochastic.frames import Turns, direction, followed, seen, unturned
from jaxtucker.solvers.stochastic.validation import Watch
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide


class _Memory(Pytree):
    """The optimizer's state, the turns to its bases, and with a validation loss its own iterate."""

    optimizer: Any
    turns: Turns
    watch: Watch | None = None


class Optax(Solver):
    """Feeds the projected gradient to an Optax optimizer, and retracts along its update.

    For each tensor the optimizer sees a `TuckerTensor` of coordinates whose plain norm is that of the tangent
    vector, so learning rates and clipping are in the units of the tensor. The arrays stand beside those, as
    in the start.

    Attributes:
        optimizer: A gradient transformation, such as `optax.adam(schedule)`. The default is a form of Adam
            that sets its own rates, and so needs no tuning.
        batch_size: For a `data_loss` or a `completion_loss`: each step reads this many rows, drawn at random,
            and the history holds such estimates of the objective.
        validation_loss: A function that is called like the objective and with its `args`. The result is the
            point at which it was lowest, and the solve ends once that no longer improves.
    """

    optimizer: Any = static(default=None)
    batch_size: int | None = static(default=None)
    validation_loss: Any = None

    descends: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (
            self.optimizer is None or (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update"))
        ):
            raise TypeError(f"expected an Optax optimizer such as optax.adam(1e-2), not {self.optimizer!r}")
        check_range("batch_size", self.batch_size, 0, float("inf"))
        if not (self.validation_loss is None or isinstance(self.validation_loss, Call)):
            self.__dict__["validation_loss"] = Call.of(self.validation_loss)

    @property
    def estimates(self) -> bool:
        return self.batch_size is not None

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        turns = unturned(state.space)
        parameters = seen(state.space, state.downhill, turns)[1]
        if self.optimizer is None:
            moments = adaptive.init(parameters, f.compiled(_distance, state._bare(), owner=self))
        else:
            moments = f.compiled(_first_moments, parameters, owner=self)
        watch = self.validation_loss and Watch.of(
            state, f.value_with_args(self.validation_loss, state.params)
        )
        return state.replace(memory=_Memory(moments, turns, watch))

    @staged
    def step(self, f: Any, state: State) -> State:
        """With a validation loss the state is the best point so far, and the iterate is in its memory."""
        if (watch := state.memory.watch) is None:
            return self._stepped(f, state)
        new = self._stepped(
            f, watch.iterate.replace(steps=state.steps, memory=state.memory.replace(watch=None))
        )
        watch = watch.replace(iterate=new._bare())
        watch = when(
            watch.is_due(), lambda w: w.checked(f.value_with_args(self.validation_loss, new.params)), watch
        )
        is_best, outcome = watch.outcome()
        best = choose(is_best, state._bare()._placed_at(new), state._bare())
        return best.replace(memory=new.memory.replace(watch=watch), **outcome)

    def refresh(self, f: Any, state: State) -> State:
        if state.memory is not None and (watch := state.memory.watch) is not None:
            watch = watch.renewed(f.value_with_args(self.validation_loss, state.params))
            watch = watch.replace(iterate=self._evaluated(f, watch.iterate))
            state = state.replace(memory=state.memory.replace(watch=watch))
        return self._evaluated(f, state)

    def _evaluated(self, f: Any, state: State) -> State:
        """A minibatch is drawn after the step to the state, so it is unbiased."""
        if self.batch_size is None:
            return super().refresh(f, state)
        found = Problem.of(f).compiled(_batch_descent, state.space, state.key, state.steps, owner=self)
        return with_gradient(state, state.space, *found)

    def _stepped(self, f: Any, state: State) -> State:
        gradient, parameters = seen(state.space, state.downhill, state.memory.turns)
        inputs = gradient, state.memory.optimizer, parameters
        if self.optimizer is None:
            updates, moments = adaptive.update(*inputs)
        elif _is_sealed(self.optimizer.update):
            leaves, tree = jax.tree.flatten(shapes_of(inputs))
            updates, moments = _sealed_update(self.optimizer.update, tree, *leaves).compiled(*inputs)
        else:
            updates, moments = f.compiled(_update, gradient, parameters, state, owner=self)
        v = direction(state.space, updates, state.memory.turns)
        space = state.space.retract(v, np.ones((), v.dtype))._limited_like(state.space)
        turns = followed(state.space, space, state.memory.turns)
        new = self._evaluated(f, state.replace(space=space, memory=_Memory(moments, turns)))
        is_finite, outcome = _outcome(new._bare(), v, state.stationarity)
        return choose(is_finite, new, state).replace(**outcome)


def _batch(solver: Optax, f: Problem, key: jax.Array, steps: jax.Array) -> Problem:
    batch = f if solver.batch_size is None else f.minibatch(jax.random.fold_in(key, steps), solver.batch_size)
    if batch is None:
        raise TypeError("batch_size needs a sum over data, as from data_loss or completion_loss")
    return Problem.of(batch)


def _batch_descent(solver: Optax, f: Problem, space: Space, key: jax.Array, steps: jax.Array) -> Any:
    return _batch(solver, f, key, steps).oracle(stay, space.params).descent(space)


def _distance(solver: Optax, f: Problem, state: State) -> jax.Array:
    return adaptive.distance(_batch(solver, f, state.key, state.steps), state.space, state.stationarity)


def _first_moments(solver: Optax, f: Problem, parameters: Any) -> Any:
    return solver.optimizer.init(parameters)


def _update(solver: Optax, f: Problem, gradient: Any, parameters: Any, state: State) -> Any:
    import optax  # Importing it takes a while, and only this solver needs it.

    def value_at(moved: Any) -> jax.Array:
        """For a line search: the objective where this step would end. Its derivative is the slope there."""
        v = direction(state.space, jax.tree.map(jnp.subtract, moved, parameters), state.memory.turns)
        end = state.space.retract(jax.lax.stop_gradient(v))._limited_like(state.space)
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


@stage
def _outcome(new: State, v: jax.Array, gradient: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    is_finite = all_finite((v, new.params)) & new._is_finite()
    status = jnp.where(is_finite, code(Status.RUNNING), code(Status.NON_FINITE))
    return is_finite, {"step_size": jnp.where(is_finite, divide(length(v), gradient), 0), "status": status}
