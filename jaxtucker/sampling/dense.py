"""The two hot kernels by dense matrix products, for data that fill much of their tensor."""

import functools
import math

import jax
import jax.numpy as jnp

from jaxtucker.tensor.checks import MAX_DENSE_SIZE, Shape
from jaxtucker.tensor.modes import gather, multiply_all, multiply_first
from jaxtucker.tensor.tucker import TuckerTensor

# The dense array may hold this many elements for each entry, so memory stays linear in them.
_MOST_PER_ENTRY = 32


def suits(shape: Shape, count: int) -> bool:
    """Whether this many entries fill enough of the tensor. The kernels then beat gathers at any rank."""
    return math.prod(shape) <= min(_MOST_PER_ENTRY * count, MAX_DENSE_SIZE)


def cost(shape: Shape, rank: Shape, count: int) -> float:
    """An estimate of the time for one gradient, in multiplications of a fused scalar loop."""
    return math.prod(shape) * (16 + rank[-1] / 2) if suits(shape, count) else math.inf


def read(indices: jax.Array, x: TuckerTensor) -> jax.Array:
    """X at `indices`."""
    return _pick(multiply_all(x.core, x.factors), indices, x.shape)


def read_tangent(indices: jax.Array, x: TuckerTensor, dx: TuckerTensor) -> jax.Array:
    """The derivative of `read`, with one large product for both terms of the product rule."""
    left = jnp.vstack(jax.jvp(_all_but_last, (x,), (dx,)))
    return _pick(multiply_first(left, jnp.hstack([dx.factors[-1], x.factors[-1]])), indices, x.shape)


def spread(indices: jax.Array, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    """The gradient of Σₑ weightsₑ Xₑ with respect to the core and the factors."""
    return jax.vjp(lambda y: read(indices, y), x)[1](weights)[0]


def _all_but_last(x: TuckerTensor) -> jax.Array:
    """G ×ₖ Uₖ over all modes but the last, with that mode's rank as the rows."""
    return functools.reduce(multiply_first, x.factors[:-1], x.core).reshape(x.rank[-1], -1)


def _pick(array: jax.Array, indices: jax.Array, shape: Shape) -> jax.Array:
    flat = sum(indices[:, k] * math.prod(shape[k + 1 :]) for k in range(len(shape)))
    return gather(array.reshape(-1), jnp.asarray(flat, jnp.uint32))
