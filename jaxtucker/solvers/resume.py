"""Going on from an earlier `Solution`, which may have come from a file."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker._pytree import is_concrete
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import Solver, State, solve_dtype
from jaxtucker.solvers.job import opening
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import full_precision


@jax.tree_util.register_pytree_node_class
class StoredMemory(dict[str, Any]):
    """A solver's memory as arrays by name, which is how it comes from a file."""

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], arrays: Any) -> "StoredMemory":
        return cls(zip(names, arrays, strict=True))


def named_memory(memory: Any) -> dict[str, Any]:
    """A solver's memory as arrays by name, the form in which it is stored. That form stays as it is."""
    if isinstance(memory, StoredMemory):
        return memory
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(memory)}


def resumable(
    past: Solution, solver: Solver, f: Objective, max_rank: checks.RankLike | None, current: object = None
) -> Solution:
    """`past` with its memory in the structure that `solver` needs."""
    x, advice = past.tensor, "To start afresh from its result, pass solution.tensor, or solution.params"
    if max_rank is not None and checks.check_rank(max_rank, x.shape, "max_rank") != x.rank:
        raise ValueError(f"a solve under the bound {x.rank} cannot go on under {max_rank}. {advice}")
    if (dtype := solve_dtype(f, x)) != x.dtype:
        raise ValueError(f"a solve in {x.dtype} cannot go on in {dtype}. {advice}")
    bare = past.state.replace(memory=None)
    have = solver._migrated(named_memory(past.state.memory))
    if have is None:
        have = named_memory(_started(solver, f, bare, current).memory)
    fresh = jax.eval_shape(lambda s: opening(solver, f, (s.tensor, s.others), s.key, x.rank, current), bare)
    need = named_memory(fresh.memory)
    if {name: a.shape for name, a in have.items()} != {name: a.shape for name, a in need.items()}:
        raise ValueError(f"this solution comes from another solver than {type(solver).__name__}. {advice}")
    if solver.descends and is_concrete((past, value := _value(f, bare, current))):
        # The stored value and gradient would mislead the line search of any other objective.
        then, first = float(past.value), float(np.asarray(past.history.value)[0])
        eps = float(jnp.finfo(x.dtype).eps)
        if abs(float(value) - then) > eps**0.5 * abs(then) + 100 * eps * abs(first):
            raise ValueError(
                f"this solution comes from another objective: its value was {then}, and is {value}. {advice}"
            )
    memory = jax.tree.unflatten(jax.tree.structure(fresh.memory), [have[name] for name in need])
    return past.replace(state=past.state.replace(memory=memory))


@program(2)
def _value(f: Objective, state: State, _: object) -> jax.Array:
    return value_of(f, state.tensor, state.others)


@program(3)
@full_precision
def _started(solver: Solver, f: Objective, state: State, _: object) -> State:
    return solver._start(f, state)
