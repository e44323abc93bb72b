"""Unfoldings and mode products of dense arrays (section 2.2), at full matrix precision."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
Array = TypeVar("Array", jax.Array, np.ndarray)

# By default float32 products round their inputs to TF32 on GPU and to bfloat16 on TPU.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")

# From this many terms on, XLA hands a sum to a library.
_SMALL_OUTER = 4096
# A product that sums over more terms than this sums them in blocks of that many.
_LONG_SUM, _SUM_BLOCK = 1024, 256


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


def along(vector: Array, mode: int, order: int) -> Array:
    """`vector`, shaped to broadcast along one mode."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def long_matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`. A long sum is taken in blocks, since XLA's own would lose a digit for each tenfold length."""
    if (length := len(b)) <= _LONG_SUM:
        return matmul(a, b)
    end = length - length % _SUM_BLOCK
    blocks = a[:, :end].reshape(len(a), -1, _SUM_BLOCK), b[:end].reshape(-1, _SUM_BLOCK, b.shape[1])
    return einsum("ikn,knj->kij", *blocks).sum(axis=0) + matmul(a[:, end:], b[end:])


def mode_product(array: jax.Array, matrix: jax.Array, mode: int) -> jax.Array:
    """A ×ₖ M."""
    if mode == array.ndim - 1:
        rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
        return long_matmul(rows, matrix.T).reshape(*array.shape[:-1], matrix.shape[0])
    return fold(long_matmul(matrix, unfold(array, mode)), mode, array.shape)


def multiply_all(array: jax.Array, matrices: Sequence[jax.Array]) -> jax.Array:
    """A ×₁ M₁ ⋯ ×_d M_d. No array on the way is larger than both A and the result."""
    shape = [len(matrix) for matrix in matrices]
    sizes = [math.prod([*shape[:k], *(m.shape[1] for m in matrices[k:])]) for k in range(len(shape) + 1)]
    if max(sizes) > max(sizes[0], sizes[-1]) or any(m.shape[1] > _LONG_SUM for m in matrices):
        return multiply_some(array.reshape([m.shape[1] for m in matrices]), dict(enumerate(matrices)))
    return functools.reduce(multiply_first, matrices, array).reshape(shape)


def multiply_some(array: jax.Array, matrices: Mapping[int, jax.Array]) -> jax.Array:
    """A ×ₖ Mₖ over the modes in `matrices`, in the order that takes the least work."""

    def priority(mode: int) -> float:
        """How much the product grows the array, for each unit of its work."""
        rows, columns = matrices[mode].shape
        # A mode in the middle also needs a transposed copy of the array.
        return (rows / columns - 1) / (rows + (0 < mode < array.ndim - 1))

    for mode in sorted(matrices, key=priority):
        array = mode_product(array, matrices[mode], mode)
    return array


def multiply_first(array: jax.Array, matrix: jax.Array) -> jax.Array:
    """A ×₁ M as a matrix, with that mode as its columns. Mode after mode, no array is ever transposed."""
    rows = array.reshape(matrix.shape[1], -1)
    # The derivative of a plain product is a sum, which compiles faster than a product with a vector does.
    # But a large sum runs at half the speed, since XLA first writes out its terms.
    is_small_outer = len(rows) == 1 and rows.size * matrix.size < _SMALL_OUTER
    return jnp.multiply(rows.T, matrix.T) if is_small_outer else einsum("ab,ca->bc", rows, matrix)


def khatri_rao(rows: Sequence[jax.Array]) -> jax.Array:
    """The Kronecker product over the last axis, for each position in the leading axes."""
    return functools.reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1), rows)


def adjoint(matrix: jax.Array) -> jax.Array:
    """The conjugate transpose."""
    return matrix.T.conj()


def squares(array: jax.Array) -> jax.Array:
    """|a|², entry by entry. Unlike `abs`, it has all its derivatives at 0."""
    return array.real**2 + array.imag**2 if jnp.iscomplexobj(array) else array**2


def real_gradient(function: Callable[[Any], jax.Array]) -> Callable[[Any], Any]:
    """The direction of steepest ascent of a real function. `jax.grad` gives its conjugate."""
    return lambda x: jax.tree.map(jnp.conj, jax.grad(function)(x))


def times(array: jax.Array, real: jax.Array | float) -> jax.Array:
    """A real or complex array times a real one, without implicit promotion."""
    return array * jnp.asarray(real, array.dtype)


@functools.partial(jax.jit, inline=True)
def divide(a: jax.Array, b: jax.Array) -> jax.Array:
    """a / b, and 0 where b is 0. A complex `a` may have a real `b`."""
    # Each `jnp.where` is a call that XLA has to inline, and a solver divides hundreds of times.
    safe = jax.lax.select(b == 0, jnp.ones_like(b), b)
    is_mixed = jnp.iscomplexobj(a) and not jnp.iscomplexobj(b)
    quotient = jax.lax.complex(a.real / safe, a.imag / safe) if is_mixed else a / safe
    return jax.lax.select(jnp.broadcast_to(b == 0, quotient.shape), jnp.zeros_like(quotient), quotient)


def magnitude(array: jax.Array, axis: int | None = None) -> jax.Array:
    """The largest absolute value, as a constant to scale by. It is NaN if an entry is not finite.

    Both it and its reciprocal are normal numbers, since XLA flushes smaller ones to 0.
    """
    sizes, tiny = jnp.abs(jax.lax.stop_gradient(array)), jnp.finfo(array.dtype).tiny
    largest = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max(axis)
    return jnp.where(
        jnp.isinf(largest), jnp.nan, jnp.where(largest > 0, jnp.clip(largest, tiny, 1 / tiny), 1)
    )


def safe_norm(array: jax.Array) -> jax.Array:
    """The Frobenius norm, whose squares neither overflow nor underflow."""
    scale = magnitude(array)
    return scale * jnp.sqrt(squares(times(array, 1 / scale)).sum())


def leading_columns(matrix: jax.Array, count: jax.Array | None) -> jax.Array:
    """`matrix` with zeros after its first `count` columns, which may be traced. `None` keeps all."""
    if count is None:
        return matrix
    return jnp.where(jnp.arange(matrix.shape[1], dtype=count.dtype)[None, :] < count, matrix, 0)


def gather(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]` for an index that has been validated."""
    return array.at[index].get(mode="promise_in_bounds")
