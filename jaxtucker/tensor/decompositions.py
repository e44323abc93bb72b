"""Matrix decompositions, real or complex, that never hang, pass NaN on, and work at any scale.

Their own derivatives fail at equal or zero singular values. Maps that must be differentiable call them on
`stop_gradient` of their input, and take a rule from `subspaces.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.tensor.modes import adjoint, divide, full_precision, magnitude, matmul, times

# Up to this many elements a matrix goes to LAPACK as it is. Beyond, BLAS starts threads of its own.
_LAPACK_SIZE = 8192
# Singular values below this many eps, relative to the largest, are rounding errors.
RANK_TOLERANCE = 16


def _never_batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` turns into a loop when the program is lowered for a CPU.

    From jaxlib 0.10 a batched LAPACK call holds one of XLA's threads while it waits for the others.
    With one such call for each mode, a machine with few cores deadlocks.
    """
    looped = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    @looped.def_vmap
    def _loop(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        whole = [
            a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in zip(arrays, batched, strict=True)
        ]
        result = jax.lax.platform_dependent(
            *whole,
            cpu=lambda *batch: jax.lax.map(lambda parts: looped(*parts), batch),
            default=jax.vmap(function),
        )
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(lambda *arrays: looped(*arrays))
    differentiable.defjvp(full_precision(functools.partial(jax.jvp, function)))
    return jax.jit(differentiable)


def screened(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`matrix` scaled to entries of at most about 1, and the scale. That is NaN if an entry is not finite.

    LAPACK can loop forever on an infinity, and a TPU's algorithms square their input.
    """
    scale = magnitude(matrix)
    return jnp.where(jnp.isnan(scale), 0, times(matrix, 1 / scale)), scale


def _poisoned(vectors: jax.Array, scale: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(scale), jnp.nan, vectors)


_qr = _never_batched(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_svd = _never_batched(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
_eigh = _never_batched(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
_pinv = _never_batched(jnp.linalg.pinv)
solve = _never_batched(jnp.linalg.solve)


@jax.jit
def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin SVD (U, σ, Vᴴ)."""
    matrix, scale = screened(matrix)
    left, values, right = _svd(matrix)
    return _poisoned(left, scale), scale * values, _poisoned(right, scale)


@jax.jit
def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of a Hermitian matrix, rising, and its eigenvectors."""
    matrix, scale = screened(matrix)
    values, vectors = _eigh(matrix)
    return scale * values, _poisoned(vectors, scale)


@jax.jit
def pinv(matrix: jax.Array) -> jax.Array:
    """The pseudoinverse."""
    matrix, scale = screened(matrix)
    return times(_pinv(matrix), 1 / scale)


@jax.jit
def thin_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The reduced QR decomposition. NaN shows in R. LAPACK's has no iteration, and does its own scaling."""
    return jax.lax.platform_dependent(matrix, cpu=_blocked_qr, default=_screened_qr)


def _screened_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    matrix, scale = screened(matrix)
    q, r = _qr(matrix)
    return q, times(r, scale)


def _blocks(matrix: jax.Array) -> int:
    rows, columns = matrix.shape
    return -(-rows // max(_LAPACK_SIZE // columns - 1, 8 * columns))


def _blocked_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The QR of a tall matrix in blocks of rows, whose R factors are then joined (TSQR).

    On a large matrix BLAS starts threads that spin while they wait, and take the cores from XLA.
    """
    (rows, columns), blocks = matrix.shape, _blocks(matrix)
    if blocks == 1:
        return _qr(matrix)
    # Dealt out in turn, each block gets at most one row of padding, as its last. It stays 0 in Q.
    dealt = jnp.pad(matrix, ((0, -rows % blocks), (0, 0))).reshape(-1, blocks, columns)
    qs, rs = jax.lax.map(_qr, dealt.swapaxes(0, 1))
    top, r = _blocked_qr(rs.reshape(-1, columns))
    return matmul(qs, top.reshape(blocks, columns, columns)).swapaxes(0, 1).reshape(-1, columns)[:rows], r


@functools.partial(jax.jit, static_argnums=1)
def left_singular(matrix: jax.Array, count: int | None = None) -> tuple[jax.Array, jax.Array]:
    """Left singular vectors and singular values, accurate to eps times the largest.

    There are as many as the shorter side has, and at least `count`, which by default is the number of rows.
    """
    matrix, scale = screened(matrix)
    vectors, values = left_singular_of_screened(matrix, count)
    return _poisoned(vectors, scale), scale * values


def left_singular_of_screened(matrix: jax.Array, count: int | None = None) -> tuple[jax.Array, jax.Array]:
    """`left_singular` for unfoldings and projections of a `screened` array, which is screened only once."""
    rows, columns = matrix.shape
    if columns > 2 * rows and matrix.size > _LAPACK_SIZE:
        matrix = square_root_of_gram(lambda term: term(matrix))
    elif columns < (count or rows):
        matrix = jnp.pad(matrix, ((0, 0), (0, (count or rows) - columns)))
    if matrix.shape[1] < rows:
        vectors, values, _ = _svd(matrix)
    else:
        # LAPACK is faster on a tall matrix than on a wide one.
        _, values, transposed = _svd(matrix.T)
        vectors = transposed.T
    return vectors, values


def square_root_of_gram(summed: Callable[[Callable[[jax.Array], jax.Array]], jax.Array]) -> jax.Array:
    """A square L with LLᴴ = AAᴴ, from matrix products, which are much faster than a QR.

    One Gram matrix cannot see singular values below √eps. Its eigenvectors do sort the rows by size,
    however, and a second Gram matrix of those rows, each scaled to length 1, resolves the rest.
    `summed` adds up a function of blocks of A's columns, which must be `screened`.
    """

    def gram_of(block: jax.Array) -> jax.Array:
        return matmul(block, adjoint(block))

    turn = _eigh(summed(gram_of))[1]
    gram = summed(lambda block: gram_of(matmul(adjoint(turn), block)))
    lengths = jnp.sqrt(jnp.diagonal(gram).real)[:, None]
    values, vectors = _eigh(divide(gram, lengths * lengths.T))
    return matmul(turn, times(vectors, lengths * jnp.sqrt(jnp.maximum(values, 0))[None, :]))


def above_rounding(values: jax.Array) -> jax.Array:
    """Which of the falling singular `values` count as not 0. NaN does, so that it is not dropped."""
    return ~(values <= RANK_TOLERANCE * jnp.finfo(values.dtype).eps * values[0])
