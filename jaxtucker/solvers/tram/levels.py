"""Typical sizes in an objective, from random probes: its curvature, its noise, and what is left to gain."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.objectives.oracle import Oracle
from jaxtucker.objectives.probes import many_fibres, probe, probed_point
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.tram.slices import leverages
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, squares, times
from jaxtucker.tensor.tucker import TuckerTensor

# Probes are drawn until their fibres hold this many numbers, which tells the gradient's square to about 3%.
_SAMPLES = 2048
# Data are scarce if there are fewer than this many for each parameter.
_SCARCE = 5


class Levels(Pytree):
    """They need no count of the data, and scale with the objective.

    Attributes:
        variance: The mean square of the entries of ∇f.
        curvature: The mean of H's diagonal, or 0 if that is not positive.
        fitted: The share of H's trace in the tangent space: for squares, the parameters over the data.
        data: The number of data that `fitted` implies.
        rounding: The change of the objective that rounding alone can cause.
        whole: What the whole tensor gains over 0, if the objective is quadratic.
        is_flat: Whether the fit is exact, and the tensor can move without changing the objective.
    """

    variance: jax.Array
    curvature: jax.Array
    fitted: jax.Array
    data: jax.Array
    rounding: jax.Array
    whole: jax.Array
    is_flat: jax.Array

    @classmethod
    def unknown(cls, zero: jax.Array) -> "Levels":
        """The levels before any has been measured."""
        return cls(zero, zero, zero, zero, zero, zero, jnp.array(False))

    @property
    def noise(self) -> jax.Array:
        """‖∇f‖² over the trace of H outside the tangent space, or 0 without positive curvature.

        For half a sum of squares it is the variance of the noise, and for a likelihood that fits it is 1.
        """
        return divide(self.variance, self.curvature * (1 - self.fitted))

    @property
    def remaining(self) -> jax.Array:
        """About what a tensor of any rank could gain: for a sum of squares, its value."""
        return jnp.where(self.curvature > 0, divide(self.variance, self.curvature) * self.data / 2, jnp.inf)

    @property
    def is_scarce(self) -> jax.Array:
        """Whether the parameters use up much of the data."""
        return self.fitted > 1 / _SCARCE

    def by_chance(self, order: int) -> jax.Array:
        """What the best fit of rank 1 gains from pure noise, for each of its parameters.

        For a matrix that is the level of noise, by the edge of a random matrix's spectrum. It grows with the
        logarithm of the order.
        """
        return (1 + math.log(order / 2)) * self.noise


def size_of(x: TuckerTensor) -> float:
    """The number of entries, as far as the dtype holds it."""
    return float(min(math.prod(x.shape), float(jnp.finfo(x.dtype).max)))


def probe_batch(x: TuckerTensor) -> jax.Array:
    """The probes of a glance."""
    count = int(np.clip(_SAMPLES // sum(x.shape), 2, 32))
    return jax.vmap(lambda number: probe(x, number))(jnp.arange(count, dtype=jnp.int32))


def glance(oracle: Oracle, space: Space, levels: Levels, evaluations: Any) -> tuple[Levels, jax.Array, Any]:
    """The levels with a new `variance` and `curvature`, the rows of one probe, and the evaluations so far."""
    point = probed_point(oracle, space)
    z, weights = _weighted_probes(point)
    fibres = many_fibres(oracle, space, z, z)
    return _averaged(levels, evaluations, z, weights, fibres, shape=point.tensor.shape)


@stage
def _weighted_probes(point: Point) -> tuple[jax.Array, jax.Array]:
    """The probes with their rows multiplied by weights, and those.

    Half of a weight's square is even, and half goes by the slice's leverage. Noise matters most where the
    parameters act, and on real data it is often larger there.
    """
    each, mean = leverages(point)
    weights = jnp.sqrt((1 + jnp.where(mean[:, None] > 0, each / mean[:, None], 1)) / 2)[None]
    return times(probe_batch(point.tensor), weights), weights


@stage
def _averaged(
    levels: Levels, evaluations: Any, z: jax.Array, weights: jax.Array, fibres: Any, *, shape: Shape
) -> tuple[Levels, jax.Array, Any]:
    descent, image = fibres
    terms = squares(times(descent, weights)) / sum(shape), (z.conj() * image).real / len(shape)
    variance, curvature = jnp.stack(terms).sum(axis=(1, 2, 3)) / len(z)
    levels = levels.replace(variance=variance, curvature=jnp.where(curvature > 0, curvature, 0))
    return levels, z[-1], evaluations + len(z)
