"""The stopping rules of section 7.1, and one on the gradient for objectives that are no error."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State, code
from jaxtucker.solvers.line_search import check_range
from jaxtucker.solvers.status import Status


class Stopping(Pytree):
    """The tolerances and budgets of `minimize`. `None` is the default, which follows the dtype."""

    max_steps: int
    error_tol: float | None = None
    change_tol: float | None = None
    gradient_tol: float | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_range(name, value, 0, float("inf"), closed=True)

    def judge(self, f: Objective, before: jax.Array, state: State, seconds: jax.Array | None) -> State:
        """Set the status of a state that was reached from the value `before`."""
        eps = float(jnp.finfo(state.value.dtype).eps)
        error = f.error(state.value)
        if error is None:
            change, size, change_tol = before - state.value, jnp.abs(before), 4 * eps
        else:
            size, change_tol = jnp.sqrt(before), max(1e-8, eps)
            change = size - jnp.sqrt(state.value)
        small_change = jnp.abs(change) < _default(self.change_tol, change_tol) * size
        small_error = error is not None and error < _default(self.error_tol, max(1e-12, 8 * eps))

        gradient_tol = jnp.asarray(_default(self.gradient_tol, 0), state.value.dtype)
        status = _first(
            (state.status == Status.NON_FINITE, Status.NON_FINITE),
            (small_error, Status.SMALL_ERROR),
            (state.stationarity <= gradient_tol, Status.SMALL_GRADIENT),
            (state.status != Status.RUNNING, state.status),
            # Creeping up to the edge of the objective's domain is no convergence.
            (small_change & state.met_nan, Status.NON_FINITE),
            (small_change & (state.steps > 0), Status.SMALL_CHANGE),
        )
        stalled = (status != Status.RUNNING) & (status != Status.NON_FINITE) & ~state.may_stop
        pending = jnp.where(stalled, status, code(Status.RUNNING))
        late = seconds is not None and seconds >= _default(self.max_seconds, np.inf)
        status = _first(
            ((status != Status.RUNNING) & ~stalled, status),
            (state.steps >= self.max_steps, Status.MAX_STEPS),
            (late, Status.MAX_SECONDS),
        )
        return state.replace(status=status, stalled=pending, gradient_tol=gradient_tol)


def _default(value: float | None, default: float) -> float:
    return default if value is None else value


def _first(*rules: tuple[jax.Array | bool, Status | jax.Array]) -> jax.Array:
    status = code(Status.RUNNING)
    for holds, result in reversed(rules):
        status = jnp.where(holds, code(result), status)
    return status


def clock(after: jax.Array) -> jax.Array:
    """The host's time, as whole seconds and microseconds, once `after` has been computed."""

    def now(_: np.ndarray) -> np.ndarray:
        return np.array(divmod(time.monotonic_ns() // 1000, 10**6), np.int32)

    # Unlike `io_callback`, this is allowed in a loop under `vmap`.
    return jax.pure_callback(now, jax.ShapeDtypeStruct((2,), jnp.int32), after, vmap_method="sequential")


def seconds_between(start: jax.Array, end: jax.Array) -> jax.Array:
    """The difference of two readings of `clock`."""
    whole, micro = (end - start).astype(jnp.float32)
    return whole + 1e-6 * micro
