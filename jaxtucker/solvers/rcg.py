"""Riemannian conjugate gradients: the paper's GeomCG (Kressner, Steinlechner and Vandereycken)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, select
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.geometry.transport import transport
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.unknowns import Direction
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.tucker import TuckerTensor

# A direction that descends less than this fraction of what the gradient does is dropped.
_LEAST_SLOPE = 0.1


class Conjugacy(Pytree):
    """The last step's antigradient and direction, and the gradient's own slope. Slope 0 restarts."""

    descent: Direction
    direction: Direction
    slope: jax.Array


class RCG(LineSearchSolver):
    """Riemannian conjugate gradients, with the Polak-Ribière+ rule and transport by projection.

    The rank never rises above that of the start. It takes the keywords of `LineSearchSolver`.
    """

    def _start(self, f: Objective, state: State) -> State:
        nothing, others = state._model(f).zero()
        zero = Direction(state.point, nothing.core, nothing.factors, others)
        return state.replace(memory=Conjugacy(zero, zero, jnp.zeros_like(state.value)))

    def _advance(self, f: Objective, state: State) -> State:
        g = self._steepest(state)
        return self._conjugate_step(
            f, state, state.rank, g, self._preconditioner(f, state, state.rank)(g), rough=True
        )

    def _conjugate_step(
        self,
        f: Objective,
        state: State,
        rank: jax.Array,
        g: Direction,
        z: Direction,
        rough: bool = False,
    ) -> State:
        """One step from the antigradient `g` and its preconditioned form `z`, both projected for `rank`."""
        last = state.memory
        moved = transport([last.descent, last.direction], state.point)
        old_g, old_direction = map(Direction.of, moved, (last.descent.others, last.direction.others))
        steepest = z._dot(g)
        beta = jnp.maximum(divide(steepest - z._dot(old_g), last.slope), 0)
        beta = jnp.where(steepest + beta * g._dot(old_direction) > _LEAST_SLOPE * steepest, beta, 0)
        direction = z._plus(old_direction * beta)
        slope = g._dot(direction)
        new = self._search(f, state, direction, slope, lambda v: hosvd_retraction(v, rank), rough=rough)
        # A failure counts only once the gradient itself has been tried.
        failed = new.status != Status.RUNNING
        retry = failed & (beta > 0)
        memory = Conjugacy(g, direction, jnp.where(failed | (new.rank != state.rank).any(), 0, steepest))
        return new.replace(
            memory=memory, may_stop=~retry, status=select(retry, code(Status.RUNNING), new.status)
        )


def unevaluated(x: TuckerTensor, key: jax.Array) -> State:
    """A state for `RCG` that is made on the host, and so spares compiling `first_state`.

    With no gradient and an infinite value, its first step only puts `x` in padded form and evaluates it.
    """
    zero, no, running = np.zeros((), x.dtype), np.array(False), np.int32(Status.RUNNING)
    point = Point(x, np.array(x.rank, np.int32), tuple(np.ones(r, x.dtype) for r in x.rank))  # type: ignore[arg-type,misc]
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), x)
    still = Direction(point, nothing.core, nothing.factors)
    parts: tuple[Any, ...] = (
        point,
        zero + np.inf,
        nothing,
        zero,
        zero,
        np.int32(0),
        running,
        no,
        ~no,
        running,
        zero,
    )
    return jax.device_put(State(*parts, key, Conjugacy(still, still, zero), None, zero))  # type: ignore[arg-type,call-arg]


def restarted(state: State) -> State:
    """`state` with the previous direction forgotten."""
    return state.replace(memory=state.memory.replace(slope=jnp.zeros_like(state.value)))
