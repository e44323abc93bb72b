"""The loop of `minimize` and `evolve`.

In a plain call it runs in Python, between the compiled stages of each step. No device then waits for the host
inside a loop, so sharded runs cannot deadlock, and exceptions and Ctrl-C arrive as they are. Under `jit`,
`vmap` or `grad` the same code is a `lax.while_loop`, which calls the host only if it is watched.
"""

import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtucker.driver import history
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.status import Status, is_running
from jaxtucker.programs.flow import choose, is_plain, loop
from jaxtucker.sampling import sharding


class Process(Protocol):
    """All that an iteration needs but its state, which is a `Pytree` with the fields `steps` and `status`."""

    def step(self, state: Any) -> Any:
        """The next state, with its status. Any status but `RUNNING` ends the loop."""

    def confirmed(self, state: Any) -> Any:
        """The state with a status that holds. One that had stopped may be `RUNNING` again."""

    def row(self, state: Any) -> Any:
        """The history's row for `state`: a `Pytree` whose field `seconds` is left `None`."""

    def report(self, state: Any) -> Any:
        """The arrays that a `Listener` gets after a step."""


def run(
    process: Process,
    state: Any,
    past: Any,
    rows: int,
    max_seconds: Any = None,
    listener: Listener | None = None,
    mesh: Mesh | None = None,
) -> tuple[Any, Any]:
    """The last state and a history of `rows` rows, from a first state or one that has the history `past`."""
    is_timed, library = max_seconds is not None, _library(state)
    if (is_timed or listener is not None) and library is jnp and getattr(mesh, "size", 1) > 1:
        raise ValueError(
            "on sharded entries, callback, progress and max_seconds work only outside jit, vmap and grad: "
            "calling the host from inside the devices' loop can deadlock"
        )
    # The machines of a cluster must take the same steps, whatever their own clocks and callbacks say.
    agree = library.asarray if mesh is None or library is jnp else sharding.largest(mesh)
    earlier = np.float32(0) if past is None or past.seconds is None else library.asarray(past.seconds)[-1]

    def ended(state: Any, flag: Any, status: Status) -> Any:
        ends = agree(flag).astype(bool) & is_running(state.status)
        return state.replace(status=choose(ends, np.int32(status), state.status))

    def advance(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        before, table, seconds = carry
        if is_timed:
            state, taken = _timed(process.step, before)
            seconds += taken
            state = ended(state, seconds - earlier >= max_seconds, Status.MAX_SECONDS)
        else:
            state = process.step(before)
        if listener is not None:
            state = process.confirmed(state)
            report = listener.wanted(process.report(state))
            # Under `vmap`, the members that have ended are still computed, but must not be reported.
            tell = lambda is_on, fields: np.array(bool(is_on) and listener(fields))  # noqa: E731
            state = ended(state, _on_host(tell, bool, is_running(before.status), report), Status.STOPPED)
        row = process.row(state).replace(seconds=seconds)
        return state, history.written(table, state.steps, row), seconds

    def until_confirmed(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, table, seconds = loop(lambda inner: is_running(inner[0].status), advance, carry[1:])
        state = process.confirmed(state)
        return is_running(state.status), state, table, seconds

    seconds = earlier if is_timed else None
    if is_timed and past is None:
        state = ended(state, library.asarray(max_seconds) <= 0, Status.MAX_SECONDS)
    table = history.repeated(process.row(state).replace(seconds=seconds), rows)
    table = table if past is None else history.continued(past, table)
    _, state, table, _ = loop(lambda carry: carry[0], until_confirmed, (np.True_, state, table, seconds))
    return state, history.finished(table, state.steps)


def _library(values: Any) -> Any:
    return np if is_plain(values) else jnp


def _timed(step: Callable[[Any], Any], before: Any) -> tuple[Any, Any]:
    """The next state, and the seconds that it took. Other work in a program may run between two steps."""

    def clock(state: Any) -> Any:
        now = lambda _: np.array(divmod(time.monotonic_ns() // 1000, 10**6), np.int32)  # noqa: E731
        return _on_host(now, np.dtype((np.int32, 2)), (state.status, state.ranks))

    began = clock(before)
    if not is_plain(began):
        began, before = jax.lax.optimization_barrier((began, before))
    state = step(before)
    whole, micro = (clock(state) - began).astype(np.float32)
    return state, whole + np.float32(1e-6) * micro


def _on_host(function: Callable[..., Any], dtype: Any, *args: Any) -> Any:
    """Call `function` once its `args` have been computed. An `io_callback` would fail under `vmap`."""
    if is_plain(args):
        return function(*jax.block_until_ready(args))
    like = jax.ShapeDtypeStruct(np.dtype(dtype).shape, np.dtype(dtype).base)
    return jax.pure_callback(function, like, *args, vmap_method="sequential")


def with_callback_errors(work: Callable[[], Any], listener: Listener | None) -> Any:
    """`work()`. What the callback raises inside a program arrives as it is, and not wrapped by JAX."""
    try:
        return work()
    except Exception:
        if listener is None or listener.error is None:
            raise
        error, listener.error = listener.error, None
        # JAX keeps the program that failed, and would keep the callback with it.
        listener.callback = None
        raise error from None
