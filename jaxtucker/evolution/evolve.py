"""`evolve`: checks its arguments, and hands the integration to the driver."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import is_concrete
from jaxtucker.driver.history import MAX_HISTORY
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.run import run, with_callback_errors
from jaxtucker.evolution.exponential import norm_of, table_levels
from jaxtucker.evolution.forward import forward_only
from jaxtucker.evolution.integration import Integration, Moment, State, begin, describe, widths, with_table
from jaxtucker.evolution.method import NODES, stage_width
from jaxtucker.evolution.trajectory import Trajectory
from jaxtucker.operators.kronecker import KroneckerSum
from jaxtucker.programs.closure import Call, Closure
from jaxtucker.programs.flow import is_plain
from jaxtucker.programs.stage import stage
from jaxtucker.tensor import checks
from jaxtucker.tensor.tucker import TuckerTensor, check_single, tensor_shapes

# The steps allowed beyond one for each time.
_MAX_STEPS = 10_000
# The least rtol, in eps: the rounding errors of all the steps have to fit into it.
_LEAST_RTOL = 64
# The most that ‖A‖ times the whole time may be in a mode that has no table of exponentials.
_MOST_WITHOUT_TABLE = 1e6


def evolve(
    field: Callable[..., TuckerTensor],
    x0: TuckerTensor,
    times: ArrayLike,
    *,
    rtol: float = 1e-4,
    max_rank: checks.RankLike = 20,
    linear: KroneckerSum | None = None,
    args: tuple[Any, ...] = (),
    max_steps: int | None = None,
    callback: Callable[[Moment], bool | None] | None = None,
    progress: bool = False,
) -> Trajectory:
    """Solve dX/dt = L X + F(t, X), real or complex, choosing the rank and the steps to meet `rtol`.

    It runs under `jit` and `vmap`, and has derivatives in forward mode (`jax.jvp`, `jax.jacfwd`).

    Args:
        field: F, as a function `field(t, x, *args)` that returns a `TuckerTensor` of any rank. It gets `x`
            padded with zeros, to at most `max_rank`.
        x0: The tensor at `times[0]`. It may be 0.
        times: The rising times at which to save the tensor.
        rtol: The relative error to allow over the whole path, in the Frobenius norm. It does not cover what
            the field itself truncates, or an equation's own growth of errors.
        max_rank: The bound on the rank: one integer, or one for each mode.
        linear: L, a `KroneckerSum`. It is integrated exactly, so this is the place for stiff terms.
        args: Further arguments of `field`. New arrays or floats in them do not compile again.
        max_steps: The most steps to take. The default is 10,000 and one for each time.
        callback: Called on the host after each step, with the `steps`, `time`, `step_size`, `rank`, `status`
            and `tensor` as attributes of its argument. It returns True to stop.
        progress: Whether to show a progress bar.
    """
    if not callable(field):
        raise TypeError(f"field must be a function field(t, x), not {type(field).__name__}")
    if not isinstance(x0, TuckerTensor):
        raise TypeError(f"x0 must be a TuckerTensor, not {type(x0).__name__}; hosvd makes one from an array")
    checks.check_finite(check_single(x0), "x0")
    bound = checks.cap_rank(max_rank, x0.shape, x0.shape, "max_rank")
    checks.check_core_size((len(NODES) + 1, *stage_width(x0.shape, bound)), f"a step at max_rank {bound}")
    dtype = x0.dtype if linear is None else checks.joined(x0.dtype, _checked_dtype(linear, x0.shape))
    field_at, dtype = _read_field(field, args, x0.shape, bound, dtype)
    real = jnp.finfo(dtype).dtype
    saved_at = _read_times(times, real)
    _check_precision(rtol, linear, saved_at)
    max_steps = _MAX_STEPS + len(saved_at) if max_steps is None else min(operator.index(max_steps), 2**30)
    checks.check_range("max_steps", max_steps, 0, 2**30, closed=True)
    checks.warn_emulated(x0.dtype)
    listener = Listener(describe, callback, progress, None) if callback is not None or progress else None

    flow, control, first = begin(x0.astype(dtype), linear, saved_at, jnp.asarray(rtol, real), bound=bound)
    processes = [
        Integration(field_at(w), flow, saved_at, control, jnp.int32(max_steps), w) for w in widths(bound)
    ]
    rows = min(max_steps, MAX_HISTORY) + 1
    if is_plain((processes, first)):
        state, history = jax.device_put(_run_in_turn(processes, first, listener, rows=rows))
    elif listener is None:
        state, history = _traced_run(processes, first, None, rows=rows)
    else:
        # No cache of ours holds a listener, so it lives only as long as the caller's own program.
        watched = jax.jit(lambda processes, first: _run_in_turn(processes, first, listener, rows=rows))
        state, history = with_callback_errors(lambda: watched(processes, first), listener)
    tensors, ranks = state.saved
    path = Trajectory(saved_at, tensors, ranks, state.reached, state.steps, history, state.status)
    return path if is_plain(path) else forward_only(path)


def _run_in_turn(processes: list[Integration], state: State, listener: Listener | None, *, rows: int) -> Any:
    """The last state and the history. A plain call compiles only the widths that it comes to need."""
    history, state = None, with_table(state, len(processes[0].times))
    for process in processes:
        plain = is_plain((process, state))
        if plain and history is not None and not state.outgrown:
            break
        if not (plain and process.cuts(state)):
            state, history = run(process, process.opened(state), history, rows, None, listener)
    return state, history


_traced_run = stage(_run_in_turn)


def _checked_dtype(linear: KroneckerSum, shape: checks.Shape) -> np.dtype:
    if not isinstance(linear, KroneckerSum):
        raise TypeError(f"linear must be a KroneckerSum(matrices), not {type(linear).__name__}")
    if linear.shape != shape:
        raise ValueError(f"linear acts on tensors of shape {linear.shape}, but x0 has shape {shape}")
    return np.result_type(*(a.dtype for a in linear.matrices))


def _read_field(
    field: Callable[..., Any],
    args: tuple[Any, ...],
    shape: checks.Shape,
    bound: checks.Shape,
    dtype: np.dtype,
) -> tuple[Callable[[checks.Shape], Closure], np.dtype]:
    """A function that traces the field at a width, and the path's dtype, which is complex if the field is."""

    def checked(call: Call, time: jax.Array, x: TuckerTensor) -> TuckerTensor:
        result = call(time, x)
        if not isinstance(result, TuckerTensor):
            raise TypeError(f"field must return a TuckerTensor, not {type(result).__name__}")
        if result.shape != shape:
            raise ValueError(f"field returned a tensor of shape {result.shape}, but x0 has shape {shape}")
        return result

    @functools.cache
    def traced(width: checks.Shape, dtype: np.dtype) -> Closure:
        function = jax.tree_util.Partial(checked, Call.of(field, *args))
        time = jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype)
        return Closure.of(function, time, tensor_shapes(shape, width, dtype), derivatives=2)

    dtype = checks.joined(dtype, traced(bound, dtype).code.jaxpr.outvars[0].aval.dtype)
    return lambda width: traced(width, dtype), dtype


