"""Conjugate gradients for a linear system, truncated as Steihaug and Toint do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.objectives.hessian import dot, plus
from jaxtucker.tensor.modes import divide


class Linear(NamedTuple):
    """An approximate solution of H z = b.

    Attributes:
        z: The solution.
        residual: b − H z.
        length: That of z, in the norm of the radius.
        least: The smallest curvature ⟨p, H p⟩/⟨p, p⟩ that was met.
        steps: The number of products with H.
    """

    z: Any
    residual: Any
    length: jax.Array
    least: jax.Array
    steps: jax.Array


def conjugate_gradients(
    product: Callable[[Any], Any],
    right: Any,
    tolerance: jax.Array | float,
    steps: jax.Array | int,
    precondition: Callable[[Any], Any] = lambda r: r,
    radius: jax.Array | None = None,
) -> Linear:
    """Iterate until the residual has fallen by the factor `tolerance`, in the preconditioner's norm.

    With a `radius` in the inverse of that norm, a step that would pass it, or that has no positive
    curvature, ends there. An infinite radius ends before such a step, unless it is the first.
    """
    better = precondition(right)
    first = dot(right, better)
    nothing = jnp.zeros_like(first)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (z, residual, norm, least, count), p, size, zp, pp, _ = carry
        image = product(p)
        curvature = dot(p, image)
        length, on_edge = divide(size, curvature), jnp.array(False)
        if radius is not None:
            reach = divide(jnp.sqrt(zp**2 + pp * (radius**2 - norm**2)) - zp, pp)
            on_edge = ~(curvature > 0) | (length >= reach)
            length = jnp.where(
                on_edge, jnp.where(jnp.isinf(radius), (count == 0).astype(pp.dtype), reach), length
            )
        z, residual = plus(z, length, p), plus(residual, -length, image)
        norm = jnp.sqrt(norm**2 + length * (2 * zp + length * pp))
        bend = divide(curvature, dot(p, p))
        found = Linear(z, residual, norm, jnp.minimum(least, bend), count + 1)
        better = precondition(residual)
        left = dot(residual, better)
        beta, done = divide(left, size), on_edge | ~(left > tolerance**2 * first)
        return found, plus(better, beta, p), left, beta * (zp + length * pp), left + beta**2 * pp, done

    zero = Linear(jax.tree.map(jnp.zeros_like, right), right, nothing, nothing + jnp.inf, jnp.int32(0))
    start = zero, better, first, nothing, first, ~(first > 0)
    return jax.lax.while_loop(lambda carry: ~carry[-1] & (carry[0].steps < steps), step, start)[0]
