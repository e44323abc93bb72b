"""The Riemannian Hessian, by autodiff.

Near X, the tensors of its rank are (G + C, Uₖ + Wₖ) for a tangent vector (C, W). The Hessian of f through
that map has the manifold's curvature term, and is the Riemannian one wherever the gradient vanishes.

*Coordinates* are (C, WₖΣₖ), held in a `TuckerTensor`. Their plain norm is that of the tangent vector, so
small singular values do not spoil the condition of a linear system in them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._tracing import has_forward_mode
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import regauge
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.modes import divide, matmul, unfold
from jaxtucker.tensor.tucker import TuckerTensor

Product = Callable[[TuckerTensor], TuckerTensor]


def coordinates(v: TangentVector) -> TuckerTensor:
    """Those of a tangent vector."""
    factors = tuple(w * s[None, :] for w, s in zip(v.factors, v.point.singular_values, strict=True))
    return v.base.replace(core=v.core, factors=factors)


def vector(point: Point, z: TuckerTensor, rank: jax.Array | None = None) -> TangentVector:
    """The tangent vector with the coordinates `z`, less what the cone up to `rank` does not hold."""
    factors = tuple(divide(w, s[None, :]) for w, s in zip(z.factors, point.singular_values, strict=True))
    return regauge(TangentVector(point, z.core, factors), point.rank if rank is None else rank)


def dot(a: Any, b: Any) -> jax.Array:
    """The plain inner product of two trees."""
    return jnp.stack(
        [jnp.sum(p * q) for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)]
    ).sum()


def plus(a: Any, multiple: jax.Array | float, b: Any) -> Any:
    """a + `multiple` · b, leaf by leaf."""
    return jax.tree.map(lambda p, q: p + multiple * q, a, b)


def second_derivative(function: Callable[[Any], jax.Array], at: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The gradient of a scalar `function`, and the product with its Hessian."""
    if has_forward_mode(function, at):
        return jax.linearize(jax.grad(function), at)
    gradient, pullback = jax.vjp(jax.grad(function), at)
    return gradient, lambda z: pullback(z)[0]


def riemannian_hessian(function: Callable[[TuckerTensor], jax.Array], point: Point) -> Product:
    """The product with it, in coordinates.

    The map above accelerates along the manifold by WₖC₍ₖ₎G₍ₖ₎†. Less that, it follows a geodesic to second
    order, and its Hessian is the Riemannian one at any point.
    """
    x = point.tensor

    def near(z: TuckerTensor) -> jax.Array:
        v, factors = vector(point, z), []
        for k, (u, w, s) in enumerate(zip(x.factors, v.factors, point.singular_values, strict=True)):
            turn = matmul(unfold(v.core, k), divide(unfold(x.core, k), s[:, None]).T)
            factors.append(u + w - matmul(w, divide(turn, s[None, :])))
        return function(x.replace(core=x.core + v.core, factors=tuple(factors)))

    with jax.default_matmul_precision("highest"):
        return second_derivative(near, jax.tree.map(jnp.zeros_like, x))[1]
