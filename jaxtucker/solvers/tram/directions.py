"""The directions that TRAM may grow in, held in a point's spare columns."""

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, leading, with_spare
from jaxtucker.geometry.sweeps import follow_gradient, new_rows
from jaxtucker.objectives.base import Objective, evaluate, value_of
from jaxtucker.sampling.rank_one import fit_rank_ones
from jaxtucker.tensor.decompositions import left_singular, thin_qr
from jaxtucker.tensor.modes import matmul, multiply_all
from jaxtucker.tensor.tucker import TuckerTensor


def new_directions(
    f: Objective, point: Point, sweeps: jax.Array, step: jax.Array
) -> tuple[Point, jax.Array, TuckerTensor]:
    """`point` with spare columns that −∇f pulls on, the value, and the partials in them.

    Power steps suit any objective. On few entries they end at the largest single residual, so there
    the columns come from least-squares fits.
    """
    x, loss = point.tensor, f._loss
    if loss is None:
        point, descent = follow_gradient(point, lambda y: evaluate(f, y)[1], sweeps, step)
        return point, value_of(f, x), descent

    def fitted() -> Point:
        starts = [jnp.roll(u, -point.rank[k], axis=1) for k, u in enumerate(x.factors)]
        fits = fit_rank_ones(
            loss.obs, loss._gradient(x), starts, (point.bound - point.rank).max(), 2 * sweeps
        )
        return with_spare(point, [jnp.roll(u, point.rank[k], axis=1) for k, u in enumerate(fits)])

    point = jax.lax.cond(sweeps > 0, fitted, lambda: point)
    return point, *evaluate(f, point.tensor)


def rank_new_directions(point: Point, descent: TuckerTensor) -> tuple[Point, TuckerTensor, list[jax.Array]]:
    """Sort the spare columns by how hard the gradient pulls on each, and return those pulls."""
    x, turns, pulls = point.tensor, [], []
    for mode, active in enumerate(leading(x.rank, point.rank)):
        left, values = left_singular(new_rows(point, descent.core, mode))
        left = jnp.roll(left, point.rank[mode], axis=1)
        # Completing by QR keeps the turn within the spare columns, also where a pull is 0.
        turn = thin_qr(jnp.where(active[None, :], jnp.eye(len(active), dtype=x.dtype), left))[0]
        turns.append(turn)
        pulls.append(jnp.where(~active[::-1], values, 0))

    def turned(y: TuckerTensor) -> TuckerTensor:
        factors = [matmul(u, q) for u, q in zip(y.factors, turns, strict=True)]
        return TuckerTensor(multiply_all(y.core, [q.T for q in turns]), factors)

    return point.replace(tensor=turned(x)), turned(descent), pulls
