"""`minimize`: checks its arguments, and hands the solve to the driver that suits the context."""

import math
import operator
from typing import Any

import jax

from jaxtucker._pytree import is_concrete
from jaxtucker._tracing import Fingerprint, fingerprint, is_staging
from jaxtucker.geometry.point import abstract_point, check_bound
from jaxtucker.objectives.base import Function, as_objective
from jaxtucker.objectives.completion import CompletionLoss
from jaxtucker.sampling import sharding
from jaxtucker.solvers import stretches, traced
from jaxtucker.solvers.base import Solver, begin
from jaxtucker.solvers.callbacks import Callback, Listener
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.implicit import differentiable
from jaxtucker.solvers.job import MAX_HISTORY, Job
from jaxtucker.solvers.resume import resumable
from jaxtucker.solvers.solution import Solution
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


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
    change_tol = 0.0 if change_tol is None and not solver.descends else change_tol
    stopping = Stopping(max_steps, error_tol, change_tol, gradient_tol)
    check_range("max_seconds", max_seconds, 0, math.inf, closed=True)
    listener = Listener(callback, progress, max_steps) if callback is not None or progress else None
    x, bound = (x0.tensor, x0.tensor.rank) if isinstance(x0, Solution) else (x0, check_bound(x0, max_rank))
    if isinstance(objective, CompletionLoss) and x is x0 and not solver.adapts:
        checks.warn_too_few(objective.obs.count, x.shape, bound)
    like = abstract_point(x, bound, objective.dtype).tensor
    with sharding.on_devices((objective, measure)):
        current = solver._current(objective, x, bound)
        watched = Fingerprint() if measure is None else fingerprint(lambda m, y: m(y), measure, like)
    job = Job(solver, objective, stopping, measure, (*current, watched))

    def solve(driver: Any, x0: TuckerTensor | Solution, key: jax.Array) -> Solution:
        if not isinstance(x0, Solution):
            state, rows = begin(solver, objective, x0, key, bound, current), min(max_steps, MAX_HISTORY) + 1
            return driver.run(job, state, None, rows, max_seconds, listener)
        past, rows = resumable(x0, solver, objective, max_rank, current), len(x0.history.value) + max_steps
        steps = int(past.steps) if driver is stretches else past.steps
        longer = job.replace(stopping=stopping.replace(max_steps=max_steps + steps))
        return driver.run(longer, past.state, past.history, min(rows, MAX_HISTORY + 1), max_seconds, listener)

    data = objective, measure, [found.mesh for found in (*current, watched)]
    closed = not any(found.closes_over_tracer for found in (*current, watched))
    if closed and is_concrete((job, x0, key, max_seconds)) and not is_staging():
        with sharding.on_devices(data, (x0, as_key(key))) as placed:
            solution = solve(stretches, *placed)
        return sharding.handed_back(data, solution)
    if (listener is not None or max_seconds is not None) and getattr(sharding.mesh_of(data), "size", 1) > 1:
        raise ValueError(
            "on sharded entries, callback, progress and max_seconds work only outside jit, vmap and grad: "
            "calling the host from inside the devices' loop can deadlock"
        )
    try:
        return differentiable(lambda: solve(traced, x0, as_key(key)), objective, like)
    except Exception:
        if listener is None or listener.error is None:
            raise
        error, listener.error = listener.error, None
        # JAX keeps the program that failed, and would keep the callback with it.
        listener.callback = None
        raise error from None
