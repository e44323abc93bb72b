"""What the second-order solvers share: an inexact solution of H V = −∇f on the tangent space."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.objectives.hessian import Product, coordinates, dot, vector
from jaxtucker.objectives.unknowns import Direction
from jaxtucker.solvers.conjugate import conjugate_gradients
from jaxtucker.tensor.modes import divide

# The range of the factor by which a linear solve lowers its residual.
_LOOSEST, _TIGHTEST = 0.5, 1e-3


class Step(NamedTuple):
    """A step, its preconditioned length, and the gain that H predicts."""

    v: Direction
    length: jax.Array
    gain: jax.Array


def forcing(gradient: jax.Array, before: jax.Array) -> jax.Array:
    """The tolerance of Eisenstat and Walker, from the gradient's norm now and a step before, or 0.

    It tightens only while the gradient falls as fast as the linear model says, which is where a
    second-order step pays.
    """
    return jnp.where(before > 0, jnp.clip(0.9 * divide(gradient, before) ** 2, _TIGHTEST, _LOOSEST), _LOOSEST)


def newton_step(
    product: Product,
    g: Direction,
    rank: jax.Array,
    precondition: Callable[[Direction], Direction],
    tolerance: jax.Array,
    most: int,
    radius: jax.Array | float = jnp.inf,
) -> Step:
    """Solve for the antigradient `g`, which was projected for `rank`, with at most `most` products."""
    right = coordinates(g)
    with jax.default_matmul_precision("highest"):
        found = conjugate_gradients(
            product,
            right,
            tolerance,
            most,
            lambda z: coordinates(precondition(vector(g.point, z, rank))),
            jnp.asarray(radius, jnp.finfo(g.core.dtype).dtype),
        )
    gain = (dot(found.z, right) + dot(found.z, found.residual)) / 2
    return Step(vector(g.point, found.z, rank), found.length, gain)
