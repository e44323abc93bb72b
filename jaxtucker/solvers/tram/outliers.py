"""Components that a few outliers pay for.

The price of a component is what noise could gain where the objective is quadratic. A robust loss is linear
far from the data, so there one outlier can pay any price. Such a component lies on few data, and as it is
taken away the objective rises like a line. Under a sum of squares, which knows no outliers, it rises like a
parabola, so there a single large entry can be a component.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels
from jaxtucker.solvers.tram.slices import Lone
from jaxtucker.solvers.variants import values_at
from jaxtucker.tensor.modes import adjoint, matmul, squares, times, unfold
from jaxtucker.tensor.tucker import TuckerTensor

# A component is tested if it lies on fewer data than this. An isolated slice can fit several of its outliers
# at once, so for that the limit rises to the second number.
_FEW, _FEW_IF_ISOLATED = 10, 40
# The share of the component that is taken away. A parabola has then risen by a quarter of what a line has.
_SHARE = 0.25


def outlier_gain(
    f: Problem, state: State, place: int, lone: Lone, levels: Levels, wanted: Any
) -> tuple[jax.Array, jax.Array]:
    """What `lone.core` gains if outliers pay for it, or else 0, and the number of evaluations."""
    x = state.space.parts[place].position
    is_tested = _lies_on_few_data(x, lone, levels.data, wanted)

    def variant(number: jax.Array) -> Any:
        return state.space._with_tensor(place, _lessened(x, lone.core, number))

    values = values_at(f, state, variant, np.int32(2), 4, is_tested)
    descent = state.space._item(state.partials, place).core
    return _linear_cost(lone.core, descent, values, state.value, levels.rounding, is_tested)


@stage
def _lies_on_few_data(x: TuckerTensor, lone: Lone, data: jax.Array, wanted: jax.Array) -> jax.Array:
    energy = squares(lone.core).sum()
    for mode, u in enumerate(x.factors):
        rows = unfold(lone.core, mode)
        shares = (matmul(u, matmul(rows, adjoint(rows))) * u.conj()).real.sum(axis=1) / energy
        # In effect, the component lies on 1/Σ shares² of this mode's slices.
        data /= len(u) * (shares**2).sum()
    return wanted & (data > 0) & (data < jnp.clip(_FEW * lone.isolation, _FEW, _FEW_IF_ISOLATED))


@stage
def _lessened(x: TuckerTensor, part: jax.Array, number: jax.Array) -> TuckerTensor:
    return x.replace(core=x.core - times(part, jnp.where(number == 0, 1, _SHARE)))


@stage
def _linear_cost(
    part: jax.Array, descent: jax.Array, values: jax.Array, value: jax.Array, rounding: Any, is_tested: Any
) -> tuple[jax.Array, jax.Array]:
    """The steps may not have converged, so the costs are taken without their slope at the start."""
    slope = jnp.sum((descent.conj() * part).real)
    whole, share = values[0] - value - slope, values[1] - value - _SHARE * slope
    is_linear = is_tested & (share > _SHARE * whole / 2) & (share > 10 * rounding)
    return jnp.where(is_linear, whole, 0), 2 * is_tested.astype(jnp.int32)
