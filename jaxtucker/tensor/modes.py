"""Unfoldings and mode products of dense arrays (section 2.2), at full matrix precision."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

# By default float32 products round their inputs to TF32 on GPU and to bfloat16 on TPU.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")

# Up to this many elements a matrix goes to the SVD as it is.
_LAPACK_SIZE = 4096


def unfold(array: jax.Array, mode: int) -> jax.Array:
    """The matrix A₍ₖ₎. Its columns run over the other modes in row-major order."""
    return jnp.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def fold(matrix: jax.Array, mode: int, shape: Sequence[int]) -> jax.Array:
    """The inverse of `unfold`. The size of `mode` is taken from `matrix`."""
    rest = [n for k, n in enumerate(shape) if k != mode]
    return jnp.moveaxis(matrix.reshape(matrix.shape[0], *rest), 0, mode)


def along(vector: jax.Array, mode: int, order: int) -> jax.Array:
    """`vector`, shaped to broadcast along one mode."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def multiply(array: jax.Array, matrix: jax.Array, mode: int) -> jax.Array:
    """A ×ₖ M."""
    if mode == array.ndim - 1:
        rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
        return matmul(rows, matrix.T).reshape(*array.shape[:-1], matrix.shape[0])
    return fold(matmul(matrix, unfold(array, mode)), mode, array.shape)


def multiply_all(array: jax.Array, matrices: Sequence[jax.Array]) -> jax.Array:
    """A ×₁ M₁ ⋯ ×_d M_d.

    Each product contracts the leading axis and appends its result as the last, so that no array
    is ever transposed.
    """
    for matrix in matrices:
        array = einsum("ab,ca->bc", array.reshape(matrix.shape[1], -1), matrix)
    return array.reshape([matrix.shape[0] for matrix in matrices])


def khatri_rao(rows: Sequence[jax.Array]) -> jax.Array:
    """The Kronecker product over the last axis, for each position in the leading axes."""
    return functools.reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1), rows)


def thin_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The reduced QR decomposition. A tall matrix goes in blocks of rows, whose R factors are then joined.

    On a large matrix BLAS starts threads that spin while they wait, and take the cores from XLA.
    """
    rows, columns = matrix.shape
    blocks = -(-rows // max(2 * _LAPACK_SIZE // columns - 1, 8 * columns))
    if blocks == 1:
        q, r = jnp.linalg.qr(matrix)
        return q, r
    # Dealt out in turn, each block gets at most one row of padding, as its last. It stays 0 in Q.
    dealt = jnp.pad(matrix, ((0, -rows % blocks), (0, 0))).reshape(-1, blocks, columns)
    qs, rs = jnp.linalg.qr(dealt.swapaxes(0, 1))
    top, r = thin_qr(rs.reshape(-1, columns))
    return matmul(qs, top.reshape(blocks, columns, columns)).swapaxes(0, 1).reshape(-1, columns)[:rows], r


def left_singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Left singular vectors and singular values, one for each row, accurate to eps times the largest."""
    rows, columns = matrix.shape
    if columns > 2 * rows and matrix.size > _LAPACK_SIZE:
        matrix = _square_root_of_gram(matrix)
    elif columns < rows:
        matrix = jnp.pad(matrix, ((0, 0), (0, rows - columns)))
    u, s, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return u, s


def _square_root_of_gram(matrix: jax.Array) -> jax.Array:
    """A square L with LLᵀ = AAᵀ, from matrix products, which are much faster than a QR.

    One Gram matrix cannot see singular values below √eps. Its eigenvectors do sort the rows by size,
    however, and a second Gram matrix of those rows, each scaled to length 1, resolves the rest.
    """
    largest = jnp.abs(matrix).max()
    matrix = divide(matrix, largest)
    turn = jnp.linalg.eigh(matmul(matrix, matrix.T), symmetrize_input=False)[1]
    graded = matmul(turn.T, matrix)
    gram = matmul(graded, graded.T)
    lengths = jnp.sqrt(jnp.diagonal(gram))[:, None]
    values, vectors = jnp.linalg.eigh(divide(gram, lengths * lengths.T), symmetrize_input=False)
    return matmul(turn, largest * lengths * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :])


def leading_vectors(matrix: jax.Array, count: int) -> jax.Array:
    """The first `count` left singular vectors, also of a very tall matrix."""
    if count <= matrix.shape[1] < matrix.shape[0]:
        return jnp.linalg.svd(matrix, full_matrices=False)[0][:, :count]
    return left_singular(matrix)[0][:, :count]


def divide(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def gather(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]` for an index that has been validated."""
    return array.at[index].get(mode="promise_in_bounds")
