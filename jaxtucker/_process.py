"""Warnings and BLAS threads. Both belong to the whole process, which other threads share."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  JAX uses its BLAS, which must be loaded before it can be limited.
from threadpoolctl import threadpool_limits

_is_limited = threading.Lock()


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
    """Limit BLAS to one thread, since on small matrices more only take the cores from XLA.

    threadpoolctl lets only the thread that set a limit lift it. So a call that overlaps an earlier one leaves
    the limit to that one, and may finish with more threads.
    """
    if not _is_limited.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _is_limited.release()
