"""Going on from an earlier `Solution` or `State`, which may have come from a file."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.driver.history import MAX_HISTORY, repeated
from jaxtucker.driver.status import Status
from jaxtucker.geometry.bounds import spread_bound
from jaxtucker.geometry.unknowns import tensors_of
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.solvers.base import Solver, restored
from jaxtucker.solvers.memory import RESTART_ADVICE
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.state import State
from jaxtucker.tensor import checks, dtypes


def check_resumable(past: Solution | State, f: Problem, max_rank: Any) -> None:
    """Refuse another bound or dtype."""
    params = past.params
    for x, given in zip(tensors_of(params), spread_bound(params, max_rank), strict=True):
        if given is not None and checks.check_rank(given, x.shape, "max_rank") != x.rank:
            raise ValueError(f"a solve under the bound {x.rank} cannot go on under {given}. {RESTART_ADVICE}")
        if (dtype := dtypes.joined(f.dtype or x.dtype, x.dtype)) != x.dtype:
            raise ValueError(f"a solve in {x.dtype} cannot go on in {dtype}. {RESTART_ADVICE}")


def _check_same_objective(past: Solution, f: Problem) -> None:
    """The stored value and gradient would mislead the line search of any other objective."""
    value = f.oracle(stay, past.params).descent(past.state.space)[0]
    if is_concrete((past, value)):
        then, first = float(past.value), float(np.asarray(past.history.value)[0])
        eps = float(jnp.finfo(past.value.dtype).eps)
        if abs(float(value) - then) > eps**0.5 * abs(then) + 100 * eps * abs(first):
            raise ValueError(
                f"this solution comes from another objective: its value was {then}, and is {value}. "
                + RESTART_ADVICE
            )


def resumed(past: Solution | State, solver: Solver, f: Problem, max_steps: int) -> Solution:
    """`past`, ready for `solver` to go on from. A `State` follows `f`, as it does in `Solver.step`."""
    state = restored(solver, f, past if isinstance(past, State) else past.state)
    if isinstance(past, Solution) and solver.descends:
        _check_same_objective(past, f)
    if max_steps or isinstance(past, State):
        state = solver.refresh(f, state).replace(evaluations=state.evaluations)
    state = state.replace(status=np.int32(Status.RUNNING)) if max_steps else state
    if isinstance(past, Solution):
        return past.replace(state=state)
    # The history of a user's own loop repeats its last state for the steps that it has taken.
    rows = 1 + (min(int(past.steps), MAX_HISTORY) if is_concrete(past.steps) else 0)
    return Solution(state, repeated(History._row(state, None), rows))
