"""A solve as the driver sees it: the solver's steps, the stopping rules and the verdict."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._closure import Closure
from jaxtucker._program import Program, compile_beside, program
from jaxtucker._pytree import select, static
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.driver.host import chunk
from jaxtucker.driver.process import Process
from jaxtucker.driver.status import Status, code
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.unknowns import params_of
from jaxtucker.solvers.base import Solver, Start, State, begin, measured, next_state
from jaxtucker.solvers.callbacks import report
from jaxtucker.solvers.solution import History
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.solvers.verdict import confirm
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import full_precision


class Job(Process):
    """All that a solve needs but its state. `current` is from `prepared`."""

    solver: Solver
    f: Objective
    stopping: Stopping
    metric: Closure | None = None
    current: object = static(default=None)

    def opened(self, state: State) -> State:
        return self.stopping.judge(self.f, state, state)

    @full_precision
    def reopened(self, state: State) -> State:
        # Only a descent method is known to have the gradient of this objective, or of its next minibatch.
        fresh = state if self.solver.descends else measured(self.solver, self.solver._refresh(self.f, state))
        return select(
            self.stopping.max_steps > state.steps, fresh.replace(status=code(Status.RUNNING)), state
        )

    def step(self, state: State) -> State:
        advance = _overridden_step if _overrides(self.solver, "step") else next_state
        return self.stopping.judge(self.f, state, advance(self.solver, self.f, state))

    def is_open(self, status: jax.Array | int) -> jax.Array | bool:
        """A small error or gradient is its own evidence, if it is exact."""
        if self.solver._estimates:
            return status != Status.RUNNING
        return (status == Status.SMALL_CHANGE) | (status == Status.PRECISION_LIMIT)

    @full_precision
    def confirmed(self, state: State) -> State:
        return confirm(self.solver, self.f, self.stopping, state)

    @full_precision
    def row(self, state: State) -> History:
        metric = None if self.metric is None else self.metric(state.tensor)
        values = state.point.singular_values
        return History(state.value, state.stationarity, state.step_size, state.rank, values, metric, None)

    def report(self, state: State) -> tuple[Any, ...]:
        return report(state)


def _overrides(solver: Solver, name: str) -> bool:
    return getattr(type(solver), name) is not getattr(Solver, name)


def opening(
    solver: Solver, f: Objective, start: Start, key: jax.Array, bound: Shape, current: object
) -> State:
    """The first state, by the solver's own `init` if it has one."""
    return _opener(solver)(solver, f, start, key, bound, current)


def compile_ahead(job: Job, start: Start, key: jax.Array, bound: Shape, current: object) -> None:
    """On a first call, compile `opening` in a thread while the loop is traced and compiled in this one."""
    if (first := _opener(job.solver).lowered(job.solver, job.f, start, key, bound, current)) is not None:
        compile_beside(
            first, lambda: (loop := chunk.lowered(job, first.out_info, np.int32(0))) and loop.compile()
        )


def _opener(solver: Solver) -> Program[State]:
    return _overridden_init if _overrides(solver, "init") else begin


@program(4, 5)
@full_precision
def _overridden_init(
    solver: Solver, f: Objective, start: Start, key: jax.Array, bound: Shape, _: object
) -> State:
    return solver.init(f, params_of(*start), max_rank=bound, key=key)


@full_precision
def _overridden_step(solver: Solver, f: Objective, state: State) -> State:
    """A user's `step`, with the bookkeeping that it need not do."""
    new = solver.step(f, state)
    if not isinstance(new, State) or new.tensor.rank != state.tensor.rank:
        raise TypeError(
            f"{type(solver).__name__}.step must return a State under the bound {state.tensor.rank}, such as "
            f"self.init(f, x, max_rank=state.tensor.rank), not {new!r}"
        )
    new = new.replace(steps=state.steps + 1, key=state.key, start_norm=state.start_norm)
    new = new.replace(step_size=jnp.asarray(new.step_size, state.value.dtype))
    # Without a line search, steps can jitter at the level of rounding for ever.
    moved = (new.tensor - state.tensor).norm()
    if state.others is not None and new.others is not None:
        moved += jnp.linalg.norm(new.others.values - state.others.values)
    at_rest = (moved <= 32 * jnp.finfo(moved.dtype).eps * state._size()) & (new.status == Status.RUNNING)
    new = new.replace(status=jnp.where(at_rest, code(Status.SMALL_CHANGE), new.status))
    return new._taking(new.status == Status.NON_FINITE, state)


def overridden_code(solver: Solver, f: Objective, start: Start, bound: Shape) -> tuple[Fingerprint, ...]:
    """What a user's `init` and `step` do right now, if the solver has any."""
    if not (_overrides(solver, "init") or _overrides(solver, "step")):
        return ()

    def first_step(solver: Solver, f: Objective, start: Start) -> State:
        return solver.step(f, solver.init(f, params_of(*start), max_rank=bound, key=jax.random.key(0)))

    return (fingerprint(first_step, solver, f, start),)
