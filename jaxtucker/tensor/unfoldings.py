"""The singular vectors of a dense array's unfoldings, at the cost that their sizes call for.

A short mode of a large array goes through Gram matrices, block by block. If both sides of an unfolding are
long, subspace iteration finds the leading vectors, and only their derivative needs the whole SVD.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.tensor.decompositions import (
    RANK_TOLERANCE,
    left_singular,
    screened,
    square_root_of_gram,
    svd,
    thin_qr,
)
from jaxtucker.tensor.modes import adjoint, magnitude, matmul, safe_norm, squares, times, unfold
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.subspaces import Spectrum, dominant, matrix_gram, with_derivative_of

# The iteration carries this many vectors beyond those that are wanted, which makes it converge sooner.
SPARE = 10
# An array of several times this many entries is read in blocks of that size, which stay in the cache.
BLOCK_SIZE = 2**19


def is_quicker(shape: tuple[int, ...], width: int) -> bool:
    """Whether iterating on `width` vectors of a matrix of this shape costs far less than its SVD."""
    return min(shape) >= 16 * (width + SPARE)


def leading_basis(array: jax.Array, mode: int, width: int) -> jax.Array:
    """The leading left singular vectors of an unfolding. They are differentiable as in `dominant`."""
    matrix = unfold(array, mode)
    if not is_quicker(matrix.shape, width):
        return dominant(matrix_gram, matrix, spectrum(jax.lax.stop_gradient(array), mode, width), width)

    def exactly(matrix: jax.Array, found: jax.Array) -> jax.Array:
        vectors, values = left_singular(jax.lax.stop_gradient(matrix), width)
        return dominant(matrix_gram, matrix, Spectrum(vectors.at[:, :width].set(found), values), width)

    found = _converged(jax.lax.stop_gradient(matrix), width)
    return with_derivative_of(exactly, (matrix, found), found)


@functools.partial(jax.jit, static_argnums=(1, 2))
def spectrum(array: jax.Array, mode: int, count: int = 1) -> Spectrum:
    """That of an unfolding, with at least `count` vectors. A large array is not copied for it."""
    n = array.shape[mode]
    if array.size <= 4 * max(BLOCK_SIZE, n * n):
        return Spectrum(*left_singular(unfold(array, mode), count))
    view = array.reshape(math.prod(array.shape[:mode]), n, -1)
    axis = 0 if view.shape[0] >= view.shape[2] else 2
    step = max(view.shape[axis] * max(BLOCK_SIZE, n * n) // array.size, 1)
    blocks = (view.shape[axis] - 1) // step

    def over_blocks(join: Any, function: Any) -> jax.Array:
        def joined(k: jax.Array, earlier: jax.Array) -> jax.Array:
            return join(earlier, function(jax.lax.dynamic_slice_in_dim(view, k * step, step, axis)))

        last = function(jax.lax.slice_in_dim(view, blocks * step, None, axis=axis))
        return jax.lax.fori_loop(0, blocks, joined, last)

    scale = magnitude(
        over_blocks(jnp.maximum, lambda block: jnp.where(block == block, abs(block), jnp.inf).max())
    )

    def summed(term: Any) -> jax.Array:
        total = over_blocks(jnp.add, lambda block: term(unfold(times(block, 1 / scale), 1)))
        return jnp.where(jnp.isnan(scale), 0, total)

    return Spectrum(*left_singular(times(square_root_of_gram(summed), scale)))


@functools.partial(jax.jit, static_argnums=1)
def partial_spectrum(matrix: jax.Array, width: int) -> Spectrum:
    """Nearly the leading vectors. One more value than there are vectors is the norm of all that they miss."""
    matrix, scale = screened(matrix)
    vectors, values, _, _ = _iterated(matrix, width, 4)
    missed = safe_norm(matrix - matmul(vectors, matmul(adjoint(vectors), matrix)))
    return Spectrum(vectors, scale * jnp.append(values, missed))


def _converged(matrix: jax.Array, width: int) -> jax.Array:
    """The vectors to rounding. Without a gap after them the iteration stalls, and the SVD is taken."""
    scaled, scale = screened(matrix)
    # This many rounds take less work than the SVD does.
    vectors, _, _, is_done = _iterated(scaled, width, min(matrix.shape) // (2 * (width + SPARE)))
    return jax.lax.cond(
        is_done & ~jnp.isnan(scale),
        lambda: vectors[:, :width],
        lambda: left_singular(matrix, width)[0][:, :width],
    )


def _iterated(matrix: jax.Array, width: int, rounds: int) -> tuple[jax.Array, ...]:
    """Left vectors, their values, their next image, and whether the first `width` of them have converged."""

    def improved(carry: tuple[int, tuple[jax.Array, ...]]) -> tuple[int, tuple[jax.Array, ...]]:
        basis = thin_qr(carry[1][2])[0]
        turn, values, right = svd(matmul(adjoint(basis), matrix))
        vectors, image = matmul(basis, turn), matmul(matrix, adjoint(right))
        residuals = squares(image - times(vectors, values[None, :])).sum(axis=0)[:width]
        tolerance = RANK_TOLERANCE * jnp.finfo(values.dtype).eps * values[0]
        return carry[0] + 1, (vectors, values, image, residuals.sum() <= tolerance**2)

    start = matmul(matrix, *scattered(0, [(matrix.shape[1], width + SPARE)], matrix.dtype))
    first: tuple[jax.Array, ...] = start, jnp.zeros(width + SPARE, start.real.dtype), start, jnp.array(False)
    return jax.lax.while_loop(lambda carry: (carry[0] < rounds) & ~carry[1][3], improved, (0, first))[1]
