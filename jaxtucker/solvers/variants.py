"""The objective at variants of the iterate's tensors: scaled, shaken, cut, or factored in another way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.unknowns import map_tensors
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import loop
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.tensor.modes import along, times
from jaxtucker.tensor.random import random_signs
from jaxtucker.tensor.tucker import TuckerTensor


def values_at(
    f: Problem, state: State, variant: Callable[[Any], Any], counts: Any, room: int, wanted: Any
) -> jax.Array:
    """If `wanted`, the objective at `variant(i)` for each i below Σ `counts`, in an array of size `room`."""
    oracle = f.oracle(stay, state.space)

    def next_value(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, number, values = carry
        return _noted(number, values, counts, oracle.value(variant(number)))

    start: tuple[Any, ...] = wanted, np.int32(0), np.zeros(room, state.value.dtype)
    return loop(lambda carry: carry[0], next_value, start)[2]


@stage
def _noted(number: jax.Array, values: jax.Array, counts: jax.Array, value: jax.Array) -> tuple[Any, ...]:
    values = jnp.where(jnp.arange(len(values), dtype=number.dtype) == number, value, values)
    return number + 1 < counts.sum(dtype=number.dtype), number + 1, values


def sensitivities(f: Problem, state: State, *changes: tuple[float, float, bool]) -> jax.Array:
    """The objective after up to four changes, each a multiple, a relative shake and whether to refactor."""
    table = np.zeros((4, 3), state.value.dtype)
    table[: len(changes)] = changes

    def variant(number: Any) -> Any:
        return map_tensors(lambda x: _changed(x, table, number), state.params)

    return values_at(f, state, variant, np.int32(len(changes)), len(table), np.True_)


@stage
def _changed(x: TuckerTensor, table: Any, number: jax.Array) -> TuckerTensor:
    multiple, shake, refactors = table[number]
    (signs,) = random_signs(0, [x.factors[0].shape], x.dtype)
    core, factors = times(x.core, multiple), list(x.factors)
    factors[0] += times(signs, shake / x.shape[0] ** 0.5)
    for mode, r in enumerate(x.rank):
        # Powers of 2 leave even the rounding errors as they are.
        scales = jnp.where(refactors > 0, np.where(np.arange(r) % 2, 4, 2).astype(table.dtype), 1)
        core = times(core, along(1 / scales, mode, x.ndim))
        factors[mode] = times(factors[mode], scales[None, :])
    return TuckerTensor(core, factors)
