"""A penalty on differences between neighbouring slices."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker._pytree import static
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, TensorObjective, check_parameter
from jaxtucker.tensor.checks import check_mode
from jaxtucker.tensor.modes import adjoint, along, matmul, mode_product, squares, times, unfold
from jaxtucker.tensor.tucker import TuckerTensor, inner_in_range


class SmoothnessPenalty(TensorObjective):
    """½ weight ‖X ×ₖ D‖², where D takes differences of the slices, each multiplied by its `gain`.

    `chain` is for slices that are not evenly spaced or not in order: it holds their order, and a
    multiplier for each difference.
    """

    weight: jax.Array
    gain: jax.Array | None
    mode: int = static()
    order: int = static()
    chain: tuple[jax.Array, jax.Array] | None = None

    def _differences(self, factor: jax.Array) -> jax.Array:
        if len(factor) <= self.order:
            return 0 * factor
        gained = factor if self.gain is None else times(factor, self.gain[:, None])
        if self.chain is None:
            return jnp.diff(gained, self.order, axis=0)
        return times(jnp.diff(gained[self.chain[0]], self.order, axis=0), self.chain[1][:, None])

    def _parts(self, x: TuckerTensor) -> tuple[int, jax.Array, jax.Array]:
        mode = check_mode(self.mode, x.ndim)
        return mode, self.weight.astype(jnp.finfo(x.dtype).dtype), self._differences(x.factors[mode])

    def value(self, x: TuckerTensor) -> jax.Array:
        mode, weight, rough = self._parts(x)
        return weight * inner_in_range(x.with_factor(mode, rough), x.with_factor(mode, rough)).real / 2

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        x = point.tensor
        mode, weight, rough = self._parts(x)
        energies = point.singular_values[mode][None, :] ** 2
        (descent,) = jax.linear_transpose(self._differences, x.factors[mode])(times(rough, -weight))
        core = mode_product(x.core, matmul(adjoint(x.factors[mode]), descent), mode)
        partials = TuckerTensor(core, [0 * u for u in x.factors]).with_factor(mode, times(descent, energies))
        return weight * jnp.sum(squares(rough) * energies) / 2, partials

    def curvature(self, v: TangentVector) -> jax.Array:
        x = v.base
        mode, weight, rough = self._parts(x)
        moved = self._differences(v.factors[mode])
        own = matmul(adjoint(jnp.hstack([rough, moved])), jnp.hstack([rough, moved]))
        cores = jnp.vstack([unfold(v.core, mode), unfold(x.core, mode)])
        total = jnp.sum(own * matmul(cores.conj(), cores.T))
        bent = mode_product(x.core, matmul(adjoint(rough), rough), mode)
        for k, w in enumerate(v.factors):
            if k != mode:
                total += jnp.sum(matmul(adjoint(w), w) * matmul(unfold(bent, k).conj(), unfold(x.core, k).T))
        return weight * total.real

    def diagonal(self, point: Point) -> TangentVector:
        x = point.tensor
        mode, weight, rough = self._parts(x)
        core = jnp.broadcast_to(along(weight * jnp.sum(squares(rough), axis=0), mode, x.ndim), x.rank)
        diagonal = TangentVector.spreading(point, core)
        gain = 1 if self.gain is None else self.gain[:, None]
        own = weight * math.comb(2 * self.order, self.order) * gain**2
        factors = [times(jnp.ones_like(w), own) if k == mode else w for k, w in enumerate(diagonal.factors)]
        return diagonal.replace(factors=tuple(factors))


def smoothness_penalty(weight: ArrayLike, mode: int, order: int = 1) -> Objective:
    """Half of `weight` times the sum of squared differences along `mode`. It adds to any objective.

    Args:
        weight: One number.
        mode: The mode whose slices are in a meaningful order.
        order: 1 penalizes slopes, and 2 penalizes bends.
    """
    if order not in (1, 2, 3):
        raise ValueError(f"order must be 1, 2 or 3, not {order}")
    if jnp.ndim(weight):
        raise ValueError("weight must be one number; add a penalty for each mode")
    return SmoothnessPenalty(check_parameter(weight, "weight", 0), None, mode, order)
