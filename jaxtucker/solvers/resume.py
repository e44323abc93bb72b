"""Going on from an earlier `Solution` or `State`, which may have come from a file."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker._pytree import is_concrete
from jaxtucker.driver.process import MAX_HISTORY, repeated
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import Solver, State, measured, solve_dtype
from jaxtucker.solvers.job import opening
from jaxtucker.solvers.memory import named_memory
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import full_precision

_ADVICE = "To start afresh from its result, pass solution.tensor, or solution.params"


def as_solution(state: State) -> Solution:
    """The `State` of a user's own loop, with a history that repeats it for the steps that it has taken."""
    rows = 1 + (min(int(state.steps), MAX_HISTORY) if is_concrete(state.steps) else 0)
    row = History(
        state.value, state.stationarity, state.step_size, state.rank, state.point.singular_values, None, None
    )
    return Solution(state, repeated(row, rows))


def with_memory(state: State, solver: Solver, f: Objective, current: object) -> State:
    """`state` with its memory in the structure that `solver` needs."""
    bare, bound = state.replace(memory=None), state.tensor.rank
    have = solver._migrated(named_memory(state.memory))
    if have is None:
        have = named_memory(_started(solver, f, bare, current).memory)
    fresh = jax.eval_shape(lambda s: opening(solver, f, (s.tensor, s.others), s.key, bound, current), bare)
    need = named_memory(fresh.memory)
    if {name: a.shape for name, a in have.items()} != {name: a.shape for name, a in need.items()}:
        raise ValueError(f"this solution comes from another solver than {type(solver).__name__}. {_ADVICE}")
    return state.replace(
        memory=jax.tree.unflatten(jax.tree.structure(fresh.memory), [have[name] for name in need])
    )


def resumable(
    past: Solution | State,
    solver: Solver,
    f: Objective,
    max_rank: checks.RankLike | None,
    current: object = None,
) -> Solution:
    """`past`, ready for `solver` to go on from. A `State` follows `f`, as it does in `Solver.step`."""
    x = past.tensor
    if max_rank is not None and checks.check_rank(max_rank, x.shape, "max_rank") != x.rank:
        raise ValueError(f"a solve under the bound {x.rank} cannot go on under {max_rank}. {_ADVICE}")
    if (dtype := solve_dtype(f, x)) != x.dtype:
        raise ValueError(f"a solve in {x.dtype} cannot go on in {dtype}. {_ADVICE}")
    if isinstance(past, State):
        return as_solution(_refreshed(solver, f, with_memory(past, solver, f, current), current))
    state = with_memory(past.state, solver, f, current)
    if solver.descends and is_concrete((past, value := _value(f, state.replace(memory=None), current))):
        # The stored value and gradient would mislead the line search of any other objective.
        then, first = float(past.value), float(np.asarray(past.history.value)[0])
        eps = float(jnp.finfo(x.dtype).eps)
        if abs(float(value) - then) > eps**0.5 * abs(then) + 100 * eps * abs(first):
            raise ValueError(
                f"this solution comes from another objective: its value was {then}, and is {value}. {_ADVICE}"
            )
    return past.replace(state=state)


@program(3)
@full_precision
def _refreshed(solver: Solver, f: Objective, state: State, _: object) -> State:
    return measured(solver, solver._refresh(f, state))


@program(2)
def _value(f: Objective, state: State, _: object) -> jax.Array:
    return value_of(f, state.tensor, state.others)


@program(3)
@full_precision
def _started(solver: Solver, f: Objective, state: State, _: object) -> State:
    return solver._start(f, state)
