"""`minimize`: checks its arguments, and hands the solve to the driver."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxtucker._pytree import is_concrete
from jaxtucker.driver.history import MAX_HISTORY
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.run import run, with_callback_errors
from jaxtucker.driver.status import Status
from jaxtucker.geometry.bounds import check_bounds
from jaxtucker.geometry.unknowns import checked_unknowns, is_tensor, map_tensors, per_tensor, tensors_of
from jaxtucker.objectives.base import Function
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import FAILS_WHEN_PADDED, Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.flow import is_plain
from jaxtucker.programs.stage import finish_compiling, shapes_of
from jaxtucker.sampling import sharding
from jaxtucker.sampling.planning import Layouts
from jaxtucker.solvers.base import Solver
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.implicit import with_derivatives
from jaxtucker.solvers.job import Job, Progress, describe
from jaxtucker.solvers.resume import check_resumable, resumed
from jaxtucker.solvers.solution import Solution
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.solvers.verdict import audited
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import tensor_shapes


def minimize(
    f: Function,
    x0: Any,
    solver: Solver | None = None,
    *,
    max_rank: Any = None,
    max_steps: int = 500,
    args: tuple[Any, ...] = (),
    error_tol: float | None = None,
    change_tol: float | None = None,
    gradient_tol: float | None = None,
    max_seconds: float | None = None,
    metric: Function | None = None,
    key: jax.Array | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
    progress: bool = False,
    approximate_derivative: bool = False,
) -> Solution:
    """Minimize `f` over the tensors of Tucker rank at most `max_rank`.

    It runs under `jit` and `vmap`. The result's `params` and `value` are differentiable, implicitly
    and at the result's rank, in `args` and in whatever `f` holds or closes over.

    Args:
        f: A function `f(x, *args)` that returns a real scalar, where `x` is like `x0`. It must depend
            only on the tensor that a `TuckerTensor` stands for, not on how that is factored.
        x0: The start: a `TuckerTensor` at the bound or below it, or a pytree of such tensors and arrays.
            Given an earlier `Solution` or `State` and the same solver and objective, the solve goes on as if
            it had not stopped, for `max_steps` more.
        solver: The method. The default is `GRAP()`.
        max_rank: The bound: one integer, or one for each mode. The default is `x0.rank`.
            For several tensors it may be a pytree like `x0`, and a dict may leave out the arrays.
        max_steps: The most steps to take.
        args: Further arguments of `f`. New arrays or floats in them do not compile again.
        error_tol: Stop below this training error, if `f` is a completion loss. The default is 1e-12
            in float64 and 1e-6 in float32.
        change_tol: Stop once a step changes the training error by less than this fraction (default
            1e-8, or eps). For other objectives it applies to the value (default 4 eps).
        gradient_tol: Stop once the projected gradient has at most this norm. The default is 0.
        max_seconds: Stop after this much time, compiling aside. `math.inf` only records the times.
        metric: A function of each iterate's `params` to record in the history. Where they hold one tensor, it
            may be a function of that alone, such as `test.relative_error`.
        key: For the solver's random choices. The default is a fixed key.
        callback: Called on the host with a `Progress` after each step. It returns True to stop.
        progress: Whether to show a progress bar.
        approximate_derivative: Whether a solve that has not converged gets the derivative that it would
            have if it had, which is wrong by an unknown amount. By default that derivative is NaN.
    """
    solver = GRAP() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GRAP(), not {solver!r}")
    problem, max_steps = Problem.of(f, args, Layouts()), min(operator.index(max_steps), 2**30)
    change_tol = 0.0 if change_tol is None and not solver.descends else change_tol
    stopping = Stopping(max_steps, error_tol, change_tol, gradient_tol)
    check_range("max_seconds", max_seconds, 0, math.inf, closed=True)
    listener = Listener(describe, callback, progress, max_steps) if callback is not None or progress else None
    if isinstance(x0, Solution | State):
        check_resumable(x0, problem, max_rank)
        start, bounds = x0.params, [x.rank for x in tensors_of(x0.params)]
    else:
        bounds = check_bounds(x0, max_rank)
        start = x0 = checked_unknowns(x0, problem.dtype)
        if (count := problem.objective._count()) is not None and not solver.adapts:
            checks.warn_too_few(count, tensors_of(start)[0].shape, bounds[0])
    limits = bounds if solver.cone else [x.rank for x in tensors_of(start)]
    problem, bound = problem.replace(first_limit=max(map(max, limits))), per_tensor(start, bounds)
    checks.warn_emulated(tensors_of(start)[0].dtype)
    with sharding.on_devices((problem.objective, getattr(metric, "__self__", None))):
        like = _traced(problem, start, bounds)
        measure = None if metric is None else problem.closure("metric", lambda: _traced_metric(metric, like))
    job, data = Job(solver, problem, stopping, measure), (problem.objective, list(problem.closures.values()))
    solve = functools.partial(_solve, job, bound, listener, sharding.mesh_of(data))

    if is_plain((data, solver, stopping, x0, key, max_seconds)):
        with sharding.on_devices(data, (x0, start, as_key(key))) as (origin, start, placed_key):
            _rehearse(job, start, bound, placed_key)
            # Only now is it known that no function of the solver's closes over a tracer.
            runs_now = is_concrete(list(problem.closures.values()))
            if max_seconds is not None:
                finish_compiling()
            solution, is_flawed = solve(origin, placed_key, max_seconds) if runs_now else (None, False)
        if is_flawed:
            warnings.warn(Status.DEPENDS_ON_FACTORS.message, stacklevel=2)
        if solution is not None:
            return sharding.handed_back(data, solution)

    def traced_solve() -> Solution:
        whole = jax.lax.stop_gradient(Closure.of(lambda: solve(x0, as_key(key), max_seconds)[0]))
        # No cache of ours holds a listener, so it lives only as long as the caller's own program.
        solution = whole.compiled() if listener is None else jax.jit(lambda closure: closure())(whole)
        return with_derivatives(solution, problem, approximate_derivative)

    return with_callback_errors(traced_solve, listener)


def _traced(f: Problem, start: Any, bounds: list[checks.Shape]) -> Any:
    """Trace the objective at the bounds, and return the shapes of the unknowns there."""
    remaining = iter(bounds)
    like = map_tensors(lambda x: tensor_shapes(x.shape, next(remaining), x.dtype), shapes_of(start))
    try:
        f.oracle(stay, like)
    except (TypeError, ValueError) as error:
        f.oracle(stay, start)
        raise TypeError(FAILS_WHEN_PADDED) from error
    return like


def _traced_metric(metric: Function, like: Any) -> Closure:
    """The metric as a function of the unknowns. It gets their only tensor, if it can work with that."""
    if is_tensor(like) or len(tensors_of(like)) > 1:
        return Closure.of(metric, like)
    try:
        of_tensor = Closure.of(metric, *tensors_of(like))
    except (TypeError, ValueError, LookupError, AttributeError):
        # If this fails too, the traceback shows both errors.
        return Closure.of(metric, like)
    return Closure.of(lambda params: of_tensor(*tensors_of(params)), like)


def _rehearse(job: Job, start: Any, bound: Any, key: jax.Array) -> None:
    """Go through a solve with shapes for arrays, so that all its stages compile side by side."""
    if not jax.config.values["jax_disable_jit"]:
        state = job.solver.init(job.f, shapes_of(start), max_rank=bound, key=shapes_of(key))
        state = job.confirmed(job.step(shapes_of(job.judged(state, state))))
        job.row(state)
        audited(job.f, state)


def _solve(
    job: Job, bound: Any, listener: Listener | None, mesh: Any, x0: Any, key: Any, max_seconds: Any
) -> tuple[Solution, Any]:
    """The solution, and whether the objective depends on the factorization."""
    max_steps, past = job.stopping.max_steps, None
    if isinstance(x0, Solution | State):
        earlier = resumed(x0, job.solver, job.f, max_steps)
        state, past = earlier.state, earlier.history
        steps = int(state.steps) if is_plain(state.steps) else state.steps
        job = dataclasses.replace(job, stopping=job.stopping.replace(max_steps=max_steps + steps))
    else:
        state = job.solver.init(job.f, x0, max_rank=bound, key=key)
        state = job.judged(state, state)
    rows = min(max_steps + (1 if past is None else len(past.value)), MAX_HISTORY + 1)
    state, history = run(job, state, past, rows, max_seconds, listener, mesh)
    state, is_flawed = audited(job.f, state)
    return Solution(state, history), is_flawed
