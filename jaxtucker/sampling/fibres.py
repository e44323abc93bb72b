"""The two hot kernels for data with several entries in a typical fibre of the longest mode.

The core is multiplied by all other factors with dense products, which gives r numbers for each
fibre. An entry then costs r, where slice blocks need r^(d−1). The entries are sorted by fibre, so
those numbers are read in order.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtucker._pytree import Pytree, static
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.modes import gather, matmul
from jaxtucker.tensor.tucker import TuckerTensor

_CHUNK = 4096
# Up to the first width XLA fuses a gather of whole rows with their sum; up to the second, gathers
# of single numbers are written out.
_FUSED_WIDTH, _UNROLLED_WIDTH = 12, 48


class Fibres(Pytree):
    """For each entry its fibre and its position in it, padded to equal chunks."""

    fibre: jax.Array
    position: jax.Array
    mode: int = static()
    count: int = static()


def long_mode(shape: Shape) -> int:
    """The mode with the fewest fibres. Among equals the last, by which arrays are already sorted."""
    return max(range(len(shape)), key=lambda k: (shape[k], k))


def suits(shape: Shape, count: int) -> bool:
    """Whether there are few enough fibres."""
    return 2 * others(shape, long_mode(shape)) <= count


def build_fibres(indices: np.ndarray, shape: Shape, devices: int) -> Fibres:
    """The layout of validated `indices` that are sorted by fibre, in equal parts for the `devices`."""
    mode, count = long_mode(shape), len(indices) // devices
    chunks = 2 * -(-count // (2 * _CHUNK))
    fibre, position = np.zeros((2, devices, chunks * -(-count // chunks)), np.uint32)
    for k, n in enumerate(shape):
        target = position if k == mode else fibre
        target *= np.uint32(n)
        target[:, :count] += indices[:, k].astype(np.uint32).reshape(devices, count)
    arrays: Any = fibre.reshape(devices * chunks, -1), position.reshape(devices * chunks, -1)
    return Fibres(arrays[0], arrays[1], mode, count)


def cost(layout: Fibres, rank: Shape) -> float:
    """An estimate of the time for one gradient, in the unit of `dense.cost`."""
    return layout.count * (15 + 4 * rank[layout.mode])


def read(layout: Fibres, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    return _read(layout, [(_coefficients(x, layout.mode), x.factors[layout.mode])])


def read_tangent(layout: Fibres, x: TuckerTensor, dx: TuckerTensor) -> jax.Array:
    """The derivative of `read`."""
    rows, d_rows = jax.jvp(lambda y: _coefficients(y, layout.mode), (x,), (dx,))
    return _read(layout, [(rows, dx.factors[layout.mode]), (d_rows, x.factors[layout.mode])])


def spread(layout: Fibres, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    """The gradient of Σₑ weightsₑ Xₑ with respect to the core and the factors."""
    rows, pullback = jax.vjp(lambda y: _coefficients(y, layout.mode), x)
    factor = x.factors[layout.mode]
    weights = jnp.pad(weights, (0, layout.fibre.size - layout.count)).reshape(layout.fibre.shape)

    def accumulate(like: jax.Array, target: jax.Array, source: jax.Array, index: jax.Array) -> jax.Array:
        def chunk(total: jax.Array, part: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            return total.at[part[0]].add(
                gather(source, part[1]) * part[2][:, None], mode="promise_in_bounds"
            ), None

        return lax.scan(chunk, jnp.zeros_like(like), (target, index, weights))[0]

    # A scatter runs on one core. As separate loops, the two can run side by side.
    (partials,) = pullback(accumulate(rows, layout.fibre, factor, layout.position))
    return partials.with_factor(layout.mode, accumulate(factor, layout.position, rows, layout.fibre))


def _coefficients(x: TuckerTensor, mode: int) -> jax.Array:
    """G ×_{j≠mode} Uⱼ, with one row for each fibre."""
    array = jnp.moveaxis(x.core, mode, -1)
    factors = x.factors[:mode] + x.factors[mode + 1 :]
    # From the last factor to the first, so that the largest product is a plain one of two matrices.
    for k in range(len(factors) - 1, 0, -1):
        array = matmul(
            factors[k], array.reshape(math.prod(u.shape[1] for u in factors[:k]), factors[k].shape[1], -1)
        )
    return matmul(factors[0], array.reshape(factors[0].shape[1], -1)).reshape(-1, x.rank[mode])


def _read(layout: Fibres, pairs: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
    """Σ over the pairs of ⟨rows[fibre], factor[position]⟩."""
    width = pairs[0][0].shape[1]

    def dot(rows: jax.Array, factor: jax.Array, fibre: jax.Array, position: jax.Array) -> jax.Array:
        if _FUSED_WIDTH < width <= _UNROLLED_WIDTH and rows.size < 2**31:
            terms = [
                gather(rows.reshape(-1), fibre * width + j) * gather(factor[:, j], position)
                for j in range(width)
            ]
            return functools.reduce(lax.add, terms)
        products = gather(rows, fibre) * gather(factor, position)
        return (
            products.sum(axis=1)
            if width > _FUSED_WIDTH
            else functools.reduce(lax.add, [products[:, j] for j in range(width)])
        )

    def chunk(part: tuple[jax.Array, jax.Array]) -> jax.Array:
        return functools.reduce(lax.add, [dot(*pair, *part) for pair in pairs])

    # Larger chunks are shared between cores, but their temporaries must be bounded if not fused.
    chunks = len(layout.fibre)
    most = 1 if width > _UNROLLED_WIDTH else min(128, chunks // 2)
    group = max(n for n in range(1, most + 1) if chunks % n == 0)
    parts = layout.fibre.reshape(chunks // group, -1), layout.position.reshape(chunks // group, -1)
    return lax.map(chunk, parts).reshape(-1)[: layout.count]
