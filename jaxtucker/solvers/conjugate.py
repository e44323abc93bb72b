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
        least: The smallest curvature ⟨p, H p⟩/⟨p, p⟩ that was met.
        on_edge: Whether z stopped at the radius.
    """

    z: Any
    residual: Any
    least: jax.Array
    on_edge: jax.Array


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
    curvature, ends there.
    """
    zero, no = jax.tree.map(jnp.zeros_like, right), jnp.array(False)
    nothing = dot(zero, zero)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, (z, residual, least, _), p, last, first, (zz, zp, pp), _ = carry
        better = precondition(residual)
        size = dot(residual, better)
        first, beta = jnp.where(count == 0, size, first), divide(size, last)
        p, zp, pp = plus(better, beta, p), beta * zp, size + beta**2 * pp
        pull = product(p)
        curvature = dot(p, pull)
        length, on_edge = divide(size, curvature), no
        if radius is not None:
            reach = divide(jnp.sqrt(zp**2 + pp * (radius**2 - zz)) - zp, pp)
            on_edge = (curvature <= 0) | (length >= reach)
            length = jnp.where(on_edge, reach, length)
        least = jnp.where(size > 0, jnp.minimum(least, divide(curvature, dot(p, p))), least)
        found = Linear(plus(z, length, p), plus(residual, -length, pull), least, on_edge)
        lengths = zz + length * (2 * zp + length * pp), zp + length * pp, pp
        return count + 1, found, p, size, first, lengths, on_edge | ~(size > tolerance**2 * first)

    start = (
        jnp.int32(0),
        Linear(zero, right, nothing + jnp.inf, no),
        zero,
        nothing,
        nothing,
        (nothing,) * 3,
        no,
    )
    return jax.lax.while_loop(lambda carry: ~carry[-1] & (carry[0] < steps), step, start)[1]
