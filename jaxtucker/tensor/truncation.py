"""The HOSVD at fixed shapes, for use inside compiled programs, and its derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.decompositions import above_rounding, left_singular_of_screened, screened
from jaxtucker.tensor.modes import (
    adjoint,
    divide,
    leading_columns,
    long_matmul,
    matmul,
    mode_product,
    multiply_all,
    safe_norm,
    times,
    unfold,
)
from jaxtucker.tensor.subspaces import Spectrum, dominant, matrix_gram, with_derivative_of
from jaxtucker.tensor.tucker import TuckerTensor, balanced, contract, orthonormalize, widen

Source = TuckerTensor | jax.Array

# The usual rounding error of a truncation, and the least tolerance that it surely meets, in units of eps.
_ROUNDING, LEAST_RTOL = 4, 8


class ErrorBudget(NamedTuple):
    """The error that the modes still to come may cause. The squared errors of the modes add up.

    Attributes:
        left: The squared error that is left, relative to ‖X‖².
        norm: ‖X‖, or 0 before the first mode has shown it.
        modes: How many modes are still to come.
    """

    left: Any
    norm: Any
    modes: Any

    @classmethod
    def of(cls, rtol: Any, dtype: np.dtype, order: int) -> "ErrorBudget":
        """The budget for `rtol`, less what rounding takes."""
        limits = jnp.finfo(dtype)
        square = jnp.asarray(rtol, limits.dtype) ** 2
        left = jnp.maximum(square - (_ROUNDING * limits.eps) ** 2, limits.eps**2)
        return cls(left, jnp.zeros_like(left), jnp.full_like(left, order))

    def spend(self, values: jax.Array, most: Any) -> tuple[jax.Array, "ErrorBudget"]:
        """How many singular values to keep, from 1 to `most`, on an equal share. Also what is then left."""
        norm = jnp.where(self.norm > 0, self.norm, safe_norm(values))
        tails = jnp.append(jnp.cumsum(divide(values[::-1], norm) ** 2)[::-1], 0)
        needed = jnp.sum(~(tails <= self.left / self.modes), dtype=jnp.int32)
        count = jnp.clip(needed, 1, jnp.minimum(jnp.int32(most), len(values)))
        return count, ErrorBudget(jnp.maximum(self.left - tails[count], 0), norm, self.modes - 1)


@functools.partial(jax.jit, static_argnums=(1, 3))
def truncate(x: Source, width: Shape, rank: jax.Array | None = None, anchored: bool = False) -> TuckerTensor:
    """The HOSVD of `x` with a core of shape `width`, which is zero beyond the traced `rank`.

    If `x` has a lower rank than `width`, the columns that are left over are arbitrary. `anchored` takes
    them from the span of the first `width` columns of its own factors.
    """

    def choose(mode: int, matrix: jax.Array) -> tuple[Spectrum, jax.Array | None]:
        def decompose() -> Spectrum:
            spectrum = Spectrum(*left_singular_of_screened(matrix, width[mode]))
            return _anchor(spectrum, width[mode]) if anchored else spectrum

        if rank is None or len(matrix) > width[mode]:
            return decompose(), None if rank is None else rank[mode]
        # A mode that loses nothing needs no SVD, and with equal singular values its basis stands still.
        whole = Spectrum(jnp.eye(len(matrix), dtype=matrix.dtype), jnp.ones(len(matrix), matrix.real.dtype))
        return jax.lax.cond(rank[mode] < len(matrix), decompose, lambda: whole), rank[mode]

    return _truncate(x, width, choose)[0]


@functools.partial(jax.jit, static_argnums=1)
def truncate_within(x: Source, width: Shape, rtol: Any) -> tuple[TuckerTensor, jax.Array]:
    """The HOSVD of `x` to the tolerance, padded to `width`, and the rank that it kept.

    A traced tolerance that the precision cannot give is not refused, so it gives NaN.
    """
    budget = ErrorBudget.of(jax.lax.stop_gradient(rtol), x.dtype, len(width))

    def choose(mode: int, matrix: jax.Array) -> tuple[Spectrum, jax.Array]:
        nonlocal budget
        spectrum = Spectrum(*left_singular_of_screened(matrix, width[mode]))
        count, budget = budget.spend(spectrum.values, width[mode])
        return spectrum, count

    result, counts = _truncate(x, width, choose)
    factors = list(map(polished, result.factors))
    core = contract(x, list(map(leading_columns, factors, counts)))
    is_too_low = (rtol > 0) & (rtol < float(LEAST_RTOL * jnp.finfo(x.dtype).eps))
    return TuckerTensor(jnp.where(is_too_low, jnp.nan, core), factors), jnp.stack(counts)


@jax.jit
def polished(basis: jax.Array) -> jax.Array:
    """The basis after a Newton step towards orthonormal columns.

    A decomposition leaves them off by some ten eps, which would be most of a tight truncation's error.
    """
    excess = long_matmul(adjoint(basis), basis) - jnp.eye(basis.shape[1], dtype=basis.dtype)
    return basis - matmul(basis, excess) / 2


def _truncate(
    x: Source, width: Shape, choose: Callable[[int, jax.Array], tuple[Spectrum, Any]]
) -> tuple[TuckerTensor, list[Any]]:
    """`choose` gives the spectrum of a mode's unfolding, and how much of it to keep, or `None` for all."""
    fixed = jax.lax.stop_gradient(x)
    small = orthonormalize(widen(fixed, width)) if isinstance(fixed, TuckerTensor) else None
    array, scale = screened(jnp.asarray(fixed if small is None else small.core))
    spectra, counts, factors = [], [], []
    for mode, n in enumerate(array.shape):
        # Each truncated mode moves to the end, which leaves the next one in front.
        matrix = array.reshape(n, -1)
        (vectors, values), count = choose(mode, matrix)
        u = vectors[:, : width[mode]]
        array = matmul(matrix.T, leading_columns(u, count).conj())
        if small is not None:
            vectors, u = matmul(small.factors[mode], vectors), matmul(small.factors[mode], u)
        spectra.append(Spectrum(vectors, scale * values))
        counts.append(count)
        factors.append(u)
    result = TuckerTensor(times(array.reshape(width), scale), factors)
    return with_derivative_of(functools.partial(rebuild, width), (x, spectra, counts), result), counts


