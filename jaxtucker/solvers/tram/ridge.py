"""A ridge that fades with the training error. It keeps a search on few entries away from spikes.

At too low a rank the completion loss often has no minimum. It goes on falling while a component grows
without end between the entries, and no later growth undoes that.
"""

import math

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.completion import CompletionLoss
from jaxtucker.objectives.hessian import Product
from jaxtucker.solvers.base import State
from jaxtucker.tensor.tucker import TuckerTensor


class Ridge(Objective):
    """½ `weight` ‖X‖², for points in padded form."""

    weight: jax.Array

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        """The partials for the factors lie in their span, where no projection looks, and are left 0."""
        x = point.tensor
        partials = x.replace(core=-self.weight * x.core, factors=tuple(map(jnp.zeros_like, x.factors)))
        return self.weight * point.norm() ** 2 / 2, partials

    def curvature(self, v: TangentVector) -> jax.Array:
        return self.weight * v._dot(v)

    def _gauss_newton(self, point: Point, rank: jax.Array) -> Product:
        return lambda z: jax.tree.map(lambda a: self.weight * a, z)

    def added_to(self, state: State, sign: int) -> State:
        """`state` with the ridge put into its value and gradient, or for the sign −1 taken out."""
        value, partials = self.descent(state.point)
        descent = state.descent.replace(core=state.descent.core + sign * partials.core)
        return state.replace(value=state.value + sign * value, descent=descent)


def strength(f: CompletionLoss, value: jax.Array) -> jax.Array:
    """The sampling rate times the squared training error, so the bias stays far below that error."""
    obs, size = f.obs, float(math.prod(f.obs.shape))
    rate = obs.total(jnp.ones_like(obs.values)) / size
    return rate * max(1 - obs.count / size, 0) * jnp.minimum(f.error(value), 1) ** 2
