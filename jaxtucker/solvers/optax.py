"""Any Optax optimizer, on the manifold."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, all_finite, select, static
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point, draw_spare
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.hessian import dot, vector
from jaxtucker.objectives.unknowns import Direction, Others, others_of, params_of, shifted, tensor_of
from jaxtucker.solvers.base import Solver, State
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

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        return draw_spare(point, key)

    @property
    def _estimates(self) -> bool:
        return self.batch_size is not None

    def _current(self, f: Objective, point: Point, others: Others | None) -> tuple[Fingerprint, ...]:
        def probe(z: Any) -> Any:
            return self._update(z, self.optimizer.init(z), z, dot(z, z), lambda y: dot(y, y))

        return *super()._current(f, point, others), fingerprint(
            probe, jax.eval_shape(params_of, point.tensor, others)
        )

    def _start(self, f: Objective, state: State) -> State:
        turns = tuple(jnp.eye(r, dtype=state.tensor.dtype) for r in state.tensor.rank)
        state = state.replace(memory=_Memory(self.optimizer.init(_parameters(state, turns)), turns))
        return self._refresh(f, state) if self._estimates else state

    def _migrated(self, stored: dict[str, Any]) -> dict[str, Any]:
        return {name: array for name, array in stored.items() if name != ".gradient_norm"}

    def _refresh(self, f: Objective, state: State) -> State:
        return super()._refresh(self._batch(f, state), state)

    def _steepest(self, state: State) -> Direction:
        return state._gradient(state.point.bound)

    def _batch(self, f: Objective, state: State) -> Objective:
        """The objective at this state. A minibatch is drawn after the step to it, so it is unbiased."""
        if self.batch_size is None:
            return f
        if (batch := f.minibatch(state.step_key, self.batch_size)) is None:
            raise TypeError("batch_size needs a completion loss; for other minibatches, call step with args")
        return batch

    def _update(self, gradient: Any, moments: Any, parameters: Any, value: jax.Array, value_at: Any) -> Any:
        import optax  # Importing it takes a while, and only this solver needs it.

        optimizer = self.optimizer
        # `MultiSteps` hands extra arguments on, but is not of the class that says so.
        if not isinstance(optimizer, optax.MultiSteps):
            optimizer = optax.with_extra_args_support(optimizer)
        # Optax is not written for strict promotion.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return optimizer.update(
                gradient, moments, parameters, value=value, grad=gradient, value_fn=value_at
            )

    def _advance(self, f: Objective, state: State) -> State:
        point, turns = state.point, state.memory.turns
        batch, g = self._batch(f, state.replace(steps=state.steps - 1)), self._steepest(state) * -1
        gradient, parameters = _coordinates(state, g, turns), _parameters(state, turns)

        def value_at(moved: Any) -> jax.Array:
            v = _vector(state, jax.tree.map(jnp.subtract, moved, parameters), turns)
            return value_of(
                batch, jax.tree.map(jnp.add, point.tensor, v.velocity), shifted(state.others, v.others)
            )

        updates, moments = self._update(gradient, state.memory.optimizer, parameters, state.value, value_at)
        v = _vector(state, updates, turns)
        new = hosvd_retraction(select(all_finite(v), v, g * 0))
        frames = zip(new.tensor.factors, point.tensor.factors, turns, strict=True)
        turns = tuple(_nearest_rotation(matmul(matmul(adjoint(u), old), turn)) for u, old, turn in frames)
        moved = self._refresh(
            f,
            state.replace(point=new, others=shifted(state.others, v.others), memory=_Memory(moments, turns)),
        )
        moved = moved.replace(step_size=divide(v._length(), g._length()), status=code(Status.RUNNING))
        failed = state.replace(step_size=jnp.zeros_like(state.value), status=code(Status.NON_FINITE))
        return select(all_finite((v, new)) & moved._is_finite(), moved, failed)


def _turned(core: jax.Array, factors: Any, turns: Any) -> TuckerTensor:
    return TuckerTensor(multiply_all(core, [adjoint(q) for q in turns]), list(map(matmul, factors, turns)))


def _coordinates(state: State, v: Direction, turns: Any) -> Any:
    """`v` as the optimizer sees it: in its bases, and in the structure of the start."""
    z = v._coordinates()
    turned = _turned(z.core, z.factors, turns)
    return turned if state.others is None else state.others.join(turned, v.others)


def _parameters(state: State, turns: Any) -> Any:
    """The iterate in the optimizer's coordinates. Weight decay on them shrinks the tensor."""
    x = state.tensor
    return _coordinates(
        state,
        Direction(state.point, x.core, x.factors, None if state.others is None else state.others.values),
        turns,
    )


def _vector(state: State, updates: Any, turns: Any) -> Direction:
    z, others = tensor_of(updates).astype(state.tensor.dtype), others_of(updates, state.tensor.dtype)
    turned = _turned(z.core, z.factors, [adjoint(q) for q in turns])
    return vector(state.point, (turned, None if others is None else others.values), state.point.bound)


def _nearest_rotation(matrix: jax.Array) -> jax.Array:
    left, _, right = svd(matrix)
    return matmul(left, right)
