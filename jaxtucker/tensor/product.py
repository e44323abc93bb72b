"""The entrywise (Hadamard) product of two Tucker tensors.

Exactly, its core is G ⊗ H and row i of a factor is Uᵢ ⊗ Vᵢ, so the ranks multiply. For a lower rank, bases
are found from products with random tensors of rank 1, as Kressner and Periša propose, and the core is then
computed in those bases a few entries at a time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.tensor import checks
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import einsum, khatri_rao, matmul, mode_product, unfold
from jaxtucker.tensor.random import normal_arrays, scattered
from jaxtucker.tensor.subspaces import leading_vectors
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor, balanced, check_same_shape, contract, in_range, promoted

# The bases have spare columns beyond the rank, and are sketched from several random fibres for each.
_OVERSAMPLING, _FIBRES = 10, 4
# The most elements in the temporaries of one batch.
_BATCH_SIZE = 2**18
# The most entries of a product that is formed as an array, where that is quicker.
_MOST_DENSE = 2**22


def multiply(x: TuckerTensor, y: TuckerTensor, max_rank: checks.RankLike | None = None) -> TuckerTensor:
    """The entrywise product. Without `max_rank` it is exact, the ranks multiply, and it is `x * y`.

    With `max_rank` it is close to the `hosvd` of the product, whose core is never held. It is exact
    if the product has at most that rank. The random numbers that it uses are the same at each call. In a
    field of `evolve`, the integrator chooses the rank of a product with the state.
    """
    if not (isinstance(x, TuckerTensor) and isinstance(y, TuckerTensor)):
        raise TypeError("multiply takes two TuckerTensors; hosvd makes one from an array")
    if x._rounds_products or y._rounds_products:
        return x * y
    check_same_shape(x, y)
    x, y = promoted(x, y)
    exact = tuple(r * s for r, s in zip(x.rank, y.rank, strict=True))
    if max_rank is None:
        checks.check_size(x.shape, exact, "this product, without multiply's max_rank,")
        x, y = in_range(x), in_range(y)
        factors = [khatri_rao(pair) for pair in zip(x.factors, y.factors, strict=True)]
        return TuckerTensor(jnp.kron(x.core, y.core), factors)
    rank = checks.cap_rank(max_rank, exact, x.shape, "max_rank")
    width = checks.with_spare_columns(rank, list(map(min, exact, x.shape)))
    checks.check_size(x.shape, width, f"a product of max_rank {rank}")
    return _truncated_product(x, y, width, rank)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _truncated_product(
    x: TuckerTensor, y: TuckerTensor, width: checks.Shape, rank: checks.Shape
) -> TuckerTensor:
    x, y = balanced(x), balanced(y)
    shapes = [(_FIBRES * max(width), n) for n in x.shape]
    probes = [z.astype(x.dtype) for z in normal_arrays(jax.random.key(0), shapes, jnp.finfo(x.dtype).dtype)]
    fibres = _in_batches(functools.partial(_fibres, x, y), probes, max(x.core.size, y.core.size, *x.shape))
    bases, weights = [], []
    for u, v, w, samples in zip(x.factors, y.factors, width, fibres, strict=True):
        if w == u.shape[1] * v.shape[1]:
            # The exact factor is no wider than a basis would be.
            basis, weight = khatri_rao([u, v]), jnp.eye(w, dtype=x.dtype).reshape(w, u.shape[1], v.shape[1])
        else:
            basis = jnp.eye(w, dtype=x.dtype) if w == len(u) else leading_vectors(samples.T, w)
            weight = _weight(basis, u, v)
        bases.append(basis)
        weights.append(weight)
    return truncate(TuckerTensor(_core(x.core, y.core, weights), bases), rank)


def sum_of_products(pairs: Sequence[tuple[TuckerTensor, TuckerTensor]], width: checks.Shape) -> TuckerTensor:
    """Σ X ∘ Y over the `pairs`, in orthonormal factors of this width whose last columns matter least."""
    pairs = [(balanced(x), balanced(y)) for x, y in pairs]
    shape, dtype = pairs[0][0].shape, pairs[0][0].dtype
    probes = scattered(1, [(max(width) + _OVERSAMPLING, n) for n in shape], dtype)
    if is_dense := _is_cheaper_dense(pairs, width):
        whole = sum(x.to_dense() * y.to_dense() for x, y in pairs)
        sampled = [_dense_fibres(whole, probes)]  # type: ignore[arg-type]
    else:
        sizes = [max(x.core.size, y.core.size, *shape) for x, y in pairs]
        sampled = [
            _in_batches(functools.partial(_fibres, *xy), probes, n)
            for xy, n in zip(pairs, sizes, strict=True)
        ]
    bases = [
        jnp.eye(n, dtype=dtype) if w == n else left_singular(jnp.asarray(sum(fibres)).T, w)[0][:, :w]
        for n, w, *fibres in zip(shape, width, *sampled, strict=True)
    ]
    if is_dense:
        return TuckerTensor(contract(whole, bases), bases)  # type: ignore[arg-type]
    cores = (_core(x.core, y.core, list(map(_weight, bases, x.factors, y.factors))) for x, y in pairs)
    return TuckerTensor(sum(cores), bases)


def _is_cheaper_dense(pairs: Sequence[tuple[TuckerTensor, TuckerTensor]], width: checks.Shape) -> bool:
    """Whether the whole array is small, and takes fewer multiplications than `_core` would."""
    size, half = math.prod(pairs[0][0].shape), len(width) // 2
    dense = size * (3 * max(width) + sum(x.rank[-1] + y.rank[-1] for x, y in pairs))
    blocks = sum(math.prod(x.rank[half:] + y.rank[half:]) for x, y in pairs) * math.prod(width[:half])
    return size <= _MOST_DENSE and dense < 2 * blocks * max(width)


def _dense_fibres(array: jax.Array, probes: list[jax.Array]) -> list[jax.Array]:
    """`_fibres` of an array, for all probes at once."""
    others = ([z for k, z in enumerate(probes) if k != mode] for mode in range(array.ndim))
    return [matmul(khatri_rao(rows), unfold(array, mode).T) for mode, rows in enumerate(others)]


def _weight(basis: jax.Array, u: jax.Array, v: jax.Array) -> jax.Array:
    """The exact factor of a product, in another basis."""
    return einsum("ip,ia,ib->pab", basis.conj(), u, v)


def _fibres(x: TuckerTensor, y: TuckerTensor, probe: list[jax.Array]) -> list[jax.Array]:
    """For each mode, the product contracted with the `probe`'s vectors in all other modes."""
    links = [matmul(v.T * z[None, :], u) for u, v, z in zip(x.factors, y.factors, probe, strict=True)]
    fibres = []
    for mode, (u, v) in enumerate(zip(x.factors, y.factors, strict=True)):
        core = x.core
        for k, link in enumerate(links):
            core = core if k == mode else mode_product(core, link, k)
        fibres.append(jnp.sum(matmul(u, matmul(unfold(core, mode), unfold(y.core, mode).T)) * v, axis=1))
    return fibres


