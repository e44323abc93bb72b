"""Typical sizes in an objective, from random probes: its curvature, its noise, and what is left to gain."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.objectives.hessian import model_oracle, newton_step
from jaxtucker.objectives.oracle import Oracle, Vectors
from jaxtucker.objectives.probes import fibres_of, probe, probe_oracle, tangent_image
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State
from jaxtucker.solvers.variants import sensitivities
from jaxtucker.tensor.modes import divide, leading_columns, squares, times
from jaxtucker.tensor.tucker import TuckerTensor

# Probes are drawn until their fibres hold this many numbers, which tells the gradient's square to about 3%.
_SAMPLES = 2048
# The linear problem for the fitted share is solved to this accuracy, with at most this many products.
_SHARE_TOL, _SHARE_STEPS = 0.2, 30
# A fitted share is capped, since at full rank nothing would be left to tell the noise by.
_MOST_FITTED = 0.9
# Below this, it is not measured again.
_SMALL_SHARE = 0.02


class Levels(Pytree):
    """They need no count of the data, and scale with the objective.

    Attributes:
        variance: The mean square of the entries of ∇f.
        curvature: The mean of H's diagonal, or 0 if that is not positive.
        fitted: The share of H's trace in the tangent space: for squares, the parameters over the data.
        data: The number of data that `fitted` implies.
        rounding: The change of the objective that rounding alone can cause.
        whole: What the whole tensor gains over 0, if the objective is quadratic.
    """

    variance: jax.Array
    curvature: jax.Array
    fitted: jax.Array
    data: jax.Array
    rounding: jax.Array
    whole: jax.Array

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

    def by_chance(self, order: int) -> jax.Array:
        """What the best fit of rank 1 gains from pure noise, for each of its parameters.

        For a matrix that is the level of noise, by the edge of a random matrix's spectrum. It grows with the
        logarithm of the order.
        """
        return (1 + math.log(order / 2)) * self.noise


def size_of(x: TuckerTensor) -> float:
    """The number of entries, as far as the dtype holds it."""
    return float(min(math.prod(x.shape), float(jnp.finfo(x.dtype).max)))


def glance(f: Problem, space: Space) -> dict[str, jax.Array]:
    """The `variance` and the `curvature`. They take only tensors of rank 1."""
    return _glance(probe_oracle(f, space), space, *_probes(space._tucker.point)[:2])


def probe_count(x: TuckerTensor) -> int:
    """The number of probes in a glance."""
    return int(np.clip(_SAMPLES // sum(x.shape), 2, 32))


@stage
def _probes(point: Point) -> tuple[Vectors, jax.Array, Vectors]:
    """A batch of probes, the size of their rows, and the first of them.

    Half of a row's square is even, and half goes by its leverage. Noise matters most where the parameters
    act, and on real data it is often larger there.
    """
    x, weights = point.tensor, []
    for mode, u in enumerate(x.factors):
        leverage = squares(leading_columns(u, point.rank[mode])).sum(axis=1, keepdims=True)
        weights.append(jnp.sqrt(jnp.where(leverage.any(), (1 + divide(leverage, leverage.mean())) / 2, 1)))
    columns = tuple(map(times, probe(x, probe_count(x)), weights))
    return tuple(z.T[:, :, None] for z in columns), jnp.concatenate(weights), tuple(z[:, :1] for z in columns)


@stage
def _glance(oracle: Oracle, space: Space, probes: Vectors, weights: jax.Array) -> dict[str, jax.Array]:
    def measure(z: Vectors) -> tuple[jax.Array, jax.Array]:
        descent, image = fibres(z, z)
        variance = squares(times(jnp.concatenate(descent), weights)).mean()
        return variance, jnp.sum((z[0].conj() * image[0]).real)

    fibres = fibres_of(oracle, space)
    variance, curvature = (a.mean() for a in jax.lax.map(measure, probes))
    return {"variance": variance, "curvature": jnp.where(curvature > 0, curvature, 0)}


def surveyed(
    f: Problem, inner: LineSearchSolver, state: State, levels: Levels, wanted: jax.Array
) -> tuple[Levels, Any]:
    """Estimate `fitted`, `data`, `rounding` and `whole` again, and count the evaluations that this takes."""
    space = state.space
    is_unknown, zero = _is_share_unknown(space, levels, wanted), np.zeros((), state.value.dtype)

    def measured(_: Any) -> tuple[Any, ...]:
        """A probe's ⟨Z, H Z⟩, half of what a step in the tangent space can cancel of it, and the products."""
        image, whole = tangent_image(probe_oracle(f, space), space, _probes(state.point)[2])
        problem = model_oracle(f, space), space, space.project(image), inner.precondition(f, state)
        found = newton_step(*problem, zero + zero.dtype.type(_SHARE_TOL), _SHARE_STEPS, zero)
        return whole, found.gain, found.products

    # Terms that cancel can make rounding far more than eps·|f|, so it is measured by scaling the tensor.
    eps = float(np.finfo(state.value.dtype).eps)
    multiples = 1 - 64 * eps, 1 + 37 * eps, 1 + 64 * eps, 0.5
    values = sensitivities(f, state, *((multiple, 0, False) for multiple in multiples))
    share = when(is_unknown, measured, (zero, zero, np.int32(0)))
    return _surveyed(space, state.value, levels, is_unknown, share, values)


@stage
def _is_share_unknown(space: Space, levels: Levels, wanted: jax.Array) -> jax.Array:
    """A small share matters little, and follows from the data that were counted before."""
    return wanted & ~((levels.fitted > 0) & (space._dimension() < _SMALL_SHARE * levels.data))


@stage
def _surveyed(
    space: Space, value: jax.Array, levels: Levels, is_new: jax.Array, share: Any, values: jax.Array
) -> tuple[Levels, jax.Array]:
    (whole, gain, products), unknowns = share, space._dimension()
    fitted = jnp.where(whole > 0, jnp.fmin(divide(2 * gain, whole), _MOST_FITTED), 0)
    data = jnp.where(is_new, jnp.where(fitted > 0, divide(unknowns, fitted), jnp.inf), levels.data)
    fitted = jnp.where(is_new, fitted, divide(unknowns + 1, levels.data))
    changes = jnp.abs(values - value)
    rounding = 2 * jnp.fmax(jnp.finfo(value.dtype).eps * jnp.abs(value), changes[:3].max())
    data = jnp.minimum(data, size_of(space._tucker.position))
    levels = levels.replace(fitted=fitted, data=data, rounding=rounding, whole=4 * changes[3])
    return levels, products + is_new.astype(products.dtype) + len(values)
