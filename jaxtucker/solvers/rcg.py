"""Riemannian conjugate gradients: the paper's GeomCG (Kressner, Steinlechner and Vandereycken)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.spaces import Space, dot
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State
from jaxtucker.tensor.modes import divide

# A direction that descends less than this fraction of what the gradient does is dropped.
_LEAST_SLOPE = 0.1
# While the curvatures along successive directions agree to this share, the last one gives the first step.
# That is a little less accurate than the model's, so it pays only for a costly objective.
_STEADY = 0.5


class Conjugacy(Pytree):
    """What is kept of the last step.

    Attributes:
        space: Where it started.
        downhill: The antigradient there.
        direction: The direction that it took.
        steepness: The slope along the preconditioned antigradient. It is 0 for a restart.
        curvature: That along the direction before it, for a length of 1.
    """

    space: Space
    downhill: jax.Array
    direction: jax.Array
    steepness: jax.Array
    curvature: jax.Array


class RCG(LineSearchSolver):
    """Riemannian conjugate gradients, with the Polak-Ribière+ rule and transport by projection.

    The rank never rises above that of the start. It takes the keywords of `LineSearchSolver`.
    """

    cone: ClassVar[bool] = False

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        zero: Any = np.zeros((), state.value.dtype)
        return state.replace(memory=Conjugacy(state.space, state.downhill, state.downhill, zero, zero))

    @staged
    def step(self, f: Any, state: State) -> State:
        memory, first_step, is_conjugate = conjugate(state, self.precondition(f, state)(state.downhill))
        new = self.search(f, state, memory.direction, first_step if f.is_costly(state.params) else None)
        steepness, outcome = _restart(memory.steepness, new.status, (state.ranks, new.ranks), is_conjugate)
        return new.replace(memory=memory.replace(steepness=steepness), **outcome)


@hot_stage
def conjugate(state: State, z: jax.Array) -> tuple[Conjugacy, jax.Array, jax.Array]:
    """The memory with the next direction, a first step or 0, and whether the last direction is part of it."""
    last, g = state.memory, state.downhill
    # Stacked, the two transports are compiled once.
    transport = jax.vmap(lambda v: state.space.transport(v, last.space))
    old_g, old_direction = transport(jnp.stack([last.downhill, last.direction]))
    steepness, arriving = dot(z, g), dot(g, old_direction)
    beta = jnp.maximum(divide(steepness - dot(z, old_g), last.steepness), 0)
    beta = jnp.where(steepness + beta * arriving > _LEAST_SLOPE * steepness, beta, 0)
    direction = z + beta * old_direction

    # The slopes at the two ends of the last step give its curvature, which spares asking the objective.
    leaving = dot(last.downhill, last.direction)
    bend = divide(leaving - arriving, state.step_size * dot(last.direction, last.direction))
    is_steady = (last.steepness > 0) & (jnp.abs(bend - last.curvature) < _STEADY * bend)
    first_step = jnp.where(is_steady, divide(dot(g, direction), bend * dot(direction, direction)), 0)
    return Conjugacy(state.space, g, direction, steepness, bend), first_step, beta > 0


@stage
def _restart(steepness: jax.Array, status: jax.Array, ranks: Any, is_conjugate: jax.Array) -> tuple[Any, Any]:
    """A failure of the line search counts only once the gradient itself has been tried."""
    has_failed = status != Status.RUNNING
    retries = has_failed & is_conjugate
    outcome = {"may_stop": ~retries, "status": jnp.where(retries, code(Status.RUNNING), status)}
    before, after = (jnp.concatenate(jax.tree.leaves(rank)) for rank in ranks)
    return jnp.where(has_failed | (before != after).any(), 0, steepness), outcome
