"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle): the best fit of a given rank."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker.tensor import checks, slabs
from jaxtucker.tensor.hosvd import hosvd, read
from jaxtucker.tensor.modes import adjoint, magnitude, matmul, safe_norm, squares, unfold
from jaxtucker.tensor.subspaces import leading_vectors
from jaxtucker.tensor.truncation import Source, truncate
from jaxtucker.tensor.tucker import TuckerTensor, contract

# (factors, k) ↦ a matrix with the left singular vectors and values of (A ×_{j≠k} Uⱼᴴ)₍ₖ₎.
Unfolding = Callable[[list[jax.Array], int], jax.Array]


class _Fit(NamedTuple):
    """The factors, and the squared error that the last sweep left and removed."""

    factors: list[jax.Array]
    error: jax.Array
    gain: jax.Array


def hooi(
    tensor: TuckerTensor | ArrayLike,
    rank: checks.RankLike,
    *,
    max_sweeps: int = 100,
    change_tol: float = 1e-5,
) -> TuckerTensor:
    """The best approximation of this rank near `hosvd`'s, and never a worse one. The factors are orthonormal.

    Each sweep gives every mode in turn its best basis, given the others. The input is that of `hosvd`.
    Derivatives are those of the sweeps that were taken.

    Args:
        tensor: What to approximate.
        rank: The shape of the core.
        max_sweeps: The most sweeps.
        change_tol: Stop once a sweep lowers the error by less than this fraction of it.
    """
    source = read(tensor)
    width = checks.check_rank(rank, checks.check_shape(source.shape))
    checks.check_range("max_sweeps", max_sweeps, 0, float("inf"), closed=True)
    checks.check_range("change_tol", change_tol, 0, 1, closed=True)
    if isinstance(source, slabs.Stored):
        return _from_slabs(source, hosvd(tensor, width), max_sweeps, change_tol)
    return _hooi(source, change_tol, width, max_sweeps)


def _sweep(unfolding: Unfolding, fit: _Fit) -> _Fit:
    """One sweep, on a tensor that is scaled so that squares stay in range."""
    factors, gain = list(fit.factors), jnp.zeros_like(fit.gain)
    for mode, old in enumerate(fit.factors):
        matrix = unfolding(factors, mode)
        factors[mode] = leading_vectors(matrix, old.shape[1])
        # Unlike the energies that the two bases hold, those that they miss do not cancel in a close fit.
        before, after = (
            squares(matrix - matmul(u, matmul(adjoint(u), matrix))).sum() for u in (old, factors[mode])
        )
        gain += jax.lax.stop_gradient(before - after)
    return _Fit(factors, fit.error - gain, gain)


def _improving(fit: _Fit, change_tol: Any) -> jax.Array:
    rounding = (10 * jnp.finfo(fit.error.dtype).eps) ** 2
    return fit.gain > jnp.maximum(2 * change_tol * fit.error, rounding)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _hooi(source: Source, change_tol: Any, width: checks.Shape, max_sweeps: int) -> TuckerTensor:
    start = truncate(source, width)
    fixed, near = jax.lax.stop_gradient((source, start))
    miss = (fixed - near).norm() if isinstance(fixed, TuckerTensor) else safe_norm(fixed - near.to_dense())
    norm = magnitude(near.core)
    first = _Fit(list(start.factors), (miss / norm) ** 2, jnp.full_like(norm, jnp.inf))
    tolerance = jax.lax.stop_gradient(jnp.asarray(change_tol, norm.dtype))
    factors = _iterate(max_sweeps, source / norm.astype(source.dtype), first, tolerance)
    return TuckerTensor(contract(source, factors), factors)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _iterate(max_sweeps: int, source: Source, first: _Fit, change_tol: jax.Array) -> list[jax.Array]:
    unfolding = functools.partial(_unfolding, source)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < max_sweeps) & _improving(carry[1], change_tol),
        lambda carry: (carry[0] + 1, _sweep(unfolding, carry[1])),
        (0, first),
    )[1].factors


@_iterate.defjvp
def _iterate_jvp(max_sweeps: int, primals: Any, tangents: Any) -> Any:
    # Reverse mode needs a loop of fixed length. It stores only the factors of each sweep.
    def fixed_length(source: Source, first: _Fit, change_tol: jax.Array) -> list[jax.Array]:
        @jax.checkpoint
        def step(fit: _Fit, _: None) -> tuple[_Fit, None]:
            sweep = functools.partial(_sweep, functools.partial(_unfolding, source))
            return jax.lax.cond(_improving(fit, change_tol), sweep, lambda same: same, fit), None

        return jax.lax.scan(step, first, length=max_sweeps)[0].factors

    return jax.jvp(fixed_length, primals, tangents)


def _unfolding(source: Source, factors: list[jax.Array], mode: int) -> jax.Array:
    return unfold(contract(source, factors, mode), mode)


def _from_slabs(
    stored: slabs.Stored, start: TuckerTensor, max_sweeps: int, change_tol: float
) -> TuckerTensor:
    """The same sweeps, with one pass over the array for each mode."""
    norm = magnitude(start.core)
    unit = norm.astype(start.dtype)

    def unfolding(factors: list[jax.Array], mode: int) -> jax.Array:
        return unfold(stored.projected({k: u for k, u in enumerate(factors) if k != mode}), mode) / unit

    fit = _Fit(list(start.factors), stored.squared_distance(start, unit), jnp.full_like(norm, jnp.inf))
    for _ in range(max_sweeps):
        if not _improving(fit, change_tol):
            break
        fit = _sweep(unfolding, fit)
    return TuckerTensor(stored.projected(dict(enumerate(fit.factors))), fit.factors)
