"""The driver's entry: it runs a process in the way that suits the context."""

from collections.abc import Callable
from typing import Any

from jaxtucker._pytree import is_concrete
from jaxtucker._tracing import is_staging
from jaxtucker.driver import host, traced
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.process import Process
from jaxtucker.sampling import sharding


def is_plain(inputs: Any) -> bool:
    """Whether work on these inputs runs now, outside `jit`, `vmap` and `grad`."""
    return is_concrete(inputs) and not is_staging()


def run(
    process: Process, state: Any, past: Any, rows: int, max_seconds: Any, listener: Listener | None
) -> tuple[Any, Any]:
    """The last state and a history of `rows` rows, from a first state or one that has the history `past`."""
    if is_plain((process, state, max_seconds)):
        return host.run(process, state, past, rows, max_seconds, listener)
    watched = listener is not None or max_seconds is not None
    if watched and getattr(sharding.mesh_of(process), "size", 1) > 1:
        raise ValueError(
            "on sharded entries, callback, progress and max_seconds work only outside jit, vmap and grad: "
            "calling the host from inside the devices' loop can deadlock"
        )
    return traced.run(process, state, past, rows, max_seconds, listener)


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
