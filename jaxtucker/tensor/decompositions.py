"""Matrix decompositions that are fast on tall or wide matrices, and safe under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.tensor.modes import divide, matmul

# Up to this many elements a matrix goes to LAPACK as it is. Beyond, BLAS starts threads of its own.
_LAPACK_SIZE = 8192


def _never_batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` turns into a loop on the CPU.

    From jaxlib 0.10 a batched LAPACK call holds one of XLA's threads while it waits for the others.
    With one such call for each mode, a machine with few cores deadlocks.
    """
    looped = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    @looped.def_vmap
    def _loop(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        whole = [
            a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in zip(arrays, batched, strict=True)
        ]
        result = jax.lax.map(lambda parts: looped(*parts), whole)
        return result, jax.tree.map(lambda _: True, result)

    chosen = jax.custom_jvp(lambda *arrays: (looped if jax.default_backend() == "cpu" else function)(*arrays))
    chosen.defjvp(functools.partial(jax.jvp, function))
    return jax.jit(chosen)


_qr = _never_batched(lambda matrix: tuple(jnp.linalg.qr(matrix)))
svd = _never_batched(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
eigh = _never_batched(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
pinv = _never_batched(jnp.linalg.pinv)
solve = _never_batched(jnp.linalg.solve)


def thin_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The reduced QR decomposition. A tall matrix goes in blocks of rows, whose R factors are then joined.

    On a large matrix BLAS starts threads that spin while they wait, and take the cores from XLA.
    """
    rows, columns = matrix.shape
    blocks = -(-rows // max(_LAPACK_SIZE // columns - 1, 8 * columns))
    if blocks == 1:
        return _qr(matrix)
    # Dealt out in turn, each block gets at most one row of padding, as its last. It stays 0 in Q.
    dealt = jnp.pad(matrix, ((0, -rows % blocks), (0, 0))).reshape(-1, blocks, columns)
    qs, rs = jax.vmap(_qr, 1)(dealt)
    top, r = thin_qr(rs.reshape(-1, columns))
    return matmul(qs, top.reshape(blocks, columns, columns)).swapaxes(0, 1).reshape(-1, columns)[:rows], r


def left_singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Left singular vectors and singular values, one for each row, accurate to eps times the largest."""
    rows, columns = matrix.shape
    if columns > 2 * rows and matrix.size > _LAPACK_SIZE:
        matrix = _square_root_of_gram(matrix)
    elif columns < rows:
        matrix = jnp.pad(matrix, ((0, 0), (0, rows - columns)))
    # LAPACK is faster on a tall matrix than on a wide one.
    _, s, transposed = svd(matrix.T)
    return transposed.T, s


def _square_root_of_gram(matrix: jax.Array) -> jax.Array:
    """A square L with LLᵀ = AAᵀ, from matrix products, which are much faster than a QR.

    One Gram matrix cannot see singular values below √eps. Its eigenvectors do sort the rows by size,
    however, and a second Gram matrix of those rows, each scaled to length 1, resolves the rest.
    """
    largest = jnp.abs(matrix).max()
    matrix = divide(matrix, largest)
    turn = eigh(matmul(matrix, matrix.T))[1]
    graded = matmul(turn.T, matrix)
    gram = matmul(graded, graded.T)
    lengths = jnp.sqrt(jnp.diagonal(gram))[:, None]
    values, vectors = eigh(divide(gram, lengths * lengths.T))
    return matmul(turn, largest * lengths * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :])


def leading_vectors(matrix: jax.Array, count: int) -> jax.Array:
    """The first `count` left singular vectors, also of a very tall matrix."""
    if count <= matrix.shape[1] < matrix.shape[0]:
        return svd(matrix)[0][:, :count]
    return left_singular(matrix)[0][:, :count]
