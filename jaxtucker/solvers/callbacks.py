"""Calls from the compiled loop to the host, for the user's callback and the progress bar."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._extras import require
from jaxtucker.solvers.base import State
from jaxtucker.solvers.status import Status
from jaxtucker.tensor.tucker import TuckerTensor


class Progress(NamedTuple):
    """What a callback is told after each step. The fields are those of `State`, on the host."""

    steps: int
    value: float
    stationarity: float
    step_size: float
    rank: tuple[int, ...]
    status: Status
    tensor: TuckerTensor


Callback = Callable[[Progress], bool | None]

# The compiled program gets a number in place of the callback, so a new callback does not compile again.
_listeners: dict[int, Callback] = {}
_numbers = itertools.count(1)


class _Listener:
    def __init__(self, callback: Callback | None, progress: bool, total: int) -> None:
        self.callback, self.total = callback, total
        self.tqdm = require("tqdm.auto", "progress").tqdm if progress else None
        self.bar: Any = None

    def __call__(self, progress: Progress) -> bool:
        stop = bool(self.callback and self.callback(progress))
        if self.tqdm is not None:
            if self.bar is None:
                self.bar = self.tqdm(total=self.total, unit=" steps")
            self.bar.set_postfix_str(f"value {progress.value:.6g}, rank {progress.rank}", refresh=False)
            self.bar.update()
            if stop or progress.status != Status.RUNNING:
                self.bar.close()
                self.bar = None
        return stop


def listen(callback: Callback | None, progress: bool, total: int) -> int:
    """Register a callback and a progress bar, and return their number for `notify`."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    number = next(_numbers)
    _listeners[number] = _Listener(callback, progress, total)
    return number


def forget(number: int) -> None:
    """Drop a listener whose solve has ended."""
    del _listeners[number]


def notify(number: jax.Array, state: State, active: jax.Array) -> jax.Array:
    """Whether the listener asks to stop. Under `vmap`, runs that have ended are not `active`."""
    report = (
        (state.steps, state.value, state.stationarity, state.step_size),
        state.rank,
        state.status,
        state.tensor,
    )
    answer = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(_deliver, answer, number, active, *report, vmap_method="sequential")


def _deliver(
    number: Any, active: Any, scalars: Any, rank: Any, status: Any, tensor: TuckerTensor
) -> np.ndarray:
    if not np.asarray(active):
        return np.array(False)
    steps, value, stationarity, step_size = (np.asarray(a).item() for a in scalars)
    rank, tensor = tuple(np.asarray(rank).tolist()), jax.tree.map(np.array, tensor)
    progress = Progress(
        steps, value, stationarity, step_size, rank, Status(np.asarray(status).item()), tensor
    )
    return np.array(_listeners[np.asarray(number).item()](progress))
