"""A penalty on the singular values of the unfoldings, with derivatives that survive repeated ones."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, TensorObjective, check_parameter, per_mode
from jaxtucker.tensor.decompositions import left_singular, pinv, thin_qr
from jaxtucker.tensor.modes import adjoint, along, divide, matmul, multiply_all, times, unfold
from jaxtucker.tensor.tucker import TuckerTensor, inner_in_range


class SingularValuePenalty(TensorObjective):
    """Σₖ weightₖ Σᵢ φ(σₖᵢ). See `singular_value_penalty`."""

    weight: jax.Array
    scale: jax.Array
    power: jax.Array

    def _modes(self, x: TuckerTensor) -> list[tuple[jax.Array, jax.Array, jax.Array]]:
        weight, scale = per_mode(self.weight, x, "weight"), per_mode(self.scale, x, "scale")
        return [(weight[k], scale[k], self.power.astype(weight.dtype)) for k in range(x.ndim)]

    def value(self, x: TuckerTensor) -> jax.Array:
        core, modes = _orthonormal_core(x), enumerate(self._modes(x))
        return jnp.stack([w * c**2 * _total(divide(unfold(core, k), c), p) for k, (w, c, p) in modes]).sum()

    def _slopes(self, point: Point) -> tuple[jax.Array, ...]:
        """For each mode and singular value, weightₖ φ'(σ)/σ."""
        modes = zip(self._modes(point.tensor), point.singular_values, strict=True)
        return tuple(w * _slope((s / c) ** 2, p) for (w, c, p), s in modes)

    def _ridge(self, point: Point) -> jax.Array:
        """The sum of those for each entry of the all-orthogonal core."""
        return jnp.asarray(sum(along(s, k, point.tensor.ndim) for k, s in enumerate(self._slopes(point))))

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        # The partials for the factors lie in the factors' own span, which every projection removes.
        x, modes = point.tensor, zip(self._modes(point.tensor), point.singular_values, strict=True)
        value = jnp.concatenate([w * c**2 * _phi((s / c) ** 2, p) for (w, c, p), s in modes]).sum()
        return value, TuckerTensor(times(x.core, -self._ridge(point)), [jnp.zeros_like(u) for u in x.factors])

    def diagonal(self, point: Point) -> TangentVector:
        return TangentVector.spreading(point, self._ridge(point))

    def curvature(self, v: TangentVector) -> jax.Array:
        """That of the ridge penalty with the same gradient, as in iteratively reweighted least squares."""
        return TangentVector._dot(v, v.times(self.diagonal(v.point)))

    def near(self, point: Point) -> Objective:
        x = point.tensor
        return _Reweighted(x.factors, self._slopes(point), per_mode(self.weight, x, "weight"))


class _Reweighted(TensorObjective):
    """A ridge with one weight for each column of the `bases`, and the `rest` for all outside them.

    It touches the penalty from above, and unlike that it is convex.
    """

    bases: tuple[jax.Array, ...]
    slopes: tuple[jax.Array, ...]
    rest: jax.Array

    def value(self, x: TuckerTensor) -> jax.Array:
        terms = []
        for k, (u, basis, slope) in enumerate(zip(x.factors, self.bases, self.slopes, strict=True)):
            inside = times(matmul(adjoint(basis), u), (slope - self.rest[k])[:, None])
            terms.append(
                inner_in_range(x, x.with_factor(k, times(u, self.rest[k]) + matmul(basis, inside))).real
            )
        return jnp.stack(terms).sum() / 2


def singular_value_penalty(
    weight: ArrayLike | Sequence[float], scale: ArrayLike | Sequence[float] = 1.0, power: ArrayLike = 0.0
) -> Objective:
    """A penalty that shrinks the small singular values of each unfolding, and spares the large ones.

    It is Σₖ weightₖ Σᵢ φ(σₖᵢ) with φ(σ) = c²((1 + σ²/c²)^(p/2) − 1)/p. Below the `scale` c this is
    the ridge penalty σ²/2, and above it grows like σᵖ. It has two derivatives, and adds to any objective.

    Args:
        weight: One number, or one for each mode.
        scale: The c above, in the units of the tensor's norm: one number, or one for each mode.
        power: The p above, at most 2. The default 0 gives ½c² log(1 + σ²/c²), and 1 gives c times a
            smoothed nuclear norm.
    """
    return SingularValuePenalty(
        check_parameter(weight, "weight", 0),
        check_parameter(scale, "scale", 0, strict=True),
        -check_parameter(-jnp.asarray(power), "minus power", -2),
    )


