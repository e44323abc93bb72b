"""The stopping rules of section 7.1, and one on the gradient for objectives that are no error."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import restrict
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.tensor.checks import check_range

# A solver's status that holds even where a tolerance is met.
_OVERRULING = Status.NON_FINITE, Status.RANK_LIMIT, Status.UNVERIFIED, Status.TOO_FEW_DATA


class Stopping(Pytree):
    """The tolerances and the most steps of `minimize`. `None` is the default, which follows the dtype."""

    max_steps: int
    error_tol: float | None = None
    change_tol: float | None = None
    gradient_tol: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_range(name, value, 0, float("inf"), closed=True)

    @stage
    def judge(self, state: State, error: Any, value: jax.Array, stationarity: jax.Array) -> State:
        """Set the status. `error` is the state's own, and `value` and `stationarity` are a step older."""
        if error is None:
            change, size = value - state.value, jnp.abs(value)
        else:
            change, size = jnp.sqrt(value) - jnp.sqrt(state.value), jnp.sqrt(value)
        small_change = jnp.abs(change) < self.least_change(state, error is not None) * size
        if error is None and self.change_tol is None:
            # The value may be mostly a constant. Steps go on while the gradient shows quick progress.
            small_change &= state.stationarity > stationarity / 2
        eps = float(jnp.finfo(state.value.dtype).eps)
        small_error = error is not None and error < _default(self.error_tol, max(1e-12, 8 * eps), state)

        gradient_tol = _default(self.gradient_tol, 0, state)
        status = _first(
            ((state.status == np.array(_OVERRULING, np.int32)).any(), state.status),
            (small_error, Status.SMALL_ERROR),
            (jnp.maximum(state.stationarity, largest_partial(state)) <= gradient_tol, Status.SMALL_GRADIENT),
            (state.status != Status.RUNNING, state.status),
            # Creeping up to the edge of the objective's domain is no convergence.
            (small_change & state.met_nan, Status.NON_FINITE),
            (small_change & (state.steps > 0), Status.SMALL_CHANGE),
        )
        stalled = (status != Status.RUNNING) & (status != Status.NON_FINITE) & ~state.may_stop
        pending = jnp.where(stalled, status, code(Status.RUNNING))
        status = _first(
            ((status != Status.RUNNING) & ~stalled, status),
            (state.steps >= self.max_steps, Status.MAX_STEPS),
        )
        return state.replace(status=status, stalled=pending, gradient_tol=gradient_tol)

    def least_change(self, state: State, is_error: bool) -> jax.Array:
        """`change_tol`, or its default for an objective that is a squared error or is not."""
        eps = float(jnp.finfo(state.value.dtype).eps)
        return _default(self.change_tol, max(1e-8, eps) if is_error else 4 * eps, state)


def largest_partial(state: State, *places: int) -> jax.Array:
    """The gradient's largest element in the cores, by default in those of all tensors.

    Unlike the gradient's norm, that shows where the gradient is tiny or X is 0.
    """

    def largest(place: int) -> jax.Array:
        core, rank = state.space._item(state.partials, place).core, state.space.parts[place].point.rank
        return jnp.abs(restrict(core, jnp.maximum(rank, 1))).max()

    return functools.reduce(jnp.maximum, map(largest, places or state.space._places))


def is_same_loss(loss: jax.Array, before: jax.Array) -> jax.Array:
    """Whether a validation loss is, up to rounding, what it was before at the same point."""
    return jnp.isclose(loss, before, rtol=100 * float(jnp.finfo(loss.dtype).eps), atol=0)


def _default(value: float | None, default: float, state: State) -> jax.Array:
    return jnp.asarray(default if value is None else value, state.value.dtype)


def _first(*rules: tuple[jax.Array | bool, Status | jax.Array]) -> jax.Array:
    status = code(Status.RUNNING)
    for holds, result in reversed(rules):
        status = jnp.where(holds, code(result), status)
    return status
