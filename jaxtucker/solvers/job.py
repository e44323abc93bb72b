"""A solve as the driver sees it: the solver's steps, the stopping rules, the verdict and the reports."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtucker.driver.status import Status
from jaxtucker.geometry.unknowns import flattened, tensor_of
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.solvers import verdict
from jaxtucker.solvers.base import Solver
from jaxtucker.solvers.solution import History
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.tensor.tucker import TuckerTensor


class Progress(NamedTuple):
    """What a callback is told after each step. The fields are those of `State`, on the host."""

    steps: int
    value: float
    stationarity: float
    step_size: float
    ranks: Any
    status: Status
    params: Any

    @property
    def tensor(self) -> TuckerTensor:
        """The only tensor in `params`."""
        return tensor_of(self.params)

    @property
    def rank(self) -> tuple[int, ...]:
        """The only tensor's rank."""
        tensor_of(self.params)
        return next(filter(None, flattened(self.params)[1].flatten_up_to(self.ranks)))


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a solve needs but its state. The methods are those of the driver's `Process`."""

    solver: Solver
    f: Problem
    stopping: Stopping
    metric: Closure | None

    def judged(self, before: State, state: State) -> State:
        """`state` with the status that the stopping rules give it."""
        error = self.f.error(state.value)
        judged = self.stopping.judge(state._bare(), error, before.value, before.stationarity)
        return judged.replace(memory=state.memory)

    def step(self, state: State) -> State:
        return self.judged(state, self.solver.step(self.f, state))

    def confirmed(self, state: State) -> State:
        return verdict.confirmed(self.solver, self.f, self.stopping, state)

    def row(self, state: State) -> History:
        return History._row(state, None if self.metric is None else self.metric.compiled(state.params))

    def report(self, state: State) -> tuple[Any, ...]:
        return tuple(getattr(state, name) for name in Progress._fields)


def describe(fields: tuple[Any, ...]) -> tuple[Progress, str]:
    """A `report` on the host, and a note for the progress bar."""
    given = Progress(*fields)
    numbers = {name: np.asarray(getattr(given, name)).item() for name in Progress._fields[:4]}
    ranks = jax.tree.map(lambda rank: tuple(np.asarray(rank).tolist()), given.ranks)
    params = jax.tree.map(np.array, given.params)
    progress = Progress(**numbers, ranks=ranks, status=Status(int(given.status)), params=params)
    shown = ", ".join(str(tuple(np.asarray(rank).tolist())) for rank in jax.tree.leaves(given.ranks))
    return progress, f"value {progress.value:.6g}, rank {shown}"
