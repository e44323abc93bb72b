"""The one place where a solve becomes a success: the evidence is taken again at the point that it returns.

A small change, or a line search that finds nothing, shows only that the method's own step was poor. That
also happens with a tiny step size, a bad preconditioner, a warm-up, or an objective with no minimum. So
the objective is probed along the plain projected gradient. A solve with more to gain there goes on if it
can, and otherwise has failed.
"""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import Solver, State, code, measured
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.stopping import Stopping, largest_pull
from jaxtucker.tensor.modes import divide

# Each probe is so many times as long as the last. A gain is real once so many in a row bear out the slope.
_LONGER, _IN_A_ROW, _MOST_PROBES = 4, 3, 24


def is_open(solver: Solver, status: jax.Array | int) -> jax.Array | bool:
    """Whether a status has yet to be confirmed. A small error or gradient is its own evidence, if exact."""
    if solver._estimates:
        return status != Status.RUNNING
    return (status == Status.SMALL_CHANGE) | (status == Status.PRECISION_LIMIT)


def confirm(solver: Solver, f: Objective, stopping: Stopping, state: State) -> State:
    """`state` with a status that holds, which may be `RUNNING`, and with the objective's own value."""
    claimed, status, exact = state.status, state.status, state
    go_on = code(jnp.where(state.steps >= stopping.max_steps, Status.MAX_STEPS, Status.RUNNING))
    if solver._estimates:
        value, descent = f.descent(state.point)
        exact = measured(solver, state.replace(value=value, descent=descent, status=code(Status.RUNNING)))
        tolerance = (claimed == Status.SMALL_ERROR) | (claimed == Status.SMALL_GRADIENT)
        status = jnp.where(tolerance, stopping.judge(f, jnp.inf + value, exact).status, claimed)
    refuted = _more_to_gain(solver, f, stopping, exact)
    status = jnp.where(refuted & (claimed == Status.SMALL_CHANGE), go_on, status)
    status = jnp.where(refuted & (claimed == Status.PRECISION_LIMIT), code(Status.LINE_SEARCH_FAILED), status)
    return select(status == Status.RUNNING, state, exact).replace(status=status)


def _more_to_gain(solver: Solver, f: Objective, stopping: Stopping, state: State) -> jax.Array:
    """Whether a step along the gradient clearly gains more than `change_tol` and rounding."""
    g, limits = solver._steepest(state), jnp.finfo(state.value.dtype)
    slope = g._dot(g)
    allowed = jnp.maximum(2 * stopping.least_change(f, state), 100 * limits.eps) * jnp.abs(state.value)
    first = jnp.maximum(allowed, 100 * limits.eps * state.point.norm() * g._length())

    def probe(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, predicted, run, last, _ = carry
        gain = state.value - value_of(f, (g * divide(predicted, slope)).added_to(state.tensor.core))
        # Rounding can look like a gain, but not like one that grows with the step.
        run = jnp.where((gain > 0.4 * predicted) & (gain < 2 * predicted), run + 1, 0)
        past_minimum = (last < 0) & (gain < 0.6 * _LONGER**2 * last) & (gain > 3 * _LONGER**2 * last)
        return (
            count + 1,
            _LONGER * predicted,
            run,
            gain,
            past_minimum | (run >= _IN_A_ROW) | (count >= _MOST_PROBES),
        )

    start: tuple[jax.Array, ...] = jnp.int32(1), first, jnp.int32(0), jnp.zeros_like(first), ~(slope > 0)
    run = jax.lax.while_loop(lambda carry: ~carry[-1], probe, start)[2]
    # A point or a gradient whose square is out of range cannot be probed.
    return (run >= _IN_A_ROW) | ~jnp.isfinite(first) | (slope == 0) & (largest_pull(state) > 0)
