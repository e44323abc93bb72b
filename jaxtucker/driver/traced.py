"""A run under `jit`, `vmap` or `grad`: one `lax.while_loop`, which calls the host if it is watched."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker._pytree import select
from jaxtucker.driver.listener import Listener, microseconds
from jaxtucker.driver.process import Process, loop, repeated
from jaxtucker.driver.status import Status, code


def run(
    process: Process, state: Any, past: Any, rows: int, max_seconds: Any, listener: Listener | None
) -> tuple[Any, Any]:
    """See `run.run`."""
    # No cache of ours holds a listener, so it lives only as long as the caller's own program.
    return (_cached if listener is None else _run)(process, state, past, rows, max_seconds, listener)


def _run(
    process: Process, state: Any, past: Any, rows: int, max_seconds: Any, listener: Listener | None
) -> tuple[Any, Any]:
    timed = max_seconds is not None
    limit = jnp.asarray(max_seconds if timed else np.inf, jnp.float32)
    earlier = jnp.float32(0) if past is None or past.seconds is None else past.seconds[-1]

    def advance(before: Any, history: Any) -> tuple[Any, Any]:
        if not timed:
            state, seconds = process.step(before), None
        else:
            # Each step is timed by itself, since other work in the program may run before the first.
            began, before = jax.lax.optimization_barrier((_clock(process.row(before)), before))
            state = process.step(before)
            whole, micro = (_clock(process.row(state)) - began).astype(jnp.float32)
            seconds = history.seconds[jnp.minimum(before.steps, rows - 1)] + whole + 1e-6 * micro
            state = _ended(state, seconds - earlier >= limit, Status.MAX_SECONDS)
        if listener is not None:
            stop = _notify(listener, listener.wanted(process.report(state)), before.status == Status.RUNNING)
            state = _ended(state, stop, Status.STOPPED)
        return state, process.row(state).replace(seconds=seconds)

    def until_confirmed(carry: tuple[Any, Any, jax.Array]) -> tuple[Any, Any, jax.Array]:
        state, history = loop(advance, carry[0], carry[1], 0, np.iinfo(np.int32).max)
        state = jax.lax.cond(process.is_open(state.status), process.confirmed, lambda same: same, state)
        return state, history, state.status == Status.RUNNING

    if past is None:
        state = _ended(process.opened(state), limit <= 0, Status.MAX_SECONDS)
    else:
        state = process.reopened(state)
    history = repeated(process.row(state).replace(seconds=earlier if timed else None), rows)
    start = state, history if past is None else _continued(past, history), jnp.array(True)
    state, history, _ = jax.lax.while_loop(lambda carry: carry[2], until_confirmed, start)
    filled = jnp.minimum(jnp.arange(rows, dtype=jnp.int32), state.steps)
    return state, jax.tree.map(lambda column: column[filled], history)


_cached = program(3, 5)(_run)


def _ended(state: Any, condition: jax.Array, status: Status) -> Any:
    return state.replace(
        status=select(condition & (state.status == Status.RUNNING), code(status), state.status)
    )


def _continued(past: Any, history: Any) -> Any:
    """`history` with the rows of `past` at its top, in the fields that both have."""
    fields = {}
    for name, new in vars(history).items():
        if new is not None and (old := getattr(past, name)) is not None:
            fields[name] = jax.tree.map(
                lambda a, b: jnp.concatenate([a.astype(b.dtype), b[len(a) :]]), old, new
            )
    return history.replace(**fields)


# Unlike `io_callback`, this is allowed in a loop under `vmap`.
_on_host = functools.partial(jax.pure_callback, vmap_method="sequential")


def _clock(after: Any) -> jax.Array:
    """The host's time, as whole seconds and microseconds, once `after` has been computed."""
    like = jax.ShapeDtypeStruct((2,), jnp.int32)
    return _on_host(lambda _: np.array(divmod(microseconds(), 10**6), np.int32), like, after)


def _notify(listener: Listener, report: Any, active: jax.Array) -> jax.Array:
    """Whether the listener asks to stop. Under `vmap`, runs that have ended are not `active`."""
    like = jax.ShapeDtypeStruct((), jnp.bool_)
    return _on_host(
        lambda on, fields: np.array(bool(np.asarray(on)) and listener(fields)), like, active, report
    )
