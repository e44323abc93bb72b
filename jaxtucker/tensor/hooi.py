"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle): the best fit of a given rank."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker.tensor import checks
from jaxtucker.tensor.hosvd import expanded, prepared, to_rank, unrotated
from jaxtucker.tensor.modes import (
    adjoint,
    magnitude,
    matmul,
    multiply_some,
    squares,
    times,
    unfold,
)
from jaxtucker.tensor.slabs import Bases
from jaxtucker.tensor.truncation import Source, truncate
from jaxtucker.tensor.tucker import TuckerTensor, balanced
from jaxtucker.tensor.unfoldings import leading_basis


class _Fit(NamedTuple):
    """The bases of the compressed modes, and the squared error that the last sweep left and removed."""

    bases: Bases
    error: jax.Array
    gain: jax.Array
    # Errors are measured in this unit, so that their squares stay in range.
    unit: jax.Array


def hooi(
    tensor: TuckerTensor | ArrayLike,
    rank: checks.RankLike,
    *,
    max_sweeps: int = 100,
    change_tol: float = 1e-5,
) -> TuckerTensor:
    """The best approximation of this rank near `hosvd`'s, and never a worse one. The factors are orthonormal.

    Each sweep gives every mode in turn its best basis, given the others. The input is that of `hosvd`.
    An array on disk is read no more often than for `hosvd`, since the sweeps choose within the wider bases
    that those passes find. Derivatives are those of the sweeps that were taken.

    Args:
        tensor: What to approximate.
        rank: The shape of the core.
        max_sweeps: The most sweeps.
        change_tol: Stop once a sweep lowers the error by less than this fraction of it.
    """
    checks.check_range("max_sweeps", max_sweeps, 0, float("inf"), closed=True)
    checks.check_range("change_tol", change_tol, 0, 1, closed=True)
    source, width, bases = prepared(tensor, rank)
    return expanded(_hooi(source, change_tol, width, max_sweeps), bases)


def _contracted(source: jax.Array, bases: Bases) -> jax.Array:
    """The array A ×ₖ Uₖᴴ, over the modes in `bases`."""
    return multiply_some(source, {k: adjoint(u) for k, u in bases.items()})


def _sweep(source: jax.Array, fit: _Fit) -> _Fit:
    """Give each compressed mode in turn its best basis."""
    bases, gain = dict(fit.bases), jnp.zeros_like(fit.gain)
    for mode, old in sorted(fit.bases.items()):
        matrix = unfold(_contracted(source, {k: u for k, u in bases.items() if k != mode}), mode)
        matrix = times(matrix, 1 / fit.unit)
        bases[mode] = leading_basis(matrix, 0, old.shape[1])
        # Unlike the energies that the two bases hold, those that they miss do not cancel in a close fit.
        before, after = (
            squares(matrix - matmul(u, matmul(adjoint(u), matrix))).sum() for u in (old, bases[mode])
        )
        gain += jax.lax.stop_gradient(before - after)
    return _Fit(bases, fit.error - gain, gain, fit.unit)


def _improving(fit: _Fit, change_tol: Any) -> jax.Array:
    rounding = (10 * jnp.finfo(fit.error.dtype).eps) ** 2
    return fit.gain > jnp.maximum(2 * change_tol * fit.error, rounding)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _hooi(source: Source, change_tol: Any, width: checks.Shape, max_sweeps: int) -> TuckerTensor:
    if isinstance(source, TuckerTensor):
        # In orthonormal factors the problem is that of the core, which is far smaller if a mode is long.
        whole = [k for k, n in enumerate(source.shape) if width[k] == n]
        sizes = enumerate(zip(source.rank, width, source.shape, strict=True))
        wide = truncate(
            balanced(source), tuple(min(r if k in whole else max(r, w), n) for k, (r, w, n) in sizes)
        )
        small = _hooi(wide.core, change_tol, tuple(map(min, width, wide.rank)), max_sweeps)
        return unrotated(expanded(small, dict(enumerate(wide.factors))), whole)
    start = to_rank(source, width)
    fixed, near = jax.lax.stop_gradient((source, start))
    norm = magnitude(near.core)
    error = squares(times(fixed - near.to_dense(), 1 / norm)).sum()
    bases = {k: u for k, u in enumerate(start.factors) if u.shape[1] < len(u)}
    first = _Fit(bases, error, jnp.full_like(norm, jnp.inf), norm)
    tolerance = jax.lax.stop_gradient(jnp.asarray(change_tol, norm.dtype))
    bases = _iterate(max_sweeps, source, first, tolerance)
    return TuckerTensor(_contracted(source, bases), [bases.get(k, u) for k, u in enumerate(start.factors)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _iterate(max_sweeps: int, source: jax.Array, first: _Fit, change_tol: jax.Array) -> Bases:
    return jax.lax.while_loop(
        lambda carry: (carry[0] < max_sweeps) & _improving(carry[1], change_tol),
        lambda carry: (carry[0] + 1, _sweep(source, carry[1])),
        (0, first),
    )[1].bases


@_iterate.defjvp
def _iterate_jvp(max_sweeps: int, primals: Any, tangents: Any) -> Any:
    # Reverse mode needs a loop of fixed length. It stores only the factors of each sweep.
    def fixed_length(source: jax.Array, first: _Fit, change_tol: jax.Array) -> Bases:
        @jax.checkpoint
        def step(fit: _Fit, _: None) -> tuple[_Fit, None]:
            sweep = functools.partial(_sweep, source)
            return jax.lax.cond(_improving(fit, change_tol), sweep, lambda same: same, fit), None

        return jax.lax.scan(step, first, length=max_sweeps)[0].bases

    return jax.jvp(fixed_length, primals, tangents)
