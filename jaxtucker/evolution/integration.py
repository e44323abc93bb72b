"""An integration as the driver sees it: steps that are tried until one is good, and the test for the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, all_finite, select, static
from jaxtucker.driver import history
from jaxtucker.driver.status import Status, code
from jaxtucker.evolution import method
from jaxtucker.evolution.control import Control
from jaxtucker.evolution.exponential import Exponential
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.trajectory import Steps
from jaxtucker.operators.kronecker import KroneckerSum
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.truncation import truncate_within
from jaxtucker.tensor.tucker import TuckerTensor, leading_block, widen

# Below this width, a step is too cheap for a narrower one to repay its compiling.
_LEAST_WIDTH = 9


class Moment(NamedTuple):
    """What a callback of `evolve` is told after each step, on the host."""

    steps: int
    time: float
    step_size: float
    rank: tuple[int, ...]
    status: Status
    tensor: TuckerTensor


class State(Pytree):
    """The fields of `Moment`, and these.

    Attributes:
        wish: The size to try for the next step.
        trend: That of the field in the last step.
        lost: The sum of the relative errors of all truncations.
        unresolved: The sum of the absolute errors of the steps that were too long, yet could not be shorter.
        saved: A table of the tensors and their ranks at the user's times.
        reached: How many of its rows are filled.
        outgrown: Whether the next step needs a greater width.
    """

    steps: jax.Array
    time: jax.Array
    step_size: jax.Array
    rank: jax.Array
    status: jax.Array
    tensor: TuckerTensor
    wish: jax.Array
    trend: Trend
    lost: jax.Array
    unresolved: jax.Array
    saved: Any
    reached: jax.Array
    outgrown: jax.Array


class Integration(Pytree):
    """All that `evolve` needs but its state. The methods are those of the driver's `Process`.

    Steps are taken on factors of `width` columns, which sets their cost. Below the bound, the run stops where
    they need more, and one of a greater width goes on from there.
    """

    field: Closure
    flow: tuple[Exponential, ...] | None
    times: jax.Array
    control: Control
    max_steps: jax.Array
    width: Shape = static()

    def step(self, state: State) -> State:
        new, is_saved = self._stepped(state.replace(saved=None))
        saved = when(
            is_saved, lambda saved: history.written(saved, state.reached, (new.tensor, new.rank)), state.saved
        )
        return new.replace(saved=saved)

    def confirmed(self, state: State) -> State:
        return state

    @stage
    def _stepped(self, state: State) -> tuple[State, jax.Array]:
        """The next state, and whether it is at one of the user's times."""
        control, target = self.control, self.times[state.reached]
        x = leading_block(state.tensor, self.width)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, wish, last = carry[:3]
            h, lands, shortest = control.fitted(wish, state.time, target)
            step = method.step(self.field, self.flow, state.time, x, h, control.truncation(h), last.trend)
            good, better = control.judged(step, h, wish)
            # A first attempt had to extrapolate the field. With its trend, a second can do the same step.
            again = ~good & (count == 0) & last.trend.stands & (step.error < 1)
            return count + 1, jnp.where(again, wish, better), step, h, lands, good, good | shortest

        zero, no = jnp.zeros_like(state.lost), jnp.array(False)
        nothing = method.Step(x, state.rank, zero, zero, zero, zero, _resized(state.trend, x))
        _, wish, step, h, lands, good, _ = jax.lax.while_loop(
            lambda carry: ~carry[-1], attempt, (0, state.wish, nothing, zero, no, no, no)
        )
        # A step that cannot be shorter is taken anyway. A start from 0 needs that, and soon dwarfs the error.
        unresolved = state.unresolved + jnp.where(good, 0, step.error * step.size)
        lost = state.lost + control.counted(step.lost)
        failure = jnp.select(
            [
                ~all_finite((step.tensor, step.error)),
                lands & (unresolved > control.rtol * step.size),
                lost > control.rtol,
            ],
            [code(Status.NON_FINITE), code(Status.STEP_TOO_SMALL), code(Status.RANK_LIMIT)],
            code(Status.RUNNING),
        )
        taken = failure == Status.RUNNING
        rank = _rank_or_zero(step.tensor, step.rank)
        time, h, rank, tensor = select(
            taken,
            (jnp.where(lands, target, state.time + h), h, rank, widen(step.tensor, state.tensor.rank)),
            (state.time, zero, state.rank, state.tensor),
        )
        reached = state.reached + (taken & lands).astype(jnp.int32)
        trend = _resized(step.trend.continued(), tensor)
        new = State(
            state.steps + 1, time, h, rank, failure, tensor, wish, trend, lost, unresolved, None, reached, no
        )
        if self.width == state.tensor.rank:
            return self.opened(new), taken & lands
        outgrown = control.is_cramped(step, h) | (failure == Status.RANK_LIMIT) | self.cuts(state)
        stopped = state.replace(status=code(Status.RANK_LIMIT), outgrown=~no)
        return select(outgrown, stopped, self.opened(new)), taken & lands & ~outgrown

    def cuts(self, state: State) -> jax.Array:
        """Whether the tensor has a rank above the width."""
        return (state.rank > np.array(self.width, np.int32)).any()

    @stage
    def opened(self, state: State) -> State:
        """The state with its status. One that had outgrown a smaller width may go on."""
        state = state.replace(
            status=jnp.where(state.outgrown, code(Status.RUNNING), state.status), outgrown=jnp.array(False)
        )
        status = jnp.select(
            [
                state.status != Status.RUNNING,
                state.reached == len(self.times),
                state.steps >= self.max_steps,
            ],
            [state.status, code(Status.FINISHED), code(Status.MAX_STEPS)],
            state.status,
        )
        return state.replace(status=status)

    def row(self, state: State) -> Steps:
        return Steps(state.time, state.step_size, state.rank)

    def report(self, state: State) -> tuple[Any, ...]:
        return jax.lax.stop_gradient(tuple(getattr(state, name) for name in (*Moment._fields, "outgrown")))


