"""A solve as the driver sees it: the solver's steps, the stopping rules, the verdict and the metric."""

import dataclasses
from typing import Any

from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.solvers import callbacks, verdict
from jaxtucker.solvers.base import Solver
from jaxtucker.solvers.solution import History
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stopping import Stopping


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
        return self.stopping.judge(state._bare(), error, before.value, before.stationarity).replace(
            memory=state.memory
        )

    def step(self, state: State) -> State:
        return self.judged(state, self.solver.step(self.f, state))

    def confirmed(self, state: State) -> State:
        return verdict.confirmed(self.solver, self.f, self.stopping, state)

    def row(self, state: State) -> History:
        return History.row(state, None if self.metric is None else self.metric.compiled(state.tensor))

    def report(self, state: State) -> tuple[Any, ...]:
        return callbacks.report(state)