def _core(g: jax.Array, h: jax.Array, weights: list[jax.Array]) -> jax.Array:
    """(G ⊗ H) ×ₖ Tₖ, where `weights[k][p]` is row p of Tₖ as a matrix.

    It goes through the indices of the first half of the modes. That leaves a Kronecker product in only the
    other half, which is about the square root of the whole one in size. If that is still large, the first
    part takes more modes.
    """
    half, width = g.ndim // 2, [len(t) for t in weights]
    while half < g.ndim - 1 and math.prod(g.shape[half:] + h.shape[half:]) > _MOST_DENSE:
        half += 1
    sides = g.shape[half:], h.shape[half:]

    def block(index: jax.Array) -> jax.Array:
        moved = g
        for mode in range(half):
            moved = mode_product(moved, weights[mode][index[mode]].T, mode)
        pairs = matmul(moved.reshape(-1, math.prod(sides[0])).T, h.reshape(-1, math.prod(sides[1])))
        for t in weights[half:]:
            # Contract the leading mode of each side. Finished modes gather behind the second side's.
            pairs = pairs.reshape(t.shape[1], len(pairs) // t.shape[1], t.shape[2], -1)
            pairs = einsum("aibj,pab->ijp", pairs, t)
        return pairs.reshape(-1)

    indices = jnp.indices(width[:half], jnp.int32).reshape(half, -1).T
    return _in_batches(block, indices, math.prod(sides[0] + sides[1])).reshape(width)


def _in_batches(function: Any, items: Any, size: int) -> Any:
    """`function` of each item, whose temporaries have this size. Reverse mode computes them again."""
    count = len(jax.tree.leaves(items)[0])
    most = max(_BATCH_SIZE // size, 1)
    # A batch size that divides the count spares compiling the remainder.
    batch = max(n for n in range(1, min(most, count) + 1) if count % n == 0)
    return jax.lax.map(jax.checkpoint(function), items, batch_size=batch)