@stage
def begin(
    x0: TuckerTensor, linear: KroneckerSum | None, times: jax.Array, rtol: jax.Array, *, bound: Shape
) -> tuple[tuple[Exponential, ...] | None, Control, State]:
    """The exponentials, the control and the first state."""
    control = jax.lax.stop_gradient(Control(rtol, times[-1] - times[0]))
    flow = (
        None if linear is None else tuple(Exponential.of(a, control.span, x0.dtype) for a in linear.matrices)
    )
    zero = jnp.zeros_like(control.span)
    x, rank = truncate_within(x0, bound, control.truncation(zero))
    rank, lost = _rank_or_zero(x, rank), zero
    if any(r > b for r, b in zip(x0.rank, bound, strict=True)):
        still = jax.lax.stop_gradient((x, x0))
        lost = control.counted(divide((still[0] - still[1]).norm(), still[1].norm()))
    # Traced input could not be checked on the host.
    status = jnp.select(
        [~(all_finite((x, times)) & (jnp.diff(times) > 0).all()), lost > rtol],
        [code(Status.NON_FINITE), code(Status.RANK_LIMIT)],
        code(Status.RUNNING),
    )
    trend, no = Trend.none(x.shape, method.stage_width(x.shape, bound), x.dtype), jnp.array(False)
    first = State(
        jnp.int32(0),
        times[0],
        zero,
        rank,
        status,
        x,
        control.first(),
        trend,
        lost,
        zero,
        None,
        jnp.int32(1),
        no,
    )
    return flow, control, first


def with_table(first: State, rows: int) -> State:
    """The first state with room for the results. Those that are not reached keep cores of NaN."""
    table = history.repeated(_unreached(first.tensor, first.rank), rows)
    return first.replace(saved=history.written(table, 0, (first.tensor, first.rank)))


@stage
def _unreached(x: TuckerTensor, rank: jax.Array) -> tuple[TuckerTensor, jax.Array]:
    x, rank = jax.tree.map(jnp.zeros_like, (x, rank))
    return x.replace(core=jnp.full_like(x.core, jnp.nan)), rank


def widths(bound: Shape) -> list[Shape]:
    """The widths to work at, rising to `bound`. Each is half of the next."""
    half = tuple(max(-(-r // 2), min(r, _LEAST_WIDTH)) for r in bound)
    return [*widths(half), bound] if max(bound) >= 2 * _LEAST_WIDTH else [bound]


def describe(fields: tuple[Any, ...]) -> tuple[Moment, str] | None:
    """A `report` on the host, and a note for the progress bar."""
    *numbers, tensor, outgrown = fields
    if outgrown:
        return None
    steps, time, step_size, rank, status = (np.asarray(a).tolist() for a in numbers)
    moment = Moment(steps, time, step_size, tuple(rank), Status(status), jax.tree.map(np.array, tensor))
    return moment, f"time {time:.6g}, rank {moment.rank}"


def _resized(trend: Trend, x: TuckerTensor) -> Trend:
    return trend.replace(change=trend.change.resized(method.stage_width(x.shape, x.rank)))


def _rank_or_zero(x: TuckerTensor, rank: jax.Array) -> jax.Array:
    return jnp.where((x.core != 0).any(), rank, 0)
