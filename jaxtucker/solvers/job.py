"""A solve as the drivers see it. `stretches.py` drives it from the host, and `traced.py` inside a program."""

from jaxtucker._pytree import Pytree, select, static
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import Solver, State, code, measured, next_state
from jaxtucker.solvers.solution import History
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.solvers.verdict import confirm
from jaxtucker.tensor.modes import full_precision

MAX_HISTORY = 100_000


class Job(Pytree):
    """All that a solve needs but its state. `current` is from `Solver._current`."""

    solver: Solver
    f: Objective
    stopping: Stopping
    metric: Objective | None = None
    current: object = static(default=None)

    def opened(self, state: State) -> State:
        """A first state, with its status."""
        return self.stopping.judge(self.f, state.value, state)

    @full_precision
    def reopened(self, state: State) -> State:
        """The last state of an earlier solve, ready to go on."""
        fresh = measured(self.solver, self.solver._refresh(self.f, state)).replace(
            status=code(Status.RUNNING)
        )
        return select(self.stopping.max_steps > state.steps, fresh, state)

    def step(self, state: State) -> State:
        """The next state, with its status."""
        return self.stopping.judge(self.f, state.value, next_state(self.solver, self.f, state))

    @full_precision
    def confirmed(self, state: State) -> State:
        """A state that has stopped, with the verdict on it."""
        return confirm(self.solver, self.f, self.stopping, state)

    @full_precision
    def row(self, state: State) -> History:
        """The history's row for `state`, without the time."""
        metric = None if self.metric is None else self.metric(state.tensor)
        values = state.point.singular_values
        return History(state.value, state.stationarity, state.step_size, state.rank, values, metric, None)
