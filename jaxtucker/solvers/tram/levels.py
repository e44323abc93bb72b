"""Typical sizes in an objective, from random probes: its curvature, its noise, and what is left to gain."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.objectives.oracle import Oracle
from jaxtucker.objectives.probes import fibres_of, probe, probed_point
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.tram.slices import stacked_bases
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


def probe_count(x: TuckerTensor) -> int:
    """The number of probes in a glance."""
    return int(np.clip(_SAMPLES // sum(x.shape), 2, 32))


def row_weights(point: Point) -> jax.Array:
    """The sizes by which TRAM multiplies a probe's rows.

    Half of a size's square is even, and half goes by the slice's leverage. Noise matters most where the
    parameters act, and on real data it is often larger there.
    """
    leverages = squares(stacked_bases(point, point.rank)).sum(axis=2)
    mean = (point.rank.astype(leverages.dtype) / np.array(point.tensor.shape, leverages.dtype))[:, None]
    return jnp.sqrt((1 + jnp.where(mean > 0, leverages / mean, 1)) / 2)


@stage
def glance(oracle: Oracle, space: Space) -> tuple[dict[str, jax.Array], jax.Array]:
    """The `variance` and the `curvature`, which take only tensors of rank 1, and the rows of one of those."""
    point, fibres = probed_point(oracle, space), fibres_of(oracle, space)
    x, weights, count = point.tensor, row_weights(point), probe_count(point.tensor)

    def measure(number: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z = times(probe(x, number), weights)
        descent, image = fibres(z, z)
        terms = jnp.stack([squares(times(descent, weights)) / sum(x.shape), (z.conj() * image).real / x.ndim])
        return carry[0] + terms, z

    start = jnp.zeros((2, *weights.shape), weights.dtype), jnp.zeros(weights.shape, x.dtype)
    terms, z = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), measure, start)
    variance, curvature = terms.sum(axis=(1, 2)) / count
    return {"variance": variance, "curvature": jnp.where(curvature > 0, curvature, 0)}, z
