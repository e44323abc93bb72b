"""exp(τL) for a Kronecker sum L and any traced τ. It acts on each factor, so it keeps the rank.

Each mode has a table of exp(δA), exp(bδA), exp(b²δA) and so on, from repeated squaring. A product with
exp(τA) goes through the digits of τ/δ in base b, and a Taylor series does the rest. That needs no
eigenvectors, so A may be far from normal.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.programs.stage import stage
from jaxtucker.tensor import matrices
from jaxtucker.tensor.modes import matmul, times

# The most matrices in a table, and the most elements. A larger mode has none, and uses only the series.
_LEVELS, _TABLE_SIZE = 8, 2**25
# ‖δA‖, at which the series converges fast and without cancellation.
_UNIT_NORM = 0.5


class Exponential(Pytree):
    """τ ↦ exp(τA).

    Attributes:
        matrix: A, dense or sparse.
        norm: That of A.
        unit: δ.
        base: b, a power of 2.
        table: Of shape (levels, n, n).
    """

    matrix: Any
    norm: jax.Array
    unit: jax.Array
    base: jax.Array
    table: jax.Array

    @staticmethod
    @stage
    def of(matrix: Any, longest: jax.Array, *, dtype: Any) -> "Exponential":
        """For times up to `longest`, and factors of this dtype."""
        n, norm = matrix.shape[0], norm_of(matrix).astype(longest.dtype)
        levels = table_levels(n)
        unit = jnp.minimum(_UNIT_NORM / norm, longest)
        if not levels:
            return Exponential(matrix, norm, unit, unit, jnp.zeros((0, 1, 1), dtype))
        bits = jnp.maximum(jnp.ceil(jnp.log2(longest / unit) / levels), 1)

        def level(below: jax.Array, squarings: jax.Array) -> tuple[jax.Array, jax.Array]:
            power = jax.lax.fori_loop(jnp.int32(0), squarings, lambda _, e: matmul(e, e), below)
            return power, power

        squarings = jnp.where(jnp.arange(levels) > 0, _count(bits), 0)
        table = jax.lax.scan(level, _series(matrix, unit, jnp.eye(n, dtype=dtype)), squarings)[1]
        return Exponential(matrix, norm, unit, 2**bits, table)

    @stage
    def transposed(self) -> "Exponential":
        """τ ↦ exp(τAᵀ)."""
        return self.replace(matrix=self.matrix.T, table=self.table.swapaxes(1, 2))

    @stage
    def __call__(self, time: jax.Array, factor: jax.Array) -> jax.Array:
        """exp(`time` A) `factor`."""
        levels = len(self.table)

        def by_digit(carry: Any, power: jax.Array) -> tuple[Any, None]:
            rest, worth, u = carry
            digit = jnp.floor(jnp.abs(rest) / worth)
            u = jax.lax.fori_loop(jnp.int32(0), _count(digit), lambda _, v: matmul(power, v), u)
            return (rest - digit * worth, worth / self.base, u), None

        if levels:
            start = time, self.unit * self.base ** (levels - 1), factor
            time, _, factor = jax.lax.scan(by_digit, start, self.table, reverse=True)[0]
        pieces = jnp.maximum(jnp.ceil(time / self.unit), 1)
        return jax.lax.fori_loop(
            jnp.int32(0), _count(pieces), lambda _, u: _series(self.matrix, time / pieces, u), factor
        )


def table_levels(n: int) -> int:
    """How many matrices the table of a mode of this size holds."""
    return min(_LEVELS, _TABLE_SIZE // n**2)


def norm_of(matrix: Any) -> jax.Array:
    """The largest sum of absolute values in a row, which bounds how fast exp(τA) changes."""
    if isinstance(matrix, jax.Array):
        return jnp.abs(matrix).sum(axis=1).max()
    sizes = jnp.abs(matrix.data)
    return jax.ops.segment_sum(sizes, matrix.indices[:, 0], matrix.shape[0]).max()


def propagated(flow: Sequence[Exponential], time: jax.Array, x: Any) -> Any:
    """exp(`time` L) X, for a `TuckerTensor` or `Terms`."""
    return x.replace(factors=tuple(e(time, u) for e, u in zip(flow, x.factors, strict=True)))


def _count(number: jax.Array) -> jax.Array:
    """A loop's length. Where the number is not finite, neither is the result, whatever the length."""
    return jnp.where(jnp.isfinite(number), number, 1).astype(jnp.int32)


def _series(matrix: Any, time: jax.Array, factor: jax.Array) -> jax.Array:
    smallest = jnp.finfo(factor.dtype).eps * jnp.abs(factor).max()

    def add(carry: Any) -> Any:
        order, term, total = carry
        term = times(matrices.apply(matrix, term), time / order)
        return order + 1, term, total + term

    start = jnp.ones_like(time), factor, factor
    return jax.lax.while_loop(lambda carry: jnp.abs(carry[1]).max() > smallest, add, start)[2]
