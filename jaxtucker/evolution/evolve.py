"""`evolve`: checks its arguments, and hands the integration to the driver."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import is_concrete
from jaxtucker.driver.history import MAX_HISTORY
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.run import with_callback_errors
from jaxtucker.driver.status import Status
from jaxtucker.evolution.derivatives import differentiable_solve
from jaxtucker.evolution.equation import Layout, field_dtypes, least_width, traced_field
from jaxtucker.evolution.exponential import norm_of, table_levels
from jaxtucker.evolution.method import cores_shape
from jaxtucker.evolution.problem import Problem, solve
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.trajectory import Trajectory
from jaxtucker.geometry.bounds import spread_bound
from jaxtucker.geometry.unknowns import flattened, is_tensor, per_tensor, tensor_names
from jaxtucker.operators.kronecker import KroneckerSum
from jaxtucker.programs.closure import Call
from jaxtucker.programs.flow import is_plain
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.tucker import check_single

# The least rtol, in eps: the rounding errors of all the steps have to fit into it.
_LEAST_RTOL = 64
# The most that ‖A‖ times the whole time may be in a mode that has no table of exponentials.
_MOST_WITHOUT_TABLE = 1e6


class Moment(NamedTuple):
    """What a callback of `evolve` is told after each step, on the host."""

    steps: int
    time: float
    step_size: float
    rank: Any
    status: Status
    tensor: Any


def evolve(
    field: Callable[..., Any] | None,
    x0: Any,
    times: ArrayLike,
    *,
    rtol: float = 1e-4,
    atol: Any = None,
    max_rank: Any = 20,
    linear: Any = None,
    args: tuple[Any, ...] = (),
    max_step: float | None = None,
    max_steps: int | None = None,
    callback: Callable[[Moment], bool | None] | None = None,
    progress: bool = False,
) -> Trajectory:
    """Solve dX/dt = L X + F(t, X), real or complex, choosing the rank and the steps to meet `rtol`.

    It runs under `jit` and `vmap`, and has first derivatives in both modes.

    Args:
        field: F, as a function `field(t, x, *args)` that returns a `TuckerTensor` of any rank for each one in
            `x`. Write products as `x * y`: the integrator rounds them. `None` leaves only L.
        x0: The state at `times[0]`: a `TuckerTensor`, which may be 0, or a pytree of them.
        times: The rising times at which to save the state. They do not change the steps.
        rtol: The relative error to allow in each tensor over the whole path, in the Frobenius norm. It does
            not cover an equation's own growth of errors.
        atol: An absolute error to allow on top, in that norm: one number, or a pytree like `x0`. The default
            is 0, or for a tensor that starts at 0 the rounding error of what its source could supply.
        max_rank: The bound on the rank: one integer, one for each mode, or a pytree of either like `x0`.
        linear: L, a `KroneckerSum`, or a pytree like `x0` with one or `None` for each tensor. It is
            integrated exactly, so this is the place for stiff terms.
        args: Further arguments of `field`. New arrays or floats in them do not compile again.
        max_step: The longest step. A pulse is met if it lasts a quarter of that. If the field depends on the
            time, the default meets a pulse of 2% of the whole time.
        max_steps: The most steps to take. The default is 10,000.
        callback: Called on the host after each step, with the `steps`, `time`, `step_size`, `rank`, `status`
            and `tensor` as attributes of its argument. It returns True to stop.
        progress: Whether to show a progress bar.
    """
    if field is not None and not callable(field):
        raise TypeError(f"field must be a function field(t, x), or None, not {type(field).__name__}")
    checks.check_range("rtol", rtol, 0, 1)
    start, layout = _read_start(x0, max_rank, least_width(rtol))
    operators = _read_linear(linear, layout)
    wanted = (dtypes.joined(d, _dtype_of(a, d)) for d, a in zip(layout.dtypes, operators, strict=True))
    layout, trace = _read_field(field and Call.of(field, *args), layout.replace(dtypes=tuple(wanted)))
    saved_at, origin, elapsed = _read_times(times, layout.real)
    _check_precision(rtol, operators, elapsed)
    if max_step is not None and is_concrete(max_step) and not max_step > 0:
        raise ValueError(f"max_step must be positive, not {max_step}")
    max_steps = 10_000 if max_steps is None else min(operator.index(max_steps), 2**30)
    checks.check_range("max_steps", max_steps, 0, 2**30, closed=True)
    describe = functools.partial(_describe, layout.tree)
    listener = Listener(describe, callback, progress, None) if callback is not None or progress else None

    problem = Problem(
        layout=layout,
        fields={Mode.VALUE: [trace(Mode.VALUE, widths) for widths in layout.ladder()]},
        start=tuple(x.astype(dtype) for x, dtype in zip(start, layout.dtypes, strict=True)),
        linear=operators,
        origin=origin,
        elapsed=elapsed,
        rtol=jnp.asarray(rtol, layout.real),
        atol=_read_atol(atol, layout),
        max_step=jnp.asarray(np.nan if max_step is None else max_step, layout.real),
        max_steps=jnp.asarray(np.int32(max_steps)),
        rows=min(max_steps, MAX_HISTORY) + 1,
    )
    if is_plain(problem):
        result = solve(problem, listener)
    else:
        ladder = layout.ladder()
        fields = {mode: [trace(mode, widths) for widths in ladder] for mode in (Mode.FORWARD, Mode.REVERSE)}
        problem = problem.replace(fields=problem.fields | fields)
        result = with_callback_errors(lambda: differentiable_solve(problem, listener), listener)
    history = result.history.replace(rank=per_tensor(x0, list(result.history.rank)))
    tensors, rank = layout.tree.unflatten(result.tensors), per_tensor(x0, list(result.ranks))
    return Trajectory(saved_at, tensors, rank, result.reached, result.steps, history, result.status)


def _describe(tree: Any, report: tuple[Any, ...]) -> tuple[Moment, str] | None:
    """A `report` on the host, and a note for the progress bar."""
    *numbers, ranks, tensors, outgrown = report
    if outgrown:
        return None
    steps, time, step_size, status = (np.asarray(a).tolist() for a in numbers)
    ranks = [tuple(np.asarray(rank).tolist()) for rank in ranks]
    rank, state = ranks[0] if len(ranks) == 1 else tree.unflatten(ranks), jax.tree.map(np.array, tensors)
    moment = Moment(steps, time, step_size, rank, Status(status), tree.unflatten(state))
    return moment, f"time {time:.6g}, rank {rank}"


def _read_start(x0: Any, max_rank: Any, least: int) -> tuple[list[Any], Layout]:
    start, tree = flattened(x0)
    for x in start or [x0]:
        if not is_tensor(x):
            raise TypeError(
                f"x0 must be a TuckerTensor or a pytree of them, but holds a {type(x).__name__}; hosvd makes "
                "one from an array"
            )
        dtypes.check_finite(check_single(x), "x0")
        checks.warn_emulated(x.dtype)
    shapes = tuple(x.shape for x in start)
    precision = np.result_type(*(np.finfo(x.dtype).dtype for x in start))
    bounds = (
        checks.cap_rank(r, n, n, "max_rank") for r, n in zip(spread_bound(x0, max_rank), shapes, strict=True)
    )
    wanted = tuple(dtypes.joined(precision, x.dtype) for x in start)
    layout = Layout(tree, tuple(tensor_names(x0)), shapes, wanted, tuple(bounds), least)
    for width, bound in zip(layout.ladder()[-1], layout.bounds, strict=True):
        checks.check_core_size(cores_shape(width), f"a step at max_rank {bound}")
    return start, layout


def _for_each(given: Any, is_one: bool, layout: Layout, name: str) -> list[Any]:
    """An option for each tensor, from one for all or from a pytree like the start."""
    try:
        return [given] * len(layout.shapes) if is_one else layout.tree.flatten_up_to(given)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be one for all tensors, or have the structure of x0: {error}") from None


def _read_linear(linear: Any, layout: Layout) -> tuple[KroneckerSum | None, ...]:
    operators = _for_each(linear, linear is None or isinstance(linear, KroneckerSum), layout, "linear")
    for a, name, shape in zip(operators, layout.names, layout.shapes, strict=True):
        if a is not None and not isinstance(a, KroneckerSum):
            raise TypeError(f"linear{name} must be a KroneckerSum(matrices) or None, not {type(a).__name__}")
        if a is not None and a.shape != shape:
            raise ValueError(f"linear acts on tensors of shape {a.shape}, but x0{name} has shape {shape}")
    return tuple(operators)


def _dtype_of(linear: KroneckerSum | None, otherwise: np.dtype) -> np.dtype:
    return otherwise if linear is None else np.result_type(*(a.dtype for a in linear.matrices))


def _read_atol(atol: Any, layout: Layout) -> jax.Array:
    given = _for_each(atol, jax.tree_util.all_leaves([atol]) or atol is None, layout, "atol")
    for a in given:
        if np.ndim(a) != 0:
            raise TypeError(f"atol must be one number for each tensor, not of shape {np.shape(a)}")
        checks.check_range("atol", a, 0, float(jnp.finfo(layout.real).max), closed=True)
    library: Any = np if is_concrete(given) else jnp
    return jnp.asarray([library.asarray(np.nan if a is None else a, layout.real) for a in given])


def _read_field(field: Any, layout: Layout) -> tuple[Layout, Callable[..., Any]]:
    """The layout, in which a tensor is complex if its field is, and a function that traces the field."""
    trace = functools.cache(lambda mode, widths: traced_field(field, layout, widths, mode))
    wanted = field_dtypes(trace(Mode.VALUE, layout.ladder()[0]), layout)
    return (layout, trace) if wanted == layout.dtypes else _read_field(field, layout.replace(dtypes=wanted))


def _read_times(times: Any, dtype: np.dtype) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The times, the first, and the times since then. Those are taken in the precision that they came in."""
    given = dtypes.as_float(times, "times")
    if given.ndim != 1 or not given.size:
        raise ValueError(
            f"times must be a sequence that begins with the start's time, not of shape {given.shape}"
        )
    if not is_concrete(times):
        return given.astype(dtype), jnp.pad(given[:1], (0, 1)).astype(dtype), (given - given[0]).astype(dtype)
    values = np.asarray(times, float)
    dtypes.check_finite(values, "times")
    elapsed = (values - values[0]).astype(dtype)
    if (flat := np.flatnonzero(np.diff(elapsed) <= 0)).size:
        i = flat[0]
        raise ValueError(
            f"times must rise, but times[{i + 1}] = {values[i + 1]} follows {values[i]} (in {dtype})"
        )
    origin = np.array([values[0], values[0] - float(values[0].astype(dtype))], dtype)
    return jax.device_put((values.astype(dtype), origin, elapsed))


def _check_precision(rtol: Any, operators: Sequence[KroneckerSum | None], elapsed: jax.Array) -> None:
    """Refuse what the precision, or the size of a mode, puts out of reach."""
    eps = float(jnp.finfo(elapsed.dtype).eps)
    if is_concrete(rtol) and rtol < _LEAST_RTOL * eps:
        raise ValueError(
            f"rtol {rtol:g} is below the {_LEAST_RTOL * eps:.1g} that {elapsed.dtype} can give; raise it, or "
            "use float64 (jax_enable_x64)"
        )
    for linear in filter(None, operators if is_plain((operators, elapsed)) else ()):
        for mode, (n, a) in enumerate(zip(linear.shape, linear.matrices, strict=True)):
            if not table_levels(n) and (size := float(norm_of(a) * elapsed[-1].item())) > _MOST_WITHOUT_TABLE:
                raise ValueError(
                    f"mode {mode} has {n:,} points, too many to hold its dense exponential, and its matrix "
                    f"is too stiff to do without: its norm times the whole time is {size:.1g}. Use a coarser "
                    "grid"
                )
