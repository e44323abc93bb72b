"""`minimize`: checks its arguments, and hands the solve to the driver."""

import math
import operator
import warnings
from typing import Any

import jax

from jaxtucker._closure import Closure
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.process import MAX_HISTORY
from jaxtucker.driver.run import is_plain, run, with_callback_errors
from jaxtucker.driver.status import Status
from jaxtucker.geometry.point import abstract_point, check_bound
from jaxtucker.objectives.base import Function, as_objective, is_opaque
from jaxtucker.objectives.entrywise import in_kernel_order
from jaxtucker.objectives.unknowns import tensor_of
from jaxtucker.sampling import sharding
from jaxtucker.solvers.base import Solver, State, prepared, read_start, solve_dtype
from jaxtucker.solvers.callbacks import Callback, describe
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.implicit import differentiable
from jaxtucker.solvers.job import Job, compile_ahead, opening, overridden_code
from jaxtucker.solvers.resume import resumable
from jaxtucker.solvers.solution import Solution
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.solvers.verdict import audited
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.random import as_key


def minimize(
    f: Function,
    x0: Any,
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

    It runs under `jit` and `vmap`. The result's `params` and `value` are differentiable, implicitly
    and at the result's rank, in `args` and in whatever `f` holds or closes over.

    Args:
        f: A function `f(x, *args)` that returns a real scalar, where `x` is like `x0`. It must depend
            only on the tensor that a `TuckerTensor` stands for, not on how that is factored.
        x0: The start: a `TuckerTensor` at the bound or below it, or a pytree with one and any arrays.
            Given an earlier `Solution` or `State` and the same solver and objective, the solve goes on as if
            it had not stopped, for `max_steps` more.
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
        metric: A function of each iterate's tensor to record in the history, such as `test.relative_error`.
        key: For the solver's random choices. The default is a fixed key.
        callback: Called on the host with a `Progress` after each step. It returns True to stop.
        progress: Whether to show a progress bar.
    """
    solver = GRAP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GRAP(), not {solver!r}")
    objective, measure = as_objective(f, args), None if metric is None else Closure.of(metric)
    max_steps = min(operator.index(max_steps), 2**30)
    change_tol = 0.0 if change_tol is None and not solver.descends else change_tol
    stopping = Stopping(max_steps, error_tol, change_tol, gradient_tol)
    check_range("max_seconds", max_seconds, 0, math.inf, closed=True)
    listener = Listener(describe, callback, progress, max_steps) if callback is not None or progress else None
    goes_on = isinstance(x0, Solution | State)
    if goes_on:
        start, bound = (x0.tensor, getattr(x0, "state", x0).others), x0.tensor.rank
    else:
        bound, start = check_bound(tensor_of(x0), max_rank), read_start(objective, x0)
        if (count := objective._count()) is not None and not solver.adapts:
            checks.warn_too_few(count, start[0].shape, bound)
    with sharding.on_devices((objective, measure)):
        solver, objective, current = prepared(solver, objective, args, *start, bound)
        current += overridden_code(solver, objective, start, bound)
        like = abstract_point(start[0], bound, solve_dtype(objective, start[0])).tensor
        checks.warn_emulated(like.dtype)
        measure = measure and measure.traced(like)
        watched = Fingerprint() if measure is None else fingerprint(lambda m, y: m(y), measure, like)
    closes_over_tracer = any(found.closes_over_tracer for found in (*current, watched))
    if is_plain(objective) and not closes_over_tracer:
        objective = in_kernel_order(objective, like, start[1])
    job = Job(solver, objective, stopping, measure, (*current, watched))

    def solve(origin: Any, key: jax.Array) -> tuple[Solution, Any]:
        if goes_on:
            past = resumable(origin, solver, objective, max_rank, current)
            steps = int(past.steps) if is_plain(past.steps) else past.steps
            longer = job.replace(stopping=stopping.replace(max_steps=max_steps + steps))
            rows = min(len(past.history.value) + max_steps, MAX_HISTORY + 1)
            state, history = run(longer, past.state, past.history, rows, max_seconds, listener)
        else:
            state = opening(solver, objective, origin, key, bound, current)
            state, history = run(job, state, None, min(max_steps, MAX_HISTORY) + 1, max_seconds, listener)
        state, flawed = audited(objective, state, current) if is_opaque(objective) else (state, False)
        return Solution(state, history), flawed

    origin, data = (
        x0 if goes_on else start,
        (job, [found.mesh for found in (*current, watched)]),
    )
    if closes_over_tracer or not is_plain((job, origin, key, max_seconds)):
        return with_callback_errors(
            lambda: differentiable(lambda: solve(origin, as_key(key))[0], objective), listener
        )
    with sharding.on_devices(data, (origin, as_key(key))) as placed:
        if not goes_on and sharding.mesh_of(data) is None:
            compile_ahead(job, placed[0], placed[1], bound, current)
        solution, flawed = solve(*placed)
    if flawed:
        warnings.warn(Status.DEPENDS_ON_FACTORS.message, stacklevel=2)
    return sharding.handed_back(data, solution)
