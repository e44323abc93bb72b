"""The two hot kernels for data with several entries in a typical fibre of one mode.

The core is multiplied by all other factors, which gives r numbers for each fibre: for all fibres
with dense products, or for a list of the occupied ones where the entries crowd into few. An entry
then costs r, where slice blocks need r^(d−1). The entries are sorted by fibre, so those numbers are
read in order.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtucker._pytree import Pytree, static
from jaxtucker.sampling.entries import count_distinct
from jaxtucker.sampling.layout import round_up
from jaxtucker.sampling.tables import Table, build_table, fibre_numbers, fibre_sums, scatter
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.modes import gather, khatri_rao, matmul
from jaxtucker.tensor.tucker import TuckerTensor

_CHUNK, _PRODUCT_CHUNK = 4096, 2**17
# A list of the occupied fibres pays if they hold this many entries on average.
_CROWDED = 8
# For fewer entries than this, tables save less than they take to compile.
_TABLED = 2**17
# Up to this width XLA fuses a gather of whole rows with their sum.
_FUSED_WIDTH = 12


class Fibres(Pytree):
    """For each entry its fibre and its position in it, padded to equal chunks.

    `occupied` has the other modes' indices of each fibre. It is `None` if all fibres are numbered.
    `tables` serve the transpose of a large problem: one for this mode, and one for a second if it suits.
    """

    fibre: jax.Array
    position: jax.Array
    occupied: jax.Array | None
    mode: int = static()
    count: int = static()
    tables: tuple[Table, ...] = ()


def long_mode(shape: Shape) -> int:
    """The mode with the fewest fibres. Among equals the last, by which arrays are already sorted."""
    return max(range(len(shape)), key=lambda k: (shape[k], k))


def suits(shape: Shape, count: int) -> bool:
    """Whether there are few enough fibres."""
    return 2 * others(shape, long_mode(shape)) <= count


def best_mode(indices: np.ndarray, shape: Shape) -> int | None:
    """The mode whose fibres to read along, or `None` if no mode has enough entries in each."""
    if suits(shape, len(indices)):
        return long_mode(shape)
    modes = range(len(shape))
    counts = [count_distinct(indices, shape, [j for j in modes if j != k]) for k in modes]
    return int(np.argmin(counts)) if _CROWDED * min(counts) <= len(indices) else None


def build_fibres(indices: np.ndarray, shape: Shape, mode: int, devices: int | None) -> Fibres:
    """The layout of validated `indices` that are sorted by fibre, in equal parts for any `devices`."""
    alone, devices = devices is None, devices or 1
    count, rest, occupied = len(indices) // devices, np.delete(indices, mode, axis=1), None
    if 2 * others(shape, mode) <= count:
        number = fibre_numbers(indices, shape, mode)
    else:
        first = np.append(True, (rest[1:] != rest[:-1]).any(axis=1))
        number, occupied = np.cumsum(first) - 1, rest[first].astype(np.uint32)
        occupied = np.pad(occupied, ((0, round_up(len(occupied)) - len(occupied)), (0, 0)))
    chunks = _chunk_count(count)
    parts = np.zeros((2, devices, chunks * -(-count // chunks)), np.uint32)
    parts[0, :, :count], parts[1, :, :count] = (
        number.reshape(devices, count),
        indices[:, mode].reshape(devices, count),
    )
    arrays: Any = *parts.reshape(2, devices * chunks, -1), occupied
    modes = mode, max(set(range(len(shape))) - {mode}, key=lambda k: (shape[k], k))
    large = occupied is None and alone and count >= _TABLED
    tables = tuple(build_table(indices, shape, k) for k in modes if large and 2 * others(shape, k) <= count)
    return Fibres(arrays[0], arrays[1], arrays[2], mode, count, tables)


def unsorted_fibres(indices: jax.Array, shape: Shape) -> Fibres:
    """The layout of traced `indices` within a `shape` that `suits`. It has no tables."""
    mode, count, chunks = long_mode(shape), len(indices), _chunk_count(len(indices))
    rest = [k for k in range(len(shape)) if k != mode]
    number = functools.reduce(
        lambda total, k: total * shape[k] + indices[:, k], rest, jnp.zeros(count, jnp.int32)
    )
    fibre, position = (
        jnp.pad(a.astype(jnp.uint32), (0, -count % chunks)).reshape(chunks, -1)
        for a in (number, indices[:, mode])
    )
    return Fibres(fibre, position, None, mode, count)


def _chunk_count(count: int) -> int:
    chunks = 2 * -(-count // (2 * _CHUNK))
    # A count that divides evenly needs no padding, which each kernel would copy its entries for.
    return next((n for n in range(chunks, 2 * chunks, 2) if count % n == 0), chunks)


def cost(layout: Fibres, rank: Shape) -> float:
    """An estimate of the time for one gradient, in the unit of `dense.cost`."""
    listed = 0 if layout.occupied is None else len(layout.occupied)
    return layout.count * (15 + 4 * rank[layout.mode]) + listed * others(rank, layout.mode) * (
        4 + rank[layout.mode] / 2
    )


def read(layout: Fibres, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    return _read(layout, [(_coefficients(layout, x), x.factors[layout.mode])])


def read_tangent(layout: Fibres, x: TuckerTensor, dx: TuckerTensor) -> jax.Array:
    """The derivative of `read`."""
    if layout.occupied is None:
        # One large product serves both terms of the product rule.
        (u, rest), (du, d_rest) = jax.jvp(lambda y: _last_product(y, layout.mode), (x,), (dx,))
        products = matmul(u, rest), matmul(jnp.hstack([du, u]), jnp.vstack([rest, d_rest]))
        rows, d_rows = (a.reshape(-1, x.rank[layout.mode]) for a in products)
    else:
        rows, d_rows = jax.jvp(lambda y: _coefficients(layout, y), (x,), (dx,))
    return _read(layout, [(rows, dx.factors[layout.mode]), (d_rows, x.factors[layout.mode])])


def spread(layout: Fibres, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    """The gradient of Σₑ weightsₑ Xₑ with respect to the core and the factors."""
    mode, factor = layout.mode, x.factors[layout.mode]
    chunks = jnp.pad(weights, (0, layout.fibre.size - layout.count)).reshape(layout.fibre.shape)
    rows, pullback = jax.vjp(lambda y: _coefficients(layout, y), x)
    # The fibres of a mode give all partials but that of its own factor.
    found = [
        _from_table(table, x, weights) for table in layout.tables if x.rank[table.mode] <= 2 * x.rank[mode]
    ]
    if not found:
        found += pullback(scatter(jnp.zeros_like(rows), layout.fibre, factor, layout.position, chunks))
    if len(found) == 2:
        return found[0].with_factor(mode, found[1].factors[mode])
    return found[0].with_factor(
        mode, scatter(jnp.zeros_like(factor), layout.position, rows, layout.fibre, chunks)
    )


def _from_table(table: Table, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    (u, rest), pullback = jax.vjp(lambda y: _last_product(y, table.mode), x)
    sums = fibre_sums(table, x.factors[table.mode], weights).reshape(len(u), -1)
    # Folded into the product, the transposition would make that four times as slow.
    return pullback((matmul(sums, rest.T), matmul(lax.optimization_barrier(u.T), sums)))[0]


def _coefficients(layout: Fibres, x: TuckerTensor) -> jax.Array:
    """G ×_{j≠mode} Uⱼ, with one row for each fibre."""
    mode = layout.mode
    if layout.occupied is None:
        return matmul(*_last_product(x, mode)).reshape(-1, x.rank[mode])
    rows = [gather(u, layout.occupied[:, k]) for k, u in enumerate(x.factors[:mode] + x.factors[mode + 1 :])]
    return _contract(jnp.moveaxis(x.core, mode, -1).reshape(-1, x.rank[mode]), rows)


def _last_product(x: TuckerTensor, mode: int) -> tuple[jax.Array, jax.Array]:
    """Two matrices whose product holds the coefficients of all fibres."""
    array, factors = jnp.moveaxis(x.core, mode, -1), x.factors[:mode] + x.factors[mode + 1 :]
    # From the last factor to the first, so that the largest product is a plain one of two matrices.
    for k in range(len(factors) - 1, 0, -1):
        array = matmul(
            factors[k], array.reshape(math.prod(u.shape[1] for u in factors[:k]), factors[k].shape[1], -1)
        )
    return factors[0], array.reshape(factors[0].shape[1], -1)


def _contract(matrix: jax.Array, rows: list[jax.Array]) -> jax.Array:
    """The rows' Kronecker products times `matrix`, in chunks that fit the cache."""
    count = len(rows[0])
    chunks = min(-(-count * len(matrix) // _PRODUCT_CHUNK), count)
    parts = [jnp.pad(a, ((0, -count % chunks), (0, 0))).reshape(chunks, -1, a.shape[1]) for a in rows]
    product = jax.checkpoint(lambda part: matmul(khatri_rao(part), matrix), prevent_cse=False)
    return lax.map(product, parts).reshape(-1, matrix.shape[1])[:count]


def _read(layout: Fibres, pairs: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
    """Σ over the pairs of ⟨rows[fibre], factor[position]⟩. Wide rows go in equal strips."""
    width = pairs[0][0].shape[1]
    strips = -(-width // _FUSED_WIDTH)
    narrow = -(-width // strips)
    pairs = jax.tree.map(lambda a: jnp.pad(a, ((0, 0), (0, -width % strips))).reshape(-1, narrow), pairs)

    def strip(fibre: jax.Array, position: jax.Array) -> jax.Array:
        products = [gather(rows, fibre) * gather(factor, position) for rows, factor in pairs]
        return functools.reduce(lax.add, [p[:, j] for p in products for j in range(narrow)])

    def add(total: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        return total + strip(strips * fibre + j, strips * position + j), None

    def entries() -> jax.Array:
        if strips == 1:
            return strip(fibre, position)
        return lax.scan(add, zeros(), jnp.arange(strips, dtype=jnp.uint32))[0]

    fibre, position = layout.fibre.ravel(), layout.position.ravel()
    zeros = functools.partial(jnp.zeros, fibre.shape, pairs[0][0].dtype)
    # Fused with their readers, the gathers take up to 30 times as long. XLA fuses across a barrier, but not
    # across a branch, and it shares the work of a branch between cores, unlike the output of a loop.
    return lax.cond(lax.optimization_barrier(jnp.array(True)), entries, zeros)[: layout.count]
