"""A solve outside any transformation: a compiled loop that returns to the host about twice a second.

Callbacks, the bar and the clock run between these stretches. No device ever waits for the host inside a
loop, so sharded solves cannot deadlock, exceptions and Ctrl-C arrive as they are, and the program depends
on neither `max_steps` nor the callback.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker._pytree import select
from jaxtucker.sampling import sharding
from jaxtucker.solvers.base import State
from jaxtucker.solvers.callbacks import Listener, microseconds, report
from jaxtucker.solvers.job import MAX_HISTORY, Job
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.verdict import is_open

# The most steps in a stretch, the most elements of history that it may hold, and its intended length.
_MOST_STEPS, _MOST_ELEMENTS, _SECONDS = 128, 2**22, 0.5


@program()
def stretch(job: Job, state: State, count: jax.Array) -> tuple[State, History]:
    """At most `count` steps, and the history from the given state on. A count of 0 judges a first state."""
    state = select((count == 0) & (state.steps == 0), job.opened(state), state)
    first = job.row(state)
    rows = 1 + int(np.clip(_MOST_ELEMENTS // sum(map(jnp.size, jax.tree.leaves(first))), 1, _MOST_STEPS))

    def advance(carry: tuple[jax.Array, State, History]) -> tuple[jax.Array, State, History]:
        taken, state = carry[0] + 1, job.step(carry[1])
        return taken, state, jax.tree.map(lambda h, new: h.at[taken].set(new), carry[2], job.row(state))

    def running(carry: tuple[jax.Array, State, History]) -> jax.Array:
        return (carry[1].status == Status.RUNNING) & (carry[0] < jnp.minimum(count, rows - 1))

    history = jax.tree.map(lambda row: jnp.broadcast_to(row, (rows, *jnp.shape(row))), first)
    return jax.lax.while_loop(running, advance, (jnp.int32(0), state, history))[1:]


_reopened, _confirmed = program()(Job.reopened), program()(Job.confirmed)


def run(
    job: Job,
    state: State,
    past: History | None,
    rows: int,
    max_seconds: float | None,
    listener: Listener | None,
) -> Solution:
    """Solve from a first state, or from the last one of a solve with the history `past`."""
    mesh, watched = (
        sharding.mesh_of((job, state.value.sharding)),
        listener is not None or max_seconds is not None,
    )
    # Processes must take the same stretches, whatever their own clocks and callbacks say.
    agree = np.asarray if mesh is None else sharding.largest(mesh)
    # The first stretch takes no step, so that compiling is not on the clock.
    state, part = stretch(job, state if past is None else _reopened(job, state), np.int32(0))
    log, count = _Log(part, past, int(state.steps), rows, max_seconds is not None), 1
    start = microseconds()
    late = past is None and max_seconds == 0
    state = _settled(job, state, late, False)
    while int(state.status) == Status.RUNNING:
        began = time.perf_counter()
        state, part = stretch(job, state, np.int32(count))
        steps, seconds = int(state.steps), None if max_seconds is None else (microseconds() - start) / 1e6
        late = max_seconds is not None and seconds is not None and seconds >= max_seconds
        late, slowness = agree([late, 1e3 * (time.perf_counter() - began)])
        log.add(part, steps, seconds)
        state = _settled(job, state, late, False)
        if listener is not None:
            state = _settled(job, state, False, agree([listener(report(state))])[0], False)
        if not watched:
            count = int(np.clip(count * 1e3 * _SECONDS / max(slowness, 1e-3), 1, _MOST_STEPS))
    return Solution(state, log.history())


def _settled(job: Job, state: State, late: Any, stopped: Any, new: bool = True) -> State:
    """`state` with the verdict on a `new` status, and with the host's own reasons to stop."""
    if new and is_open(job.solver, int(state.status)):
        state = _confirmed(job, state)
    if int(state.status) != Status.RUNNING or not (late or stopped):
        return state
    status = np.int32(Status.MAX_SECONDS if late else Status.STOPPED)
    place = (
        functools.partial(sharding.place_like, like=state.status)
        if state.status.committed
        else jax.device_put
    )
    return _settled(job, state.replace(status=place(status)), False, False)


class _Log:
    """The history, on the host."""

    def __init__(self, part: History, past: History | None, steps: int, rows: int, timed: bool) -> None:
        first = jax.tree.map(lambda a: np.asarray(a)[0], part).replace(
            seconds=np.float32(0) if timed else None
        )
        self.table = jax.tree.map(lambda a: np.zeros((rows, *a.shape), a.dtype), first)
        self.steps, self.earlier = steps, 0.0
        for name, column in vars(self.table).items():
            old = getattr(past, name, None)
            kept = jax.tree.map(lambda a: a[None], getattr(first, name)) if old is None else old
            if column is not None:
                jax.tree.map(
                    lambda new, a: np.copyto(new[: steps + 1], np.asarray(a)[: steps + 1], "unsafe"),
                    column,
                    kept,
                )
        if timed:
            self.earlier = float(self.table.seconds[min(steps, rows - 1)])

    def add(self, part: History, steps: int, seconds: float | None) -> None:
        """Append the rows of a stretch that ended at `steps`."""
        rows = np.minimum(np.arange(self.steps, steps) + 1, MAX_HISTORY)
        for column, new in zip(jax.tree.leaves(self.table), jax.tree.leaves(part), strict=False):
            column[rows] = np.asarray(new)[1 : 1 + len(rows)]
        if seconds is not None:
            self.table.seconds[rows] = self.earlier + seconds
        self.steps = steps

    def history(self) -> History:
        """With the last row repeated to the end."""
        for column in jax.tree.leaves(self.table):
            column[self.steps :] = column[min(self.steps, len(column) - 1)]
        return jax.device_put(self.table)