def _read_times(times: Any, dtype: np.dtype) -> jax.Array:
    given = checks.as_float(times, "times")
    if given.ndim != 1 or not given.size:
        raise ValueError(
            f"times must be a sequence that begins with the start's time, not of shape {given.shape}"
        )
    if not is_concrete(times):
        return given.astype(dtype)
    values = np.asarray(times).astype(dtype)
    checks.check_finite(values, "times")
    if (flat := np.flatnonzero(np.diff(values) <= 0)).size:
        i = flat[0]
        raise ValueError(
            f"times must rise, but times[{i + 1}] = {values[i + 1]} follows {values[i]} (in {dtype})"
        )
    return given.astype(dtype)


def _check_precision(rtol: Any, linear: KroneckerSum | None, times: jax.Array) -> None:
    """Refuse or warn of what the precision, or the size of a mode, puts out of reach."""
    checks.check_range("rtol", rtol, 0, 1)
    if not is_concrete(rtol):
        return
    eps = float(jnp.finfo(times.dtype).eps)
    if rtol < _LEAST_RTOL * eps:
        raise ValueError(
            f"rtol {rtol:g} is below the {_LEAST_RTOL * eps:.1g} that {times.dtype} can give; raise it, or "
            "use float64 (jax_enable_x64)"
        )
    if linear is None or not is_plain((linear, times)):
        return
    stiffness = [float(norm_of(a)) * float(np.ptp(np.asarray(times))) for a in linear.matrices]
    for mode, (n, size) in enumerate(zip(linear.shape, stiffness, strict=True)):
        if not table_levels(n) and size > _MOST_WITHOUT_TABLE:
            raise ValueError(
                f"mode {mode} has {n:,} points, too many to hold its dense exponential, and its matrix is "
                f"too stiff to do without: its norm times the whole time is {size:.1g}. Use a coarser grid"
            )
    if eps * sum(stiffness) > 4 * rtol:
        warnings.warn(
            f"linear is so stiff that rounding in {times.dtype} can cause an error of up to "
            f"{eps * sum(stiffness):.1g}, above rtol; use float64 (jax_enable_x64), or a coarser grid",
            stacklevel=3,
        )
