"""The user's callback, the progress bar and the clock, all of which live on the host."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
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


def report(state: State) -> tuple[Any, ...]:
    """The fields of `Progress`, as arrays."""
    return (
        state.steps,
        state.value,
        state.stationarity,
        state.step_size,
        state.rank,
        state.status,
        state.tensor,
    )


class Listener:
    """A callback and a bar. `error` is what the callback raised, for a caller that JAX would hide it from."""

    def __init__(self, callback: Callback | None, progress: bool, total: int) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        self.callback, self.total = callback, total
        self.tqdm = require("tqdm.auto", "progress").tqdm if progress else None
        self.bar: Any = None
        self.error: BaseException | None = None

    def __call__(self, fields: tuple[Any, ...]) -> bool:
        """Pass on a `report`, and say whether to stop."""
        steps, value, stationarity, step_size, rank, status = (np.asarray(a).tolist() for a in fields[:-1])
        tensor = jax.tree.map(np.array, fields[-1])
        progress = Progress(steps, value, stationarity, step_size, tuple(rank), Status(status), tensor)
        try:
            stop = bool(self.callback and self.callback(progress))
        except BaseException as error:
            self.error = error
            self.close()
            raise
        if self.tqdm is not None:
            if self.bar is None:
                self.bar = self.tqdm(total=self.total, unit=" steps")
            self.bar.set_postfix_str(f"value {value:.6g}, rank {progress.rank}", refresh=False)
            self.bar.update()
        if stop or status != Status.RUNNING:
            self.close()
        return stop

    def close(self) -> None:
        """End the bar. A compiled function that runs again gets a new one."""
        if self.bar is not None:
            self.bar.close()
            self.bar = None


def microseconds() -> int:
    """The host's time."""
    return time.monotonic_ns() // 1000
