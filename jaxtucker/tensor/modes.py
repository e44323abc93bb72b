"""Unfoldings and mode products of dense arrays (section 2.2), at full matrix precision."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
T = TypeVar("T")

# By default float32 products round their inputs to TF32 on GPU and to bfloat16 on TPU.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with that precision for every product inside it, also in a user's code."""

    @functools.wraps(function)
    def precise(*args: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **keywords)

    return precise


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


def divide(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def gather(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]` for an index that has been validated."""
    return array.at[index].get(mode="promise_in_bounds")
