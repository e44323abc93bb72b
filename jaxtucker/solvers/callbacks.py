"""What a callback of `minimize` is told."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtucker.driver.status import Status
from jaxtucker.solvers.state import State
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
    return tuple(getattr(state, name) for name in Progress._fields)


def describe(fields: tuple[Any, ...]) -> tuple[Progress, str]:
    """A `report` on the host, and a note for the progress bar."""
    steps, value, stationarity, step_size, rank, status = (np.asarray(a).tolist() for a in fields[:-1])
    tensor = jax.tree.map(np.array, fields[-1])
    progress = Progress(steps, value, stationarity, step_size, tuple(rank), Status(status), tensor)
    return progress, f"value {value:.6g}, rank {progress.rank}"
