"""Projections onto the tangent space and cone (sections 2.2, 3.4 and 5.1), in padded form.

The tensor A that is projected enters through its *partials*: the gradient of Y ↦ ⟨A, Y⟩ with
respect to the padded core and factors. They are A ×ₖ Sₖᵀ and (A ×_{j≠k} Uⱼᵀ)₍ₖ₎G₍ₖ₎ᵀ, which is all
that the formulas need. For A = ∇f they are `jax.grad(f)`.
"""

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, leading, restrict
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.modes import divide, matmul
from jaxtucker.tensor.tucker import TuckerTensor


def outside(basis: jax.Array, columns: jax.Array, matrix: jax.Array) -> jax.Array:
    """The part of `matrix` orthogonal to the chosen `columns` of an orthonormal `basis`."""
    rest = matrix - matmul(basis, jnp.where(columns[:, None], matmul(basis.T, matrix), 0))
    # Where the columns span everything the rest is rounding error, which G† would magnify.
    return jnp.where(columns.all(), 0, rest) if basis.shape[0] == basis.shape[1] else rest


@jax.jit
def project(point: Point, partials: TuckerTensor, rank: jax.Array) -> TangentVector:
    """The approximate projection P̃ onto the cone of tensors up to `rank`, with the point's spare columns.

    At `rank = point.rank` it is the orthogonal projection onto the tangent space.
    """
    x = point.tensor
    modes = zip(x.factors, leading(x.rank, rank), partials.factors, point.singular_values, strict=True)
    factors = [
        divide(divide(outside(s, used, b), sigma[None, :]), sigma[None, :]) for s, used, b, sigma in modes
    ]
    return TangentVector(point, restrict(partials.core, rank), tuple(factors))


def regauge(v: TangentVector, rank: jax.Array) -> TangentVector:
    """Drop from arbitrary parameters what the cone's parametrization up to `rank` does not allow."""
    x = v.base
    modes = zip(x.factors, leading(x.rank, rank), v.factors, leading(x.rank, v.point.rank), strict=True)
    factors = tuple(jnp.where(active[None, :], outside(s, used, w), 0) for s, used, w, active in modes)
    return v.replace(core=restrict(v.core, rank), factors=factors)


def partial_projections(point: Point, partials: TuckerTensor) -> TangentVector:
    """P̃₀, …, P̃_d as the terms of one vector. They overlap, so take one at a time with `keep_term`."""
    return project(point, partials, point.rank).replace(core=partials.core)


def keep_term(v: TangentVector, term: jax.Array | int) -> TangentVector:
    """`v` with all terms zero but one: 0 for the core's, k + 1 for that of mode k."""
    factors = tuple(jnp.where(term == k + 1, w, 0) for k, w in enumerate(v.factors))
    return v.replace(core=jnp.where(term == 0, v.core, 0), factors=factors)


def largest_partial_projection(point: Point, partials: TuckerTensor) -> TangentVector:
    """P̂ of section 5.2."""
    v = partial_projections(point, partials)
    return keep_term(v, jnp.argmax(v.term_products(v)))
