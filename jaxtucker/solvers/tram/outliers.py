"""Components that a few outliers pay for.

The price of a component is what noise could gain where the objective is quadratic. A robust loss is linear
far from the data, so there one outlier can pay any price. Such a component lies on few data, and as it is
taken away the objective rises like a line. Under a sum of squares, which knows no outliers, it rises like a
parabola, so there a single large entry can be a component.

`Levels.data` counts the data by their curvature, and so misses those where the loss is linear, which can be
nearly all. Before a component is blamed on outliers, those are therefore counted too, far from the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.objectives.oracle import outer, stay
from jaxtucker.objectives.probes import as_columns, many_fibres, probe_oracle
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels, probe_batch, size_of
from jaxtucker.solvers.tram.search import Outliers, Search
from jaxtucker.solvers.tram.slices import Lone
from jaxtucker.tensor.modes import adjoint, matmul, squares, times, unfold
from jaxtucker.tensor.tucker import TuckerTensor, widen

# A component is tested if it lies on fewer data than this. An isolated slice can fit several of its outliers
# at once, so for that the limit rises to the second number.
_FEW, _FEW_IF_ISOLATED = 10, 40
# The share of the component that is taken away. A parabola has then risen by a quarter of what a line has.
_SHARE = 0.25
# A cost is faint below this share of what the mean curvature gives for a component of that size.
_FAINT = 0.1
# The data are counted at a tensor that is this many times as large as the iterate.
_FAR = 1e4


def outliers_in(f: Problem, search: Search, trial: State, wanted: Any) -> tuple[Outliers, Any]:
    """What is known about the outliers in one tensor of a new trial, and the number of evaluations."""
    space, place, levels = trial.space, search.place, search.levels
    point = search.point_in(trial)
    found, is_tested, enough = _suspect(point, search.agenda.outliers, levels, wanted)

    def tested(_: Any) -> tuple[Outliers, Any]:
        lessened = _lessened(point.tensor, found.lone.core)
        values = [f.oracle(stay, space).value(space._with_tensor(place, x)) for x in lessened]
        descent = space._item(trial.partials, place).core
        costs, is_uncounted = _costs(found, descent, values, trial.value, levels)
        count: tuple[Any, Any] = found.data, np.int32(2)
        count = when(is_uncounted, lambda _: _linear_data(f, space, place), count)
        return _blamed(found.replace(data=count[0]), costs, enough, levels), count[1]

    return when(is_tested, tested, (found, np.int32(0)))


@stage
def _suspect(point: Point, old: Outliers, levels: Levels, wanted: jax.Array) -> tuple[Any, ...]:
    """The findings before any test, whether the lone part lies on few data, and how many would be enough."""
    x, lone = point.tensor, Lone.of(point)
    energy, enough = squares(lone.core).sum(), jnp.clip(_FEW * lone.isolation, _FEW, _FEW_IF_ISOLATED)
    for mode, u in enumerate(x.factors):
        rows = unfold(lone.core, mode)
        shares = (matmul(u, matmul(rows, adjoint(rows))) * u.conj()).real.sum(axis=1) / energy
        # In effect, the component lies on 1/Σ shares² of this mode's slices.
        enough *= len(u) * (shares**2).sum()
    is_tested = wanted & (levels.data > 0) & (jnp.maximum(levels.data, old.data) < enough)
    return Outliers(lone, jnp.zeros_like(old.gain), old.data), is_tested, enough


@stage
def _lessened(x: TuckerTensor, part: jax.Array) -> list[TuckerTensor]:
    return [x.replace(core=x.core - share * part) for share in (1, _SHARE)]


@stage
def _costs(found: Outliers, descent: jax.Array, values: Any, value: jax.Array, levels: Levels) -> Any:
    """The lone part's cost if it rises like a line, and if it is faint. Also whether to count the data.

    The steps may not have converged, so the line is sought in the costs without their slope at the start.
    That misses a component on its way to an outlier, which costs far less than its size would suggest.
    """
    slope, cost = jnp.sum((descent.conj() * found.lone.core).real), values[0] - value
    whole, share = cost - slope, values[1] - value - _SHARE * slope
    is_linear = (share > _SHARE * whole / 2) & (share > 10 * levels.rounding)
    is_faint = (cost < _FAINT * levels.curvature * squares(found.lone.core).sum() / 2) & (cost > 0)
    costs = jnp.where(is_linear, whole, 0), jnp.where(is_faint, cost, 0)
    return costs, (is_linear | is_faint) & (found.data == 0)


@stage
def _blamed(found: Outliers, costs: Any, enough: jax.Array, levels: Levels) -> Outliers:
    """Under a sum of squares a faint component lies between the data, which is for a rebuild to mend."""
    (linear, faint), is_robust = costs, found.data > levels.data / 2
    gain = jnp.maximum(linear, jnp.where(is_robust, faint, 0))
    return found.replace(gain=jnp.where(found.data < enough, gain, 0))


def _linear_data(f: Problem, space: Space, place: int) -> tuple[jax.Array, Any]:
    """The number of data on which the loss is linear far away, or at least 1, and the evaluations.

    Far along a probe Z, all m of them pull back equally hard. So ⟨∇f, Z⟩² is m times the mean square of ∇f,
    once the pull of any quadratic terms has been taken out.
    """
    far, anchors, z = _far_point(space.parts[place].point)
    fibres = many_fibres(probe_oracle(f, space, place), space._with_tucker(place, point=far), anchors, z)
    return _counted(far, z, *fibres), np.int32(2 + z.shape[0])


@stage
def _far_point(point: Point) -> tuple[Point, jax.Array, jax.Array]:
    """A large multiple of the first probe, all the probes, and as many copies of the first."""
    x, size, probes = point.tensor, _FAR * point.singular_values[0][0], probe_batch(point.tensor)
    values = tuple(jnp.zeros_like(s).at[0].set(size) for s in point.singular_values)
    far = widen(outer(as_columns(probes[0], x.shape)), x.rank)
    far = far.replace(core=times(far.core, size))
    return Point(far, jnp.ones_like(point.rank), values), probes, jnp.broadcast_to(probes[0], probes.shape)


@stage
def _counted(far: Point, z: jax.Array, descent: jax.Array, image: jax.Array) -> jax.Array:
    x, pull = far.tensor, descent + times(image, far.singular_values[0][0])
    slope = jnp.sum((z[0].conj() * pull[0]).real) / x.ndim
    data = (slope / jnp.sqrt(squares(pull[1:]).sum() / ((len(z) - 1) * sum(x.shape)))) ** 2
    return jnp.fmin(jnp.fmax(data, 1), size_of(x))
