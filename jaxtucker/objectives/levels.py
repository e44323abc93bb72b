"""Typical sizes in a model, from random probes: its curvature, its noise, and what is left to gain."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point, parameters
from jaxtucker.objectives.base import value_of
from jaxtucker.objectives.hessian import dot, plus, vector
from jaxtucker.objectives.model import Model, Move
from jaxtucker.objectives.probes import Fibres, only, outer, probe
from jaxtucker.tensor.modes import divide, leading_columns, squares, times
from jaxtucker.tensor.tucker import TuckerTensor

# Probes are drawn until their fibres hold this many numbers, which tells the gradient's square to about 3%.
_SAMPLES = 2048
# The search for the fitted share ends once an iteration adds less than this to it, or after this many.
_SHARE_TOL, _SHARE_STEPS = 0.01, 30
# A fitted share is capped, since at full rank nothing would be left to tell the noise by.
_MOST_FITTED = 0.9
# Below this, it is not measured again.
_SMALL_SHARE = 0.02


class Levels(Pytree):
    """They need no count of the data, and scale with the objective.

    Attributes:
        variance: The mean square of the entries of ∇f.
        curvature: The mean of H's diagonal, or 0 if that is not positive.
        fitted: The share of H's trace that the tangent space takes: for squares, the parameters over the
            data.
        data: The number of data that `fitted` implies.
        rounding: The change of the objective that rounding alone can cause.
    """

    variance: jax.Array
    curvature: jax.Array
    fitted: jax.Array
    data: jax.Array
    rounding: jax.Array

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

    def glanced(self, point: Point, fibres: Fibres) -> "Levels":
        """With `variance` and `curvature` measured again. That takes only tensors of rank 1."""
        x, weights = point.tensor, _row_weights(point)

        def measure(number: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = tuple(map(times, probe(x, number), weights))
            descent, image = fibres(z, only(0, z))
            return squares(times(jnp.concatenate(descent), jnp.concatenate(weights))).mean(), dot(
                z[0], image[0]
            )

        count = int(np.clip(_SAMPLES // sum(x.shape), 2, 32))
        variance, curvature = (a.mean() for a in jax.lax.map(measure, jnp.arange(count, dtype=jnp.int32)))
        return self.replace(variance=variance, curvature=jnp.where(curvature > 0, curvature, 0))

    def surveyed(self, model: Model, value: jax.Array) -> "Levels":
        """With the others measured again, at a point where the objective has this `value`."""
        x, rank = model.point.tensor, model.point.rank
        unknowns = parameters(x, rank) + (0 if model.others is None else model.others.values.size)
        # A small share matters little, and follows from the data that were counted before.
        known = (self.fitted > 0) & (unknowns < _SMALL_SHARE * self.data)
        fitted = jax.lax.cond(known, lambda: divide(unknowns + 1, self.data), lambda: _fitted_share(model))
        data = jnp.where(known, self.data, jnp.where(fitted > 0, divide(unknowns, fitted), jnp.inf))
        return self.replace(
            fitted=fitted, data=jnp.minimum(data, size_of(x)), rounding=_rounding(model, value)
        )


def size_of(x: TuckerTensor) -> float:
    """The number of entries, as far as the dtype holds it."""
    return float(min(math.prod(x.shape), float(jnp.finfo(x.dtype).max)))


def _row_weights(point: Point) -> list[jax.Array]:
    """The size of a probe in each row: half of its square is even, and half goes by the row's leverage.

    Noise matters most where the parameters act, and on real data it is often larger there.
    """
    weights = []
    for mode, u in enumerate(point.tensor.factors):
        leverage = squares(leading_columns(u, point.rank[mode])).sum(axis=1, keepdims=True)
        weights.append(jnp.sqrt(jnp.where(leverage.any(), (1 + divide(leverage, leverage.mean())) / 2, 1)))
    return weights


def _fitted_share(model: Model) -> jax.Array:
    """The share of a probe's ⟨z, H z⟩ that a step in the tangent space can cancel."""
    point = model.point
    y = outer(list(map(times, probe(point.tensor, 0), _row_weights(point))))

    def family(z: Any) -> Move:
        v = vector(point, z[0])
        return Move(v, v.others, y, z[1])

    product = model.restricted(family, (model.zero(), jnp.zeros_like(y.core)))[1]

    # Conjugate gradients on ⟨z + V, H (z + V)⟩. The first turn takes z itself, so one product is compiled.
    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, direction, residual, whole, cancelled, _ = carry
        image, size, is_first = product(direction), dot(residual, residual), count == 0
        bend = dot(direction, image)
        step = jnp.where(is_first, 1, divide(size, jnp.maximum(bend, 0)))
        residual, whole = plus(residual, -step, image[0]), jnp.where(is_first, bend, whole)
        direction = (
            plus(residual, divide(dot(residual, residual), size), direction[0]),
            jnp.zeros_like(y.core),
        )
        going = is_first | (step * size > _SHARE_TOL * whole) & (count < _SHARE_STEPS)
        return count + 1, direction, residual, whole, cancelled + step * size, going

    nothing = jnp.zeros_like(point.norm())
    start = 0, (model.zero(), y.core), model.zero(), nothing, nothing, jnp.array(True)
    whole, cancelled = jax.lax.while_loop(lambda carry: carry[-1], iterate, start)[3:5]
    return jnp.where(whole > 0, jnp.fmin(divide(cancelled, whole), _MOST_FITTED), 0)


def _rounding(model: Model, value: jax.Array) -> jax.Array:
    """Measured by scaling the tensor a little, since terms that cancel can make it far more than eps·|f|."""
    x, eps = model.point.tensor, jnp.finfo(value.dtype).eps
    scales = 1 + eps * jnp.array([-64, 37, 64], value.dtype)
    values = jax.lax.map(lambda s: value_of(model.f, x.replace(core=times(x.core, s)), model.others), scales)
    return 2 * jnp.fmax(eps * jnp.abs(value), jnp.abs(values - value).max())
