"""`minimize`: the one `lax.while_loop` that drives every solver."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import check_bound
from jaxtucker.objectives.base import Function, Objective, as_objective
from jaxtucker.solvers.base import Solver, State, _init, _step
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.stopping import Stopping, clock, seconds_between
from jaxtucker.tensor import checks
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor

_MAX_HISTORY = 100_000


def minimize(
    f: Function,
    x0: TuckerTensor,
    solver: Solver | None = None,
    *,
    max_rank: checks.RankLike | None = None,
    max_steps: int = 500,
    args: tuple[Any, ...] = (),
    error_tol: float | None = None,
    change_tol: float | None = None,
    gradient_tol: float | None = None,
    max_seconds: float | None = None,
    metric: Function | None = None,
    key: jax.Array | None = None,
) -> Solution:
    """Minimize `f` over the tensors of Tucker rank at most `max_rank`.

    Args:
        f: A function `f(x, *args)` of a `TuckerTensor` that returns a scalar. It must depend only
            on the tensor that `x` stands for, not on how that is factored.
        x0: The start, at the bound or below it.
        solver: The method. The default is `GRAP()`.
        max_rank: The bound: one integer, or one for each mode. The default is `x0.rank`.
        max_steps: The most steps to take.
        args: Further arguments of `f`. New arrays or floats in them do not compile again.
        error_tol: Stop below this training error, if `f` is a completion loss. The default is 1e-12
            in float64 and 1e-6 in float32.
        change_tol: Stop once a step changes the training error by less than this fraction (default
            1e-8, or eps). For other objectives it applies to the value (default 4 eps).
        gradient_tol: Stop once the projected gradient has at most this norm. The default is 0.
        max_seconds: Stop after this much time, compiling aside. `math.inf` only records the times.
        metric: A function of each iterate to record in the history, such as `test.relative_error`.
        key: For the solver's random choices. The default is a fixed key.
    """
    solver = GRAP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GRAP(), not {solver!r}")
    stopping = Stopping(
        min(operator.index(max_steps), 2**31 - 2), error_tol, change_tol, gradient_tol, max_seconds
    )
    measure = None if metric is None else as_objective(metric)
    bound, rows = check_bound(x0, max_rank), min(max_steps, _MAX_HISTORY) + 1
    return solve(solver, as_objective(f, args), x0, as_key(key), stopping, measure, bound, rows)


@functools.partial(jax.jit, static_argnums=(6, 7))
def solve(
    solver: Solver,
    f: Objective,
    x0: TuckerTensor,
    key: jax.Array,
    stopping: Stopping,
    metric: Objective | None,
    bound: checks.Shape,
    rows: int,
) -> Solution:
    """`minimize` on checked arguments, with `rows` rows of history."""
    state = _init(solver, f, x0, key, bound)
    start = None if stopping.max_seconds is None else clock(state.value)

    def record(state: State, seconds: jax.Array | None) -> History:
        with jax.default_matmul_precision("highest"):
            measured = None if metric is None else metric(state.tensor)
        singular_values = state.point.singular_values
        return History(
            state.value, state.stationarity, state.step_size, state.rank, singular_values, measured, seconds
        )

    def advance(solution: Solution) -> Solution:
        state = _step(solver, f, solution.state)
        seconds = None if start is None else seconds_between(start, clock(state.value))
        state = stopping.judge(f, solution.value, state, seconds)
        row = jnp.minimum(state.steps, rows - 1)
        return Solution(
            state, jax.tree.map(lambda h, new: h.at[row].set(new), solution.history, record(state, seconds))
        )

    zero = None if start is None else jnp.float32(0)
    history = jax.tree.map(lambda row: jnp.broadcast_to(row, (rows, *jnp.shape(row))), record(state, zero))
    first = Solution(stopping.judge(f, state.value, state, zero), history)
    last = jax.lax.while_loop(lambda solution: solution.state.status == Status.RUNNING, advance, first)
    filled = jnp.minimum(jnp.arange(rows, dtype=jnp.int32), last.steps)
    return last.replace(history=jax.tree.map(lambda h: h[filled], last.history))
