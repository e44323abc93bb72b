"""`minimize`: the one `lax.while_loop` that drives every solver."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.geometry.point import check_bound
from jaxtucker.objectives.base import Function, Objective, as_objective
from jaxtucker.objectives.completion import CompletionLoss
from jaxtucker.solvers.base import Solver, State, _init, _step, code
from jaxtucker.solvers.callbacks import Callback, forget, listen, notify
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.implicit import differentiable
from jaxtucker.solvers.resume import continued, resumable
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.stopping import Stopping, clock, seconds_between
from jaxtucker.tensor import checks
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor

_MAX_HISTORY = 100_000


def minimize(
    f: Function,
    x0: TuckerTensor | Solution,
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
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Minimize `f` over the tensors of Tucker rank at most `max_rank`.

    It runs under `jit` and `vmap`. The result's `tensor` and `value` are differentiable, implicitly
    and at the result's rank, in `args` and in whatever `f` holds or closes over.

    Args:
        f: A function `f(x, *args)` of a `TuckerTensor` that returns a scalar. It must depend only
            on the tensor that `x` stands for, not on how that is factored.
        x0: The start, at the bound or below it. Given an earlier `Solution` and the same solver and
            objective, the solve goes on as if it had not stopped, for `max_steps` more.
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
        callback: Called on the host with a `Progress` after each step. It returns True to stop.
        progress: Whether to show a progress bar.
    """
    solver = GRAP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GRAP(), not {solver!r}")
    objective, measure = as_objective(f, args), None if metric is None else as_objective(metric)
    max_steps = min(operator.index(max_steps), 2**30)
    stopping = Stopping(
        max_steps,
        error_tol,
        0.0 if change_tol is None and not solver.descends else change_tol,
        gradient_tol,
        max_seconds,
    )
    start: TuckerTensor | Solution
    if isinstance(x0, Solution):
        start, bound = resumable(x0, solver, objective, max_rank), x0.tensor.rank
        rows, dtype = min(len(x0.history.value) + max_steps, _MAX_HISTORY + 1), x0.tensor.dtype
    else:
        start, bound = x0, check_bound(x0, max_rank)
        rows, dtype = (
            min(max_steps, _MAX_HISTORY) + 1,
            x0.dtype if objective.dtype is None else objective.dtype,
        )
        if isinstance(objective, CompletionLoss) and not solver.adapts:
            checks.warn_too_few(objective.obs.count, x0.shape, bound)
    listener = listen(callback, progress, max_steps) if callback is not None or progress else None
    inputs = solver, objective, start, as_key(key), stopping, measure
    shape = (x0.tensor if isinstance(x0, Solution) else x0).shape
    like = TuckerTensor(
        np.zeros(bound, dtype), [np.zeros(size, dtype) for size in zip(shape, bound, strict=True)]
    )
    solution = differentiable(lambda: solve(*inputs, bound, rows, listener), objective, like, inputs)
    if listener is not None and is_concrete(solution):
        jax.block_until_ready(solution)
        forget(listener)
    return solution


@functools.partial(jax.jit, static_argnums=(6, 7))
def solve(
    solver: Solver,
    f: Objective,
    x0: TuckerTensor | Solution,
    key: jax.Array,
    stopping: Stopping,
    metric: Objective | None,
    bound: checks.Shape,
    rows: int,
    listener: jax.Array | int | None = None,
) -> Solution:
    """`minimize` on checked arguments, with `rows` rows of history."""
    past = x0 if isinstance(x0, Solution) else None
    state = _init(solver, f, x0, key, bound) if past is None else past.state
    start = None if stopping.max_seconds is None else clock(state.value)
    earlier = jnp.float32(0) if past is None or past.history.seconds is None else past.history.seconds[-1]

    def record(state: State, seconds: jax.Array | None) -> History:
        with jax.default_matmul_precision("highest"):
            measured = None if metric is None else metric(state.tensor)
        seconds = None if seconds is None else earlier + seconds
        singular_values = state.point.singular_values
        return History(
            state.value, state.stationarity, state.step_size, state.rank, singular_values, measured, seconds
        )

    def advance(solution: Solution) -> Solution:
        state = _step(solver, f, solution.state)
        seconds = None if start is None else seconds_between(start, clock(state.value))
        state = stopping.judge(f, solution.value, state, seconds)
        if listener is not None:
            stop = notify(jnp.asarray(listener), state, solution.state.status == Status.RUNNING)
            state = state.replace(
                status=jnp.where(stop & (state.status == Status.RUNNING), code(Status.STOPPED), state.status)
            )
        row = jnp.minimum(state.steps, rows - 1)
        return Solution(
            state, jax.tree.map(lambda h, new: h.at[row].set(new), solution.history, record(state, seconds))
        )

    zero = None if start is None else jnp.float32(0)
    history = jax.tree.map(lambda row: jnp.broadcast_to(row, (rows, *jnp.shape(row))), record(state, zero))
    if past is None:
        state = stopping.judge(f, state.value, state, zero)
    else:
        history = continued(past.history, history)
        state = state.replace(status=code(jnp.where(stopping.max_steps > 0, Status.RUNNING, state.status)))
        stopping = stopping.replace(max_steps=stopping.max_steps + state.steps)
    last = jax.lax.while_loop(
        lambda solution: solution.state.status == Status.RUNNING, advance, Solution(state, history)
    )
    filled = jnp.minimum(jnp.arange(rows, dtype=jnp.int32), last.steps)
    return last.replace(history=jax.tree.map(lambda h: h[filled], last.history))
