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

from jaxtucker.geometry.point import Point
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.search import Search
from jaxtucker.solvers.tram.slices import Lone
from jaxtucker.tensor.modes import adjoint, matmul, squares, unfold
from jaxtucker.tensor.tucker import TuckerTensor

# A component is tested if it lies on fewer data than this. An isolated slice can fit several of its outliers
# at once, so for that the limit rises to the second number.
_FEW, _FEW_IF_ISOLATED = 10, 40
# The share of the component that is taken away. A parabola has then risen by a quarter of what a line has.
_SHARE = 0.25


def outliers_in(f: Problem, search: Search, trial: State, wanted: Any) -> tuple[Lone, Any, Any]:
    """What stands on single slices, what it gains if outliers pay for it or else 0, and the evaluations."""
    space, place = trial.space, search.place
    lone, is_tested, lessened = _suspect(space.parts[place].point, search.levels.data, wanted)

    def tested(_: Any) -> Any:
        values = [f.oracle(stay, space).value(space._with_tensor(place, x)) for x in lessened]
        descent = space._item(trial.partials, place).core
        return _linear_cost(lone.core, descent, values, trial.value, search.levels.rounding), np.int32(2)

    return lone, *when(is_tested, tested, (np.zeros((), trial.value.dtype), np.int32(0)))


@stage
def _suspect(point: Point, data: jax.Array, wanted: jax.Array) -> tuple[Lone, jax.Array, list[TuckerTensor]]:
    """The lone part, whether it lies on few data, and the tensor less all of it and less a share of it."""
    x, lone = point.tensor, Lone.of(point)
    energy = squares(lone.core).sum()
    for mode, u in enumerate(x.factors):
        rows = unfold(lone.core, mode)
        shares = (matmul(u, matmul(rows, adjoint(rows))) * u.conj()).real.sum(axis=1) / energy
        # In effect, the component lies on 1/Σ shares² of this mode's slices.
        data /= len(u) * (shares**2).sum()
    is_tested = wanted & (data > 0) & (data < jnp.clip(_FEW * lone.isolation, _FEW, _FEW_IF_ISOLATED))
    return lone, is_tested, [x.replace(core=x.core - share * lone.core) for share in (1, _SHARE)]


@stage
def _linear_cost(part: jax.Array, descent: jax.Array, values: Any, value: jax.Array, rounding: Any) -> Any:
    """The steps may not have converged, so the costs are taken without their slope at the start."""
    slope = jnp.sum((descent.conj() * part).real)
    whole, share = values[0] - value - slope, values[1] - value - _SHARE * slope
    return jnp.where((share > _SHARE * whole / 2) & (share > 10 * rounding), whole, 0)
