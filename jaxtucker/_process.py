"""Warnings and BLAS threads. Both belong to the whole process, which other threads share."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  JAX uses its BLAS, which must be loaded before it can be limited.
from threadpoolctl import threadpool_limits

_lock, _limits, _callers = threading.Lock(), contextlib.ExitStack(), 0


def warn_user(message: str) -> None:
    """A `UserWarning` at the line that called the library."""
    frame, level, found = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "jaxtucker":
            found = level
        elif frame.f_globals.get("__name__") not in ("functools", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=found + 1)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices, more only take the cores from XLA. The last caller to leave restores them."""
    global _callers
    with _lock:
        if not _callers:
            _limits.enter_context(threadpool_limits(1, "blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limits.close()
