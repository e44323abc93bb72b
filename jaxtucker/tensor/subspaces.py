"""The derivative of a dominant subspace, which stands in for those of the SVD and the QR.

The leading left singular vectors U of a matrix M solve A U = U Λ for A = M Mᴴ. Differentiating that gives
one Sylvester equation for the part of dU outside the span of U, and one for the rotation inside it. The first
needs only the gaps between kept and dropped singular values. The second changes no function of the subspace,
so it is left out wherever two values are nearly equal. The rules use only U and products with A, which are
differentiable in turn, so that higher derivatives are right too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtucker.tensor.decompositions import RANK_TOLERANCE, left_singular, solve, thin_qr
from jaxtucker.tensor.modes import adjoint, divide, magnitude, matmul, times

T = TypeVar("T")
# (source, Y) ↦ M Mᴴ Y, for the matrix M that `source` stands for.
Gram = Callable[[Any, jax.Array], jax.Array]


class Spectrum(NamedTuple):
    """Left singular vectors and their singular values, falling. Any that are left out are 0."""

    vectors: jax.Array
    values: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative_of(function: Callable[..., T], args: tuple[Any, ...], value: T) -> T:
    """`value`, which equals `function(*args)`. The function runs only when a derivative is asked for."""
    return value


@with_derivative_of.defjvp
def _differentiate(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    return with_derivative_of(function, *primals), jax.jvp(function, primals[0], tangents[0])[1]


def matrix_gram(matrix: jax.Array, block: jax.Array) -> jax.Array:
    """The `Gram` of a dense matrix."""
    return matmul(matrix, adjoint(matmul(adjoint(block), matrix)))


def dominant(gram: Gram, source: Any, spectrum: Spectrum, width: int, count: Any = None) -> jax.Array:
    """The first `width` vectors of the `spectrum` of `source`, as a differentiable function of `source`.

    If a traced `count` is given, the span of the first `count` of them is differentiable too.
    """
    # With the largest singular value at 1, the squares stay in range.
    scale = magnitude(spectrum.values)
    unit = Spectrum(spectrum.vectors, spectrum.values / scale)
    return _dominant(
        gram, width, source / scale.astype(source.dtype), unit, jnp.int32(width if count is None else count)
    )


def leading_vectors(matrix: jax.Array, width: int, count: Any = None) -> jax.Array:
    """The first `width` left singular vectors, differentiable as in `dominant`."""
    spectrum = Spectrum(*left_singular(jax.lax.stop_gradient(matrix), width))
    return dominant(matrix_gram, matrix, spectrum, width, count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dominant(gram: Gram, width: int, source: Any, spectrum: Spectrum, count: jax.Array) -> jax.Array:
    return spectrum.vectors[:, :width]


@_dominant.defjvp
def _dominant_jvp(gram: Gram, width: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    source, (vectors, values), count = primals[0], jax.lax.stop_gradient(primals[1]), primals[2]
    u, eps = _dominant(gram, width, *primals), jnp.finfo(values.dtype).eps
    image, change = jax.jvp(lambda s: gram(s, u), (source,), (tangents[0],))
    projected = matmul(adjoint(u), image)

    # Row i and column j are about how far vector j turns towards vector i.
    gaps, sums = values[None, :width] - values[:, None], values[None, :width] + values[:, None]
    kept, inside = jnp.arange(len(values), dtype=count.dtype) < count, jnp.arange(len(values)) < width
    same_side = inside[:, None] & (kept[:, None] == kept[None, :width])
    apart = jnp.abs(gaps) > jnp.maximum(RANK_TOLERANCE * eps, jnp.where(same_side, eps ** (1 / 3) * sums, 0))
    inverse_gaps = jnp.where(apart, divide(jnp.ones_like(gaps), gaps * sums), 0)

    rotation = _solve(
        lambda w: jnp.where(apart[:width], matmul(w, projected) - matmul(projected, w), w),
        lambda right: times(right, inverse_gaps[:width]),
        _hermitian_part(matmul(adjoint(u), change)),
    )
    du = matmul(u, rotation)
    if width == len(u):
        return u, du

    def outside(block: jax.Array) -> jax.Array:
        return block - matmul(u, matmul(adjoint(u), block))

    def invert(right: jax.Array) -> jax.Array:
        along = matmul(adjoint(vectors), right)
        found = matmul(vectors[:, width:], times(along[width:], inverse_gaps[width:]))
        squares = jnp.where(values[:width] > RANK_TOLERANCE * eps, values[:width] ** 2, 0)
        return found + divide(right - matmul(vectors, along), squares[None, :])

    tilt = _solve(lambda y: outside(matmul(y, projected) - gram(source, y)), invert, outside(change))
    return u, du + outside(tilt)


def _hermitian_part(matrix: jax.Array) -> jax.Array:
    return (matrix + adjoint(matrix)) / 2


def _solve(
    operator: Callable[..., jax.Array], inverse: Callable[..., jax.Array], right: jax.Array
) -> jax.Array:
    """`inverse(right)` for a Hermitian `operator`, which alone is differentiated."""
    return jax.lax.custom_linear_solve(
        operator, right, lambda _, b: inverse(b), lambda _, b: inverse(b.conj()).conj()
    )


@jax.custom_jvp
def orthonormal_columns(matrix: jax.Array) -> jax.Array:
    """Gram-Schmidt on the columns, by QR. Leading columns that are orthonormal stay as they are."""
    q, r = thin_qr(matrix)
    # The diagonal is real, also for complex matrices. Its sign passes NaN on.
    diagonal = jnp.diagonal(r).real[None, :]
    return times(q, jnp.where(diagonal == 0, 1, jnp.sign(diagonal)))


@orthonormal_columns.defjvp
def _orthonormal_columns_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (matrix,), q = primals, orthonormal_columns(*primals)
    r, identity = jnp.triu(matmul(adjoint(q), matrix)), jnp.eye(q.shape[1], dtype=q.dtype)
    # A column that depends on the earlier ones was replaced by an arbitrary one, which stays where it is.
    free = jnp.abs(jnp.diagonal(r)) > RANK_TOLERANCE * jnp.finfo(r.dtype).eps * magnitude(r)
    inverse = jnp.where(free[None, :], solve(jnp.where(free[None, :], r, identity), identity), 0)
    moved = matmul(tangents[0], inverse)
    inside = matmul(adjoint(q), moved)
    lower = jnp.tril(inside) - identity * inside / 2
    return q, moved + matmul(q, lower - adjoint(lower) - inside)


@jax.custom_jvp
def inverse_gram(rows: jax.Array) -> jax.Array:
    """(R Rᴴ)⁻¹ for rows that are orthonormal or 0. It is the identity, but its derivative is not 0."""
    return jnp.eye(len(rows), dtype=rows.dtype)


@inverse_gram.defjvp
def _inverse_gram_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse, half = inverse_gram(*primals), matmul(tangents[0], adjoint(primals[0]))
    return inverse, -matmul(matmul(inverse, half + adjoint(half)), inverse)
