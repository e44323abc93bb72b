"""A run outside any transformation: a compiled loop that returns to the host about twice a second.

Callbacks, the bar and the clock run between these chunks. No device ever waits for the host inside a
loop, so sharded runs cannot deadlock, exceptions and Ctrl-C arrive as they are, and the program depends
on neither the number of steps nor the callback.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker._pytree import select
from jaxtucker.driver.listener import Listener, microseconds
from jaxtucker.driver.process import MAX_HISTORY, Process, loop, repeated
from jaxtucker.driver.status import Status
from jaxtucker.sampling import sharding

# The most steps in a chunk, the most elements of history that it may hold, and its intended length.
_MOST_STEPS, _MOST_ELEMENTS, _SECONDS = 128, 2**22, 0.5


@program()
def chunk(process: Process, state: Any, count: jax.Array) -> tuple[Any, Any]:
    """At most `count` steps, and the history from the given state on. A count of 0 judges a first state."""
    state = select((count == 0) & (state.steps == 0), process.opened(state), state)
    first = process.row(state)
    room = int(np.clip(_MOST_ELEMENTS // sum(map(jnp.size, jax.tree.leaves(first))), 1, _MOST_STEPS))

    def advance(state: Any, _: Any) -> tuple[Any, Any]:
        state = process.step(state)
        return state, process.row(state)

    return loop(
        advance, state, repeated(first, room + 1), state.steps, state.steps + jnp.minimum(count, room)
    )


@program()
def _reopened(process: Process, state: Any) -> Any:
    return process.reopened(state)


@program()
def _confirmed(process: Process, state: Any) -> Any:
    return process.confirmed(state)


def run(
    process: Process, state: Any, past: Any, rows: int, max_seconds: float | None, listener: Listener | None
) -> tuple[Any, Any]:
    """See `run.run`."""
    mesh = sharding.mesh_of((process, state.status.sharding))
    watched = listener is not None or max_seconds is not None
    # The machines of a cluster must take the same chunks, whatever their own clocks and callbacks say.
    agree = np.asarray if mesh is None else sharding.largest(mesh)
    # The first chunk takes no step, so that compiling is not on the clock.
    state, part = chunk(process, state if past is None else _reopened(process, state), np.int32(0))
    log, count = _Log(part, past, int(state.steps), rows, max_seconds is not None), 1
    start = microseconds()
    out_of_time = past is None and max_seconds == 0
    state = _settled(process, state, out_of_time, False)
    while int(state.status) == Status.RUNNING:
        began = time.perf_counter()
        state, part = chunk(process, state, np.int32(count))
        steps, seconds = int(state.steps), None if max_seconds is None else (microseconds() - start) / 1e6
        out_of_time = max_seconds is not None and seconds is not None and seconds >= max_seconds
        out_of_time, slowness = agree([out_of_time, 1e3 * (time.perf_counter() - began)])
        log.add(part, steps, seconds)
        state = _settled(process, state, out_of_time, False)
        if listener is not None:
            state = _settled(
                process, state, False, agree([listener(listener.wanted(process.report(state)))])[0], False
            )
        if not watched:
            count = int(np.clip(count * 1e3 * _SECONDS / max(slowness, 1e-3), 1, _MOST_STEPS))
    return state, log.history()


def _settled(process: Process, state: Any, out_of_time: Any, stopped: Any, new: bool = True) -> Any:
    """`state` with the verdict on a `new` status, and with the host's own reasons to stop."""
    if new and process.is_open(int(state.status)):
        state = _confirmed(process, state)
    if int(state.status) != Status.RUNNING or not (out_of_time or stopped):
        return state
    status = np.int32(Status.MAX_SECONDS if out_of_time else Status.STOPPED)
    place = (
        functools.partial(sharding.place_like, like=state.status)
        if state.status.committed
        else jax.device_put
    )
    return _settled(process, state.replace(status=place(status)), False, False)


class _Log:
    """The history, on the host."""

    def __init__(self, part: Any, past: Any, steps: int, rows: int, timed: bool) -> None:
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

    def add(self, part: Any, steps: int, seconds: float | None) -> None:
        """Append the rows of a chunk that ended at `steps`."""
        rows = np.minimum(np.arange(self.steps, steps) + 1, MAX_HISTORY)
        for column, new in zip(jax.tree.leaves(self.table), jax.tree.leaves(part), strict=False):
            column[rows] = np.asarray(new)[1 : 1 + len(rows)]
        if seconds is not None:
            self.table.seconds[rows] = self.earlier + seconds
        self.steps = steps

    def history(self) -> Any:
        """With the last row repeated to the end."""
        for column in jax.tree.leaves(self.table):
            column[self.steps :] = column[min(self.steps, len(column) - 1)]
        return jax.device_put(self.table)
