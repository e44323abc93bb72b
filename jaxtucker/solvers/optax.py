"""Any Optax optimizer, on the manifold."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, all_finite, select, static
from jaxtucker.geometry.point import Point, draw_spare
from jaxtucker.geometry.projection import project, regauge
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import Solver, State, code
from jaxtucker.solvers.line_search import check_range
from jaxtucker.solvers.status import Status
from jaxtucker.tensor.decompositions import svd
from jaxtucker.tensor.modes import divide, matmul, multiply_all
from jaxtucker.tensor.tucker import TuckerTensor


class _Memory(Pytree):
    """The optimizer's state, and the rotation in each mode from the iterate's basis to the optimizer's."""

    optimizer: Any
    turns: tuple[jax.Array, ...]
    gradient_norm: jax.Array


class Optax(Solver):
    """Feeds the projected gradient to an Optax optimizer, and retracts along its update.

    The optimizer sees a `TuckerTensor` of coordinates whose plain norm is that of the tangent
    vector, so learning rates and clipping are in the units of the tensor. The HOSVD is free to rotate
    the bases at every step; the optimizer's bases instead turn as little as they can, so that its
    moments keep their meaning. `state.stationarity` is that of the gradient that the last step used.

    Attributes:
        optimizer: A gradient transformation, such as `optax.adam(schedule)`.
        batch_size: For a completion loss: each step reads this many entries, drawn at random, and
            the history holds their estimate of the loss. For other minibatches, call `step` with `args`.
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

    def _start(self, f: Objective, state: State) -> State:
        turns = tuple(jnp.eye(r, dtype=state.value.dtype) for r in state.tensor.rank)
        norm = project(state.point, state.descent, state.point.bound).norm()
        return state.replace(
            memory=_Memory(self.optimizer.init(_parameters(state.point, turns)), turns, norm)
        )

    def _stationarity(self, state: State) -> jax.Array:
        return state.memory.gradient_norm

    def _advance(self, f: Objective, state: State) -> State:
        import optax  # Importing it takes a while, and only this solver needs it.

        if self.batch_size is not None:
            if (batch := f.minibatch(state.step_key, self.batch_size)) is None:
                raise TypeError(
                    "batch_size needs a completion loss; for other minibatches, call step with args"
                )
            f = batch
        point, turns = state.point, state.memory.turns
        value, descent = f.descent(point)
        g = -project(point, descent, point.bound)
        gradient, parameters = _coordinates(g, turns), _parameters(point, turns)

        def value_at(moved: TuckerTensor) -> jax.Array:
            v = _vector(point, jax.tree.map(jnp.subtract, moved, parameters), turns)
            return value_of(f, jax.tree.map(jnp.add, point.tensor, v.velocity))

        update = optax.with_extra_args_support(self.optimizer).update
        updates, moments = update(
            gradient, state.memory.optimizer, parameters, value=value, grad=gradient, value_fn=value_at
        )
        v = _vector(point, updates, turns)
        new = hosvd_retraction(select(all_finite(v), v, g * 0))
        frames = zip(new.tensor.factors, point.tensor.factors, turns, strict=True)
        turns = tuple(_nearest_rotation(matmul(matmul(u.T, old), turn)) for u, old, turn in frames)
        moved = state.replace(
            point=new,
            value=value_of(f, new.tensor),
            step_size=divide(v.norm(), g.norm()),
            status=code(Status.RUNNING),
            memory=_Memory(moments, turns, g.norm()),
        )
        failed = state.replace(step_size=jnp.zeros_like(value), status=code(Status.NON_FINITE))
        return select(all_finite((v, moved.value, new)), moved, failed)


def _turned(core: jax.Array, factors: Any, turns: Any) -> TuckerTensor:
    return TuckerTensor(multiply_all(core, [q.T for q in turns]), list(map(matmul, factors, turns)))


def _coordinates(v: TangentVector, turns: Any) -> TuckerTensor:
    return _turned(
        v.core, [w * s[None, :] for w, s in zip(v.factors, v.point.singular_values, strict=True)], turns
    )


def _parameters(point: Point, turns: Any) -> TuckerTensor:
    """The iterate in the optimizer's coordinates. Weight decay on them shrinks the tensor."""
    return _coordinates(TangentVector(point, point.tensor.core, point.tensor.factors), turns)


def _vector(point: Point, coordinates: TuckerTensor, turns: Any) -> TangentVector:
    back = _turned(coordinates.core, coordinates.factors, [q.T for q in turns]).astype(point.tensor.dtype)
    factors = tuple(divide(w, s[None, :]) for w, s in zip(back.factors, point.singular_values, strict=True))
    return regauge(TangentVector(point, back.core, factors), point.bound)


def _nearest_rotation(matrix: jax.Array) -> jax.Array:
    left, _, right = svd(matrix)
    return matmul(left, right)