def _phi(square: jax.Array, power: jax.Array) -> jax.Array:
    half_log = jnp.log1p(square) / 2
    exponent = power * half_log
    # The series of (eʸ − 1)/y has the right derivatives at y = 0.
    series = sum(exponent**k / math.factorial(k + 1) for k in range(6))
    return half_log * jnp.where(jnp.abs(exponent) < 0.01, series, divide(jnp.expm1(exponent), exponent))


def _slope(square: jax.Array, power: jax.Array) -> jax.Array:
    """φ'(σ)/σ at σ² = `square`."""
    return jnp.exp((power / 2 - 1) * jnp.log1p(square))


def _orthonormal_core(x: TuckerTensor) -> jax.Array:
    """A core with the singular values of X, to second order, without differentiating a QR."""
    matrices = []
    for u in x.factors:
        q = thin_qr(jax.lax.stop_gradient(u))[0]
        inside = matmul(adjoint(q), u)
        rest = u - matmul(q, inside)
        tilt = matmul(rest - jax.lax.stop_gradient(rest), pinv(jax.lax.stop_gradient(inside)))
        matrices.append(inside + matmul(matmul(adjoint(tilt), tilt), inside) / 2)
    return multiply_all(x.core, matrices)


@jax.custom_jvp
def _total(matrix: jax.Array, power: jax.Array) -> jax.Array:
    return _phi(left_singular(matrix)[1] ** 2, power).sum()


@_total.defjvp
def _total_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    matrix, power = primals
    along_matrix = jnp.sum(matmul(_slope_matrix(matrix, power), matrix).conj() * tangents[0]).real
    return _total(*primals), along_matrix + _power_slope(matrix, power) * tangents[1]


def _by_power(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The derivative of `function(square, power)` in the power."""
    return lambda square, power: jax.jvp(lambda p: function(square, p), (power,), (jnp.ones_like(power),))[1]


@jax.custom_jvp
def _power_slope(matrix: jax.Array, power: jax.Array) -> jax.Array:
    """The derivative of `_total` in the power."""
    return _by_power(_phi)(left_singular(matrix)[1] ** 2, power).sum()


@_power_slope.defjvp
def _power_slope_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    matrix, power = map(_last_order, primals)
    u, s = left_singular(matrix)
    mixed = matmul(times(u, _by_power(_slope)(s**2, power)[None, :]), matmul(adjoint(u), matrix))
    second = _by_power(_by_power(_phi))(s**2, power).sum()
    return _power_slope(*primals), jnp.sum(mixed.conj() * tangents[0]).real + second * tangents[1]


@jax.custom_jvp
def _last_order(array: jax.Array) -> jax.Array:
    """`array`, in a second derivative that must not be differentiated again."""
    return array


@_last_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "singular_value_penalty has two derivatives, so a solve with it has one; "
        "take finite differences of that for the next"
    )


@jax.custom_jvp
def _slope_matrix(matrix: jax.Array, power: jax.Array) -> jax.Array:
    """`_slope` of the matrix AAᴴ."""
    u, s = left_singular(matrix)
    return matmul(times(u, _slope(s**2, power)[None, :]), adjoint(u))


@_slope_matrix.defjvp
def _slope_matrix_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The Daleckii-Krein formula, with divided differences that stay accurate as two values meet.
    matrix, power = map(_last_order, primals)
    u, s = left_singular(matrix)
    shifted, exponent = 1 + s**2, power / 2 - 1
    low = jnp.minimum(shifted[:, None], shifted[None, :])
    gap = (jnp.maximum(shifted[:, None], shifted[None, :]) - low) / low
    ratio = jnp.where(gap == 0, exponent, divide(jnp.expm1(exponent * jnp.log1p(gap)), gap))
    half = matmul(matmul(adjoint(u), tangents[0]), matmul(adjoint(matrix), u))
    along_power = jnp.diag(_by_power(_slope)(s**2, power) * tangents[1]).astype(half.dtype)
    inside = times(half + adjoint(half), low ** (exponent - 1) * ratio) + along_power
    return _slope_matrix(*primals), matmul(matmul(u, inside), adjoint(u))
