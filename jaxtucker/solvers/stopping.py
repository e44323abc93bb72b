"""The stopping rules of section 7.1, and one on the gradient for objectives that are no error."""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import restrict
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.tensor.checks import check_range


class Stopping(Pytree):
    """The tolerances and the most steps of `minimize`. `None` is the default, which follows the dtype."""

    max_steps: int
    error_tol: float | None = None
    change_tol: float | None = None
    gradient_tol: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_range(name, value, 0, float("inf"), closed=True)

    def judge(self, f: Objective, before: State, state: State) -> State:
        """Set the status of a state that was reached from `before`. See also `verdict.py`."""
        error = f.error(state.value)
        if error is None:
            change, size = before.value - state.value, jnp.abs(before.value)
        else:
            change, size = jnp.sqrt(before.value) - jnp.sqrt(state.value), jnp.sqrt(before.value)
        small_change = jnp.abs(change) < self.least_change(f, state) * size
        if error is None and self.change_tol is None:
            # The value may be mostly a constant. Steps go on while the gradient shows quick progress.
            small_change &= state.stationarity > before.stationarity / 2
        eps = float(jnp.finfo(state.value.dtype).eps)
        small_error = error is not None and error < _default(self.error_tol, max(1e-12, 8 * eps), state)

        gradient_tol = _default(self.gradient_tol, 0, state)
        largest = largest_partial(state)
        status = _first(
            ((state.status == Status.NON_FINITE) | (state.status == Status.RANK_LIMIT), state.status),
            (small_error, Status.SMALL_ERROR),
            (jnp.maximum(state.stationarity, largest) <= gradient_tol, Status.SMALL_GRADIENT),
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

    def least_change(self, f: Objective, state: State) -> jax.Array:
        """`change_tol`, or its default."""
        eps = float(jnp.finfo(state.value.dtype).eps)
        return _default(self.change_tol, 4 * eps if f.error(state.value) is None else max(1e-8, eps), state)


def largest_partial(state: State) -> jax.Array:
    """The gradient's largest element in the core. Unlike its norm, that shows where it is tiny or X is 0."""
    return jnp.abs(restrict(state.descent.core, jnp.maximum(state.rank, 1))).max()


def _default(value: float | None, default: float, state: State) -> jax.Array:
    return jnp.asarray(default if value is None else value, state.value.dtype)


def _first(*rules: tuple[jax.Array | bool, Status | jax.Array]) -> jax.Array:
    status = code(Status.RUNNING)
    for holds, result in reversed(rules):
        status = jnp.where(holds, code(result), status)
    return status