def _anchor(spectrum: Spectrum, width: int) -> Spectrum:
    """Replace the vectors of zero singular values by what is left of the first `width` unit vectors."""
    vectors, values = spectrum
    used = above_rounding(values)
    kept = jnp.where(used[None, :], vectors, 0)
    rest = jnp.eye(len(vectors), width, dtype=vectors.dtype) - matmul(kept, adjoint(kept[:width]))
    spare = jnp.roll(left_singular_of_screened(rest, width)[0], used.sum(), axis=1)
    return Spectrum(kept.at[:, :width].add(jnp.where(used[None, :width], 0, spare)), values)


def rebuild(width: Shape, x: Source, spectra: Sequence[Spectrum], counts: Sequence[Any]) -> TuckerTensor:
    """The HOSVD once more, from the `spectra` that it found. This form is the one to differentiate."""
    factors = []
    x = balanced(x) if isinstance(x, TuckerTensor) else x
    for mode, (spectrum, count) in enumerate(zip(spectra, counts, strict=True)):
        if isinstance(x, TuckerTensor):
            u = dominant(functools.partial(_tucker_gram, mode), x, spectrum, width[mode], count)
            x = x.with_factor(mode, matmul(adjoint(leading_columns(u, count)), x.factors[mode]))
        else:
            u = dominant(matrix_gram, unfold(x, mode), spectrum, width[mode], count)
            x = mode_product(x, adjoint(leading_columns(u, count)), mode)
        factors.append(u)
    return TuckerTensor(multiply_all(x.core, x.factors) if isinstance(x, TuckerTensor) else x, factors)


def _tucker_gram(mode: int, x: TuckerTensor, block: jax.Array) -> jax.Array:
    """X₍ₖ₎X₍ₖ₎ᴴ `block`, without a decomposition of the factors, whose columns may be dependent."""
    small = [matmul(adjoint(block if k == mode else u), u) for k, u in enumerate(x.factors)]
    image = unfold(multiply_all(x.core, small), mode)
    return matmul(x.factors[mode], matmul(unfold(x.core, mode), adjoint(image)))
