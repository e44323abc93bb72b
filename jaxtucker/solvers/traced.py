"""A solve under `jit`, `vmap` or `grad`: one `lax.while_loop`, which calls the host if it is watched."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.solvers.base import State, code
from jaxtucker.solvers.callbacks import Listener, microseconds, report
from jaxtucker.solvers.job import Job
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.verdict import is_open

# The solution so far, and the seconds that this solve has taken.
_Carry = tuple[Solution, jax.Array]


def run(
    job: Job, state: State, past: History | None, rows: int, max_seconds: Any, listener: Listener | None
) -> Solution:
    """Solve from a first state, or from the last one of a solve with the history `past`."""
    if listener is None:
        return _cached(job, state, past, rows, max_seconds, None)
    # No cache of ours holds the listener, so it lives only as long as the caller's own program.
    return _run(job, state, past, rows, max_seconds, listener)


def _run(
    job: Job, state: State, past: History | None, rows: int, max_seconds: Any, listener: Listener | None
) -> Solution:
    timed, zero = max_seconds is not None, jnp.float32(0)
    limit = jnp.asarray(max_seconds if timed else np.inf, jnp.float32)
    earlier = zero if past is None or past.seconds is None else past.seconds[-1]

    def row(state: State, seconds: jax.Array) -> History:
        return job.row(state).replace(seconds=earlier + seconds if timed else None)

    def advance(carry: _Carry) -> _Carry:
        (before, seconds), history = (carry[0].state, carry[1]), carry[0].history
        if timed:
            # Each step is timed by itself, since other work in the program may run before the first.
            began, before = jax.lax.optimization_barrier((_clock(before.value), before))
        state = job.step(before)
        if timed:
            whole, micro = (_clock(state.value) - began).astype(jnp.float32)
            seconds += whole + 1e-6 * micro
        state = _ended(state, seconds >= limit, Status.MAX_SECONDS)
        if listener is not None:
            state = _ended(state, _notify(listener, state, before.status == Status.RUNNING), Status.STOPPED)
        place = jnp.minimum(state.steps, rows - 1)
        history = jax.tree.map(lambda h, new: h.at[place].set(new), history, row(state, seconds))
        return Solution(state, history), seconds

    def until_confirmed(carry: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
        solution, seconds = jax.lax.while_loop(
            lambda c: c[0].state.status == Status.RUNNING, advance, carry[0]
        )
        state = solution.state
        state = jax.lax.cond(is_open(job.solver, state.status), job.confirmed, lambda same: same, state)
        return (solution.replace(state=state), seconds), state.status == Status.RUNNING

    state = _ended(job.opened(state), limit <= 0, Status.MAX_SECONDS) if past is None else job.reopened(state)
    history = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *jnp.shape(a))), row(state, zero))
    start = Solution(state, history if past is None else _continued(past, history)), zero
    (last, _), _ = jax.lax.while_loop(lambda carry: carry[1], until_confirmed, (start, jnp.array(True)))
    filled = jnp.minimum(jnp.arange(rows, dtype=jnp.int32), last.steps)
    return last.replace(history=jax.tree.map(lambda h: h[filled], last.history))


_cached = jax.jit(_run, static_argnums=(3, 5))


def _ended(state: State, condition: jax.Array, status: Status) -> State:
    return state.replace(
        status=select(condition & (state.status == Status.RUNNING), code(status), state.status)
    )


def _continued(past: History, history: History) -> History:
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


def _clock(after: jax.Array) -> jax.Array:
    """The host's time, as whole seconds and microseconds, once `after` has been computed."""
    like = jax.ShapeDtypeStruct((2,), jnp.int32)
    return _on_host(lambda _: np.array(divmod(microseconds(), 10**6), np.int32), like, after)


def _notify(listener: Listener, state: State, active: jax.Array) -> jax.Array:
    """Whether the listener asks to stop. Under `vmap`, runs that have ended are not `active`."""
    like = jax.ShapeDtypeStruct((), jnp.bool_)
    return _on_host(
        lambda on, fields: np.array(bool(np.asarray(on)) and listener(fields)), like, active, report(state)
    )
