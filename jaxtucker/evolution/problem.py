"""All of one call of `evolve` as a pytree, and the integration of the state itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver.listener import Listener
from jaxtucker.evolution.control import Control, default_max_step
from jaxtucker.evolution.equation import Layout, Oracle
from jaxtucker.evolution.exponential import Exponential
from jaxtucker.evolution.integration import Row, Task, integrate
from jaxtucker.evolution.method import Setting
from jaxtucker.evolution.position import Position
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.evolution.terms import as_terms
from jaxtucker.evolution.trimming import trimmed
from jaxtucker.operators.kronecker import KroneckerSum
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import safe_norm
from jaxtucker.tensor.tucker import TuckerTensor, leading_block, widen

# The shares of the tolerance that a saved tensor is rounded to, and that cutting it to the bound may take.
_SAVED, _CUT = 0.05, 0.5


class Problem(Pytree):
    """The arguments of `evolve`, once they have been checked.

    Attributes:
        fields: For each mode of differentiation, the field at each width of the layout's ladder.
        origin: The first time, and what its rounding has left over.
        elapsed: The times since then.
        atol: A number for each tensor, or NaN for the default.
        max_step: NaN for the default.
    """

    layout: Layout
    fields: dict[Mode, Sequence[Closure]]
    start: tuple[TuckerTensor, ...]
    linear: tuple[KroneckerSum | None, ...]
    origin: jax.Array
    elapsed: jax.Array
    rtol: jax.Array
    atol: jax.Array
    max_step: jax.Array
    max_steps: jax.Array
    rows: int = static()

    def oracle(self, mode: Mode, rung: int) -> Oracle:
        """The field at one width."""
        return Oracle(self.fields[mode][rung], self.origin)

    def control(self, rtol: Any, limit: Any = None) -> Control:
        """That over these times, for the state or for a derivative that may lose the share `limit`."""
        limit, origin = (rtol, self.origin) if limit is None else (limit, None)
        reads_time = self.oracle(Mode.VALUE, 0).reads_time
        return _control(self.elapsed, rtol, self.max_step, limit, origin, reads_time=reads_time)

    def flows(self) -> list[tuple[Exponential, ...] | None]:
        """The exponentials of each tensor's linear part."""
        span = self.control(self.rtol).span
        return [
            None if linear is None else tuple(Exponential.of(a, span, dtype=dtype) for a in linear.matrices)
            for linear, dtype in zip(self.linear, self.layout.dtypes, strict=True)
        ]

    def settings(self, flows: Any, widths: Sequence[Shape]) -> tuple[Setting, ...]:
        """Those of the tensors at some widths."""
        return tuple(map(Setting.of, flows, self.layout.shapes, widths, self.layout.dtypes))

    def stepper(self, flows: Any, rung: int, control: Control) -> Stepper:
        """That of the state at one width."""
        ladder = self.layout.ladder()
        settings = self.settings(flows, ladder[rung])
        return Stepper(self.oracle(Mode.VALUE, rung), settings, control, rung == len(ladder) - 1)

    def task(self, start: Any, atol: Any, view: Any, memory: Any = None, is_watched: bool = False) -> Task:
        """An integration over these times, from the sums of the tensors in `start`."""
        parts = tuple(tuple(map(as_terms, tensors)) for tensors in start)
        return Task(parts, atol, self.origin, self.elapsed, self.max_steps, view, memory, is_watched)


@stage
def _control(elapsed: Any, rtol: Any, max_step: Any, limit: Any, origin: Any, *, reads_time: bool) -> Control:
    span = elapsed[-1]
    max_step = jnp.where(jnp.isnan(max_step), default_max_step(span, reads_time), max_step)
    tick = jnp.spacing(jnp.abs(origin[0]) + span) if reads_time and origin is not None else None
    return Control(rtol, span, max_step, limit / rtol, tick)


class Result(NamedTuple):
    """The arrays of a `Trajectory`."""

    tensors: tuple[TuckerTensor, ...]
    ranks: tuple[jax.Array, ...]
    reached: jax.Array
    steps: jax.Array
    history: Any
    status: jax.Array


def solve(problem: Problem, listener: Listener | None = None) -> Result:
    """The path of the state."""
    flows, control, view = problem.flows(), problem.control(problem.rtol), _Rounded(problem.layout.bounds)
    steppers = (problem.stepper(flows, rung, control) for rung in range(len(problem.layout.ladder())))
    task = problem.task([[x] for x in problem.start], problem.atol, view, is_watched=True)
    state, history = integrate(task, steppers, listener, rows=problem.rows)
    tensors, ranks = state.saved
    return jax.device_put(Result(tensors, ranks, state.reached, state.steps, history, state.status))


class _Rounded(Pytree):
    """The `View` of a state: each tensor at the rank that the tolerance needs, padded to its bound."""

    bounds: tuple[Shape, ...] = static()

    def row(self, stepper: Stepper, place: Any, time: Any, tensors: Any, position: Position) -> Row:
        return _rounded(tensors, stepper.control, position.accounts, bounds=self.bounds)


@stage
def _rounded(tensors: Any, control: Control, accounts: Any, *, bounds: tuple[Shape, ...]) -> Row:
    sizes = jnp.stack([safe_norm(x.core) for x in tensors])
    rows = []
    for x, bound, size, tolerance in zip(
        tensors, bounds, sizes, control.tolerance(sizes, accounts.atol), strict=True
    ):
        # Rounding errors are no components.
        most = size * jnp.maximum(_SAVED * control.rtol, 8 * jnp.finfo(size.dtype).eps)
        x, rank, dropped = trimmed(x, most, bound)
        x = widen(leading_block(x, tuple(map(min, bound, x.rank))), bound)
        rows.append((x, rank, ~(dropped > jnp.maximum(most, _CUT * tolerance))))
    tensors, ranks, fits = zip(*rows, strict=True)
    return Row(tensors, ranks, jnp.stack(fits).all())
