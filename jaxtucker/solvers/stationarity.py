"""A measure of stationarity that also looks at nearby points of lower rank (section 4.4)."""

import jax
import jax.numpy as jnp

from jaxtucker._program import program
from jaxtucker.geometry.point import as_point, canonical, check_bound, draw_spare, restrict
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.objectives.base import Function, Objective, as_objective, evaluate
from jaxtucker.objectives.model import known
from jaxtucker.solvers.rank_change import rank_above
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


def stationarity(
    f: Function,
    x: TuckerTensor,
    max_rank: checks.RankLike | None = None,
    *,
    threshold: float = 1e-3,
    sweeps: int = 8,
    key: jax.Array | None = None,
) -> jax.Array:
    """The norm of −∇f projected onto the tangent cone, at `x` or a nearby point of lower rank.

    The projected gradient can vanish along a sequence whose limit is not stationary, because the
    cone is larger at the limit. So this also drops the singular values below `threshold` times the
    largest, projects there, and returns the larger norm. The projections are approximate: the
    result is a lower bound on that of the exact ones, and a small value proves nothing.

    Args:
        f: The objective.
        x: The point.
        max_rank: The bound. The default is `x.rank`.
        threshold: Keep it below the singular values that the solution really has. 0 looks at `x` alone.
        sweeps: The number of power steps that turn the new directions towards the gradient.
        key: For their random start.
    """
    check_range("threshold", threshold, 0, 1, closed=True)
    check_range("sweeps", sweeps, 0, float("inf"), closed=True)
    bound = check_bound(x, max_rank)
    objective, key_of_code = known(as_objective(f), x, bound)
    return _stationarity(objective, x, threshold, sweeps, as_key(key), bound, key_of_code)


@program(5, 6)
def _stationarity(
    f: Objective,
    x: TuckerTensor,
    threshold: float,
    sweeps: int,
    key: jax.Array,
    bound: checks.Shape,
    _: object,
) -> jax.Array:
    full = as_point(x, bound)

    def at(rank: jax.Array) -> jax.Array:
        point = draw_spare(canonical(full.tensor.replace(core=restrict(full.tensor.core, rank))), key)
        size = jnp.where(point.norm() > 0, point.norm(), 1)
        step = divide(
            jnp.finfo(x.dtype).eps ** 0.25 * size, jnp.linalg.norm(evaluate(f, point.tensor)[1].core)
        )
        point, descent = follow_gradient(point, lambda y: evaluate(f, y)[1], sweeps, step)
        return project(point, descent, point.bound)._length()

    return jax.lax.map(at, jnp.stack([full.rank, rank_above(full, threshold)])).max()
