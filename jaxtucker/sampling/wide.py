"""The two hot kernels for a GPU or TPU: a few large gathers, matrix products and scatters.

The modes are split in two halves. An entry is then lᵀGr, with G the core as a matrix, and l and r the
Kronecker products of each half's rows. That takes more arithmetic than the arrangements for a CPU, but
nearly all of it is one large matrix product. The entries are cut into chunks only to bound memory.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import gather, khatri_rao, matmul
from jaxtucker.tensor.reading import ACCELERATOR_CHUNK
from jaxtucker.tensor.tucker import TuckerTensor


def read(indices: jax.Array, x: TuckerTensor) -> jax.Array:
    """X at `indices`."""
    chunks = _chunks(indices, x.rank)
    return lax.map(lambda part: _contract(x.core, _rows(x, part)), chunks).reshape(-1)[: len(indices)]


def read_tangent(indices: jax.Array, x: TuckerTensor, dx: TuckerTensor) -> jax.Array:
    """The derivative of `read`."""
    return jax.jvp(lambda y: read(indices, y), (x,), (dx,))[1]


def spread(indices: jax.Array, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    """The gradient of Σₑ weightsₑ Xₑ with respect to the core and the factors."""

    def add(total: TuckerTensor, part: tuple[jax.Array, jax.Array]) -> tuple[TuckerTensor, None]:
        core, rows = jax.vjp(_contract, x.core, _rows(x, part[0]))[1](part[1])
        columns = zip(total.factors, part[0].astype(jnp.uint32).T, rows, strict=True)
        factors = tuple(u.at[index].add(row, mode="promise_in_bounds") for u, index, row in columns)
        return total.replace(core=total.core + core, factors=factors), None

    parts = _chunks(indices, x.rank), _chunks(weights, x.rank)
    return lax.scan(add, jax.tree.map(jnp.zeros_like, x), parts)[0]


def _rows(x: TuckerTensor, indices: jax.Array) -> list[jax.Array]:
    return [gather(u, indices[:, k].astype(jnp.uint32)) for k, u in enumerate(x.factors)]


def _contract(core: jax.Array, rows: Sequence[jax.Array]) -> jax.Array:
    half = _half(core.shape)
    left, right = khatri_rao(rows[:half]), khatri_rao(rows[half:])
    return jnp.sum(matmul(left, core.reshape(left.shape[1], -1)) * right, axis=1)


def _width(rank: Shape, half: int) -> int:
    return max(math.prod(rank[:half]), math.prod(rank[half:]))


def _half(rank: Shape) -> int:
    """The number of modes in the left half."""
    return min(range(len(rank) - 1, 0, -1), key=lambda half: _width(rank, half))


def _chunks(array: jax.Array, rank: Shape) -> jax.Array:
    """One row for each entry, padded with zeros to equal chunks along a new leading axis."""
    count = min(-(-len(array) * max(_width(rank, _half(rank)), sum(rank)) // ACCELERATOR_CHUNK), len(array))
    padding = [(0, -len(array) % count), *[(0, 0)] * (array.ndim - 1)]
    return jnp.pad(array, padding).reshape(count, -1, *array.shape[1:])
