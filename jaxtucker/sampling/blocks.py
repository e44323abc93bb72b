"""The two hot kernels on slice blocks: reading X at the entries, and the transpose of that.

A block's row of the factor is multiplied into the core once, so an entry costs r^(d−1). For small
ranks the sums over the rank are written out on gathered columns, which XLA fuses into one loop.
For large ranks they are batched matrix products over chunks that fit the cache.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtucker.sampling.layout import Blocks, Layout
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.modes import einsum, fold, gather, khatri_rao, matmul, unfold
from jaxtucker.tensor.tucker import TuckerTensor

Arrays = Sequence[jax.Array]

# The most terms that are written out. Beyond them compiling takes too long, or registers spill.
_UNROLL_READ = 256
_UNROLL_SPREAD = 128
# Elements in the temporaries of one chunk.
_FUSED_CHUNK = 2**19
_PRODUCT_CHUNK = 2**16


def cost(layout: Layout, rank: Shape) -> float:
    """An estimate of the time for one gradient, in the unit of `dense.cost`."""
    per_slot = [min(others(rank, k), 100 + others(rank, k) / 5) + 10 for k in range(len(rank))]
    return len(layout.slot) * sum(b.cost * c for b, c in zip(layout.modes, per_slot, strict=True))


def read(layout: Layout, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    mode = layout.lead
    matrix, lead, rest = _split(x, mode)
    unrolled = matrix.shape[1] <= _UNROLL_READ
    kernel = _read_unrolled if unrolled else _read_products

    def chunk(_: None, blocks: Blocks) -> tuple[None, jax.Array]:
        return None, kernel(matmul(gather(lead, blocks.slices), matrix), rest, blocks.others)

    def segment(_: None, part: tuple[Blocks, jax.Array]) -> tuple[None, jax.Array]:
        blocks, slot = part
        slots = lax.scan(chunk, None, _chunks(blocks, rest, unrolled))[1]
        return None, gather(slots.reshape(-1), slot)

    return _scan(segment, None, (layout.modes[mode], layout.slot))[1].reshape(-1)[: layout.count]


def read_tangent(layout: Layout, x: TuckerTensor, dx: TuckerTensor) -> jax.Array:
    """The derivative of `read`."""
    return jax.jvp(lambda y: read(layout, y), (x,), (dx,))[1]


def spread(layout: Layout, x: TuckerTensor, weights: jax.Array) -> TuckerTensor:
    """The gradient of Σₑ weightsₑ Xₑ with respect to the core and the factors."""
    padded = jnp.pad(weights, (0, layout.slot.size - len(weights))).reshape(layout.slot.shape)
    padded = jnp.pad(padded, ((0, 0), (0, 1)))
    cores, factors = zip(*(_spread_mode(b, x, k, padded) for k, b in enumerate(layout.modes)), strict=True)
    return TuckerTensor(fold(cores[layout.lead], layout.lead, x.rank), factors)


def _spread_mode(copy: Blocks, x: TuckerTensor, mode: int, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    matrix, lead, rest = _split(x, mode)
    unrolled = matrix.shape[1] <= _UNROLL_SPREAD
    kernel = _moments_unrolled if unrolled else _moments_products

    def segment(total: Any, part: tuple[Blocks, jax.Array]) -> tuple[Any, None]:
        def chunk(total: Any, blocks: Blocks) -> tuple[Any, None]:
            moments = kernel(blocks.entry, rest, blocks.others)
            core = total[0] + matmul(gather(lead, blocks.slices).T, moments)
            factor = total[1].at[blocks.slices].add(matmul(moments, matrix.T), mode="promise_in_bounds")
            return (core, factor), None

        blocks = part[0].replace(entry=gather(part[1], part[0].entry))
        return lax.scan(chunk, total, _chunks(blocks, rest, unrolled))[0], None

    return _scan(segment, (jnp.zeros_like(matrix), jnp.zeros_like(lead)), (copy, weights))[0]


def _read_unrolled(cores: jax.Array, factors: Arrays, indices: Arrays) -> jax.Array:
    terms = [cores[:, j : j + 1] for j in range(cores.shape[1])]
    for columns in reversed(_columns(factors, indices)):
        groups = [terms[start : start + len(columns)] for start in range(0, len(terms), len(columns))]
        terms = [functools.reduce(lax.add, map(lax.mul, group, columns)) for group in groups]
    return terms[0]


def _read_products(cores: jax.Array, factors: Arrays, indices: Arrays) -> jax.Array:
    left, right = _halves(factors, indices)
    cores = cores.reshape(-1, left.shape[-1], right.shape[-1])
    return jnp.sum(einsum("nba,nac->nbc", left, cores) * right, axis=-1)


def _moments_products(weights: jax.Array, factors: Arrays, indices: Arrays) -> jax.Array:
    """For each block, Σₑ weightsₑ ⊗ₖ Uₖ[indexₑₖ]."""
    left, right = _halves(factors, indices)
    return einsum("nba,nbc->nac", left * weights[..., None], right).reshape(len(weights), -1)


@jax.custom_jvp
def _moments_unrolled(weights: jax.Array, factors: Arrays, indices: Arrays) -> jax.Array:
    terms = [weights]
    for columns in _columns(factors, indices):
        terms = [lax.mul(term, column) for term in terms for column in columns]
    # One reduction with many outputs is the only form in which XLA gathers each column once.
    zeros = [jnp.zeros((), weights.dtype)] * len(terms)
    sums = lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (1,))
    return jnp.stack(sums).T


_moments_unrolled.defjvp(lambda primals, tangents: jax.jvp(_moments_products, primals, tangents))


def _split(x: TuckerTensor, mode: int) -> tuple[jax.Array, jax.Array, Arrays]:
    return unfold(x.core, mode), x.factors[mode], x.factors[:mode] + x.factors[mode + 1 :]


def _columns(factors: Arrays, indices: Arrays) -> list[list[jax.Array]]:
    pairs = zip(factors, (index.astype(jnp.uint32) for index in indices), strict=True)
    return [[gather(u[:, j], index) for j in range(u.shape[1])] for u, index in pairs]


def _halves(factors: Arrays, indices: Arrays) -> tuple[jax.Array, jax.Array]:
    rows = [gather(u, index.astype(jnp.uint32)) for u, index in zip(factors, indices, strict=True)]
    half = (len(rows) + 1) // 2
    return khatri_rao(rows[:half]), khatri_rao(rows[half:] or [jnp.ones_like(rows[0][..., :1])])


def _chunks(blocks: Blocks, factors: Arrays, unrolled: bool) -> Blocks:
    """Cut a segment into equal chunks, along a new leading axis.

    There are at least two, because a loop is the only thing that XLA does not fuse across. Fused
    with the reordering of the entries, the kernels run several times slower.
    """
    count, size = blocks.entry.shape
    rank = [u.shape[1] for u in factors]
    if unrolled:
        most = _FUSED_CHUNK // (size + math.prod(rank))
    else:
        most = _PRODUCT_CHUNK // (size * math.prod(rank[: (len(rank) + 1) // 2]) + math.prod(rank))
    length = max(n for n in range(1, max(min(most, count // 2), 1) + 1) if count % n == 0)
    return jax.tree.map(lambda a: a.reshape(-1, length, *a.shape[1:]), blocks)


def _scan(body: Callable[[Any, Any], Any], carry: Any, xs: Any) -> Any:
    """`lax.scan`, without the loop where it has one round."""
    if len(jax.tree.leaves(xs)[0]) > 1:
        return lax.scan(body, carry, xs)
    carry, y = body(carry, jax.tree.map(lambda a: a[0], xs))
    return carry, jax.tree.map(lambda a: a[None], y)
