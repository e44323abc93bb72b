"""Projections onto the tangent space and cone (sections 2.2, 3.4 and 5.1), in padded form.

The tensor A that is projected enters through its *partials*: the gradient of Y ↦ Re⟨A, Y⟩ with
respect to the padded core and factors. They are A ×ₖ Sₖᴴ and (A ×_{j≠k} Uⱼᴴ)₍ₖ₎G₍ₖ₎ᴴ, which is all
that the formulas need. For A = ∇f they are `real_gradient(f)`.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, leading, restrict
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.modes import adjoint, divide, magnitude, matmul, real_gradient, safe_norm, times
from jaxtucker.tensor.subspaces import inverse_gram
from jaxtucker.tensor.tucker import TuckerTensor, inner_in_range

V = TypeVar("V", bound=TangentVector)


def outside(basis: jax.Array, columns: jax.Array, matrix: jax.Array) -> jax.Array:
    """The part of `matrix` orthogonal to the chosen `columns` of an orthonormal `basis`."""
    rest = matrix - matmul(basis, jnp.where(columns[:, None], matmul(adjoint(basis), matrix), 0))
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


def differentiable(v: TangentVector) -> TangentVector:
    """The result of `project`, with a derivative in the point that holds at equal singular values too."""
    factors = []
    for mode, (w, s) in enumerate(zip(v.factors, v.point.singular_values, strict=True)):
        factors.append(divide(matmul(times(w, s[None, :]), inverse_gram(v.point.rows(mode))), s[None, :]))
    return v.replace(factors=tuple(factors))


def partials_of(a: TuckerTensor | Observations | jax.Array, x: TuckerTensor) -> TuckerTensor:
    """The partials of `a` at the core and factors of `x`. Both have one dtype, and parts in range."""
    if isinstance(a, Observations):
        return real_gradient(lambda y: a.total((a.entries(y) * a.values.conj().astype(y.dtype)).real))(x)
    return real_gradient(lambda y: inner_in_range(y, a).real)(x)


def project_tensor(
    point: Point, a: TuckerTensor | Observations | jax.Array, rank: jax.Array
) -> TangentVector:
    """`project` for a tensor rather than its partials. It is differentiable, and right at any scale."""
    # The partials hold the product of the sizes of A and X, which could leave the dtype's range.
    size = magnitude(point.singular_values[0])
    unit = point.scaled(1 / size)
    v = differentiable(project(unit, partials_of(a, unit.tensor), rank))
    return TangentVector(point, v.core, tuple(times(w, 1 / size) for w in v.factors))


def partial_projections(point: Point, partials: TuckerTensor) -> TangentVector:
    """P̃₀, …, P̃_d as the terms of one vector. They overlap, so take one at a time with `keep_term`."""
    return project(point, partials, point.rank).replace(core=partials.core)


def keep_term(v: V, term: jax.Array | int) -> V:
    """`v` with all terms zero but one: 0 for the core's, k + 1 for that of mode k."""
    factors = tuple(jnp.where(term == k + 1, w, 0) for k, w in enumerate(v.factors))
    return v.replace(core=jnp.where(term == 0, v.core, 0), factors=factors)


def longest_term(v: TangentVector) -> TangentVector:
    """`v` with all terms zero but the longest."""
    lengths = [safe_norm(a) for a in jax.tree.leaves(v._coordinates())]
    return keep_term(v, jnp.argmax(jnp.stack(lengths)))
