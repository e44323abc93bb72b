"""A saved tensor's change, as changes of its core and factors, which is how JAX passes a derivative on.

Those reach only the tangent space at the tensor, which is small if its rank is low and empty if it is 0. So
under differentiation the padding is put to use. Its columns span what a probe of the derivative has outside
the tensor's own, and its part of the core is that probe, scaled to below rounding. The tensor is the same,
but its tangent space now holds the derivatives in all directions, as at any typical member of a family.
"""

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import restrict
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import (
    adjoint,
    divide,
    fold,
    leading_columns,
    magnitude,
    matmul,
    safe_norm,
    times,
    unfold,
)
from jaxtucker.tensor.subspaces import orthonormal_columns
from jaxtucker.tensor.tucker import TuckerTensor, contract


def framed(x: TuckerTensor, rank: jax.Array, probe: TuckerTensor) -> TuckerTensor:
    """`x` of this `rank`, with its padding taken from the `probe`. That is an HOSVD, or it is 0."""
    probe = probe.replace(core=divide(probe.core, safe_norm(probe.core)))
    limits = jnp.finfo(x.dtype)
    factors = []
    for mode, (u, v) in enumerate(zip(x.factors, probe.factors, strict=True)):
        used, width = leading_columns(u, rank[mode]), u.shape[1]
        weighted = times(v, jnp.linalg.norm(unfold(probe.core, mode), axis=1)[None, :])
        spare = left_singular(_outside(used, weighted), width)[0][:, :width]
        is_used = (jnp.arange(width, dtype=rank.dtype) < rank[mode])[None, :]
        factors.append(orthonormal_columns(jnp.where(is_used, u, jnp.roll(spare, rank[mode], axis=1))))
    size, faint = safe_norm(x.core), contract(probe, factors)
    scale = jnp.where(size > 0, limits.eps / 4 * size, limits.tiny**0.4)
    return TuckerTensor(x.core + times(faint - restrict(faint, rank), scale), factors)


def expressed(frame: TuckerTensor, v: TuckerTensor) -> tuple[TuckerTensor, jax.Array]:
    """The changes of the frame's core and factors that come nearest to V, and the share of V that they miss.

    Both have orthonormal factors.
    """
    size, core, factors = safe_norm(v.core), contract(v, frame.factors), []
    found = divide(safe_norm(core), size) ** 2
    for mode, u in enumerate(frame.factors):
        basis, to_rows = _row_space(frame, mode)
        moved = _outside(u, matmul(unfold(contract(v, frame.factors, skip=mode), mode), basis))
        factors.append(matmul(moved, to_rows))
        found += divide(safe_norm(moved), size) ** 2
    return TuckerTensor(core, factors), jnp.where(size == 0, 0, jnp.sqrt(jnp.maximum(1 - found, 0)))


def gradient_parts(frame: TuckerTensor, cotangent: TuckerTensor) -> list[TuckerTensor]:
    """The transpose of `expressed`: the parts of the smallest gradient that has these cotangents."""
    base = frame.conj()
    parts = [base.replace(core=cotangent.core)]
    for mode, (u, change) in enumerate(zip(base.factors, cotangent.factors, strict=True)):
        basis, to_rows = _row_space(frame, mode)
        part = base.replace(core=fold(basis.T, mode, frame.rank))
        parts.append(part.with_factor(mode, _outside(u, matmul(change, to_rows.T))))
    return parts


def _outside(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    return matrix - matmul(basis, matmul(adjoint(basis), matrix))


def _row_space(frame: TuckerTensor, mode: int) -> tuple[jax.Array, jax.Array]:
    """Q with orthonormal or zero columns, and T with T G₍ₖ₎ = Qᴴ. The rows of G differ vastly in size."""
    rows = unfold(frame.core, mode)
    sizes = magnitude(rows, axis=1)[:, None]
    rows = times(rows, 1 / sizes)
    vectors, values = left_singular(rows)
    inverse = jnp.where(values > jnp.finfo(values.dtype).eps ** 0.4 * values[0], 1 / values, 0)
    turn = times(adjoint(vectors), inverse[:, None])
    return adjoint(matmul(turn, rows)), times(turn, 1 / sizes.T)
