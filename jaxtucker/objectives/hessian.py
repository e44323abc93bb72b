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
from jaxtucker.objectives.unknowns import Direction
from jaxtucker.tensor.modes import adjoint, divide, matmul, times, unfold
from jaxtucker.tensor.tucker import TuckerTensor, real_gradient

# Those of a `Direction`: its tangent vector's, and its change of the other unknowns.
Coordinates = tuple[TuckerTensor, jax.Array | None]
Product = Callable[[Any], Any]


def coordinates(v: Direction) -> Coordinates:
    """Those of a direction."""
    return v._coordinates(), v.others


def vector(point: Point, z: Coordinates, rank: jax.Array | None = None) -> Direction:
    """The direction with the coordinates `z`, less what the cone up to `rank` does not hold."""
    factors = tuple(divide(w, s[None, :]) for w, s in zip(z[0].factors, point.singular_values, strict=True))
    return regauge(Direction(point, z[0].core, factors, z[1]), point.rank if rank is None else rank)


def zeros_like(tree: Any) -> Any:
    """A tree of zeros."""
    return jax.tree.map(jnp.zeros_like, tree)


def dot(a: Any, b: Any) -> jax.Array:
    """The real inner product of two trees."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return jnp.stack([jnp.sum((p.conj() * q).real) for p, q in pairs]).sum()


def plus(a: Any, multiple: jax.Array | float, b: Any) -> Any:
    """a + `multiple` · b, leaf by leaf."""
    return jax.tree.map(lambda p, q: p + times(q, multiple), a, b)


def second_derivative(function: Callable[[Any], jax.Array], at: Any) -> tuple[Any, Product]:
    """The gradient of a real `function`, and the product with its Hessian."""
    with jax.default_matmul_precision("highest"):
        if has_forward_mode(function, at):
            return jax.linearize(real_gradient(function), at)
        gradient, pullback = jax.vjp(jax.grad(function), at)
    return jax.tree.map(jnp.conj, gradient), lambda z: jax.tree.map(jnp.conj, pullback(z)[0])


def along_geodesic(v: TangentVector) -> TuckerTensor:
    """The end of the geodesic along `v`, to second order. Through it, a Hessian is the Riemannian one.

    The map above accelerates along the manifold by WₖC₍ₖ₎G₍ₖ₎†, which is taken out here.
    """
    x, factors = v.base, []
    for k, (u, w, s) in enumerate(zip(x.factors, v.factors, v.point.singular_values, strict=True)):
        turn = matmul(unfold(v.core, k), adjoint(v.point.rows(k)))
        factors.append(u + w - matmul(w, divide(turn, s[None, :])))
    return x.replace(core=x.core + v.core, factors=tuple(factors))
