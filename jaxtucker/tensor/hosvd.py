"""The sequentially truncated higher-order SVD, P^HO of section 2.2, to a rank or to a tolerance."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import is_concrete
from jaxtucker.programs.flow import is_plain
from jaxtucker.tensor import checks, slabs
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import adjoint, mode_product, unfold
from jaxtucker.tensor.subspaces import Spectrum
from jaxtucker.tensor.truncation import ErrorBudget, truncate, truncate_within
from jaxtucker.tensor.tucker import TuckerTensor, check_single, leading_block


def hosvd(
    tensor: TuckerTensor | ArrayLike, rank: checks.RankLike | None = None, *, rtol: float | None = None
) -> TuckerTensor:
    """Truncate a dense array or a Tucker tensor, mode by mode from the first. The factors are orthonormal.

    The error is at most √d times that of the best approximation of the same rank. A Tucker tensor is
    never formed. A large `np.memmap`, or an array of dask, HDF5 or Zarr, is read in slabs.

    >>> hosvd(jnp.ones((4, 3, 2), "float32"), rtol=1e-3)
    TuckerTensor(shape=(4, 3, 2), rank=(1, 1, 1), dtype=float32)

    Args:
        tensor: What to truncate.
        rank: The shape of the core. With `rtol` it is a cap, which may leave the error above `rtol`.
        rtol: The largest relative error, in the Frobenius norm. The core is as small as that allows.
            Under `jit` and `vmap` it is padded with zeros to `rank`, or to the input's own size.
    """
    if rank is None and rtol is None:
        raise TypeError("give a rank, an rtol, or both")
    source = read(tensor)
    shape = checks.check_shape(source.shape)
    if rank is not None and rtol is None:
        width = checks.check_rank(rank, shape)
    else:
        width = checks.cap_rank(
            rank, source.rank if rank is None and isinstance(source, TuckerTensor) else shape, shape
        )
        _check_rtol(rtol, source.dtype)
    if isinstance(source, slabs.Stored):
        return _from_slabs(source, width, rtol)
    if rtol is None:
        return truncate(source, width)
    if not isinstance(source, TuckerTensor) and is_plain((source, rtol)):
        return _shrinking(source, {}, width, ErrorBudget.of(rtol, source.dtype, len(shape)))
    x, found = truncate_within(source, width, rtol)
    return _without_excess(leading_block(x, np.asarray(found).tolist())) if is_concrete(found) else x


def rounded(x: TuckerTensor, rtol: float | None, rank: checks.RankLike | None) -> TuckerTensor:
    """`TuckerTensor.round`."""
    if rank is None or rtol is not None:
        return hosvd(x, rank, rtol=rtol)
    # Only a traced result is padded, so that a loop's carry keeps its shape.
    return hosvd(
        x, checks.cap_rank(rank, x.rank if is_concrete(jax.lax.stop_gradient(x)) else x.shape, x.shape)
    )


def read(tensor: Any) -> TuckerTensor | jax.Array | slabs.Stored:
    """What is to be compressed, checked."""
    if slabs.is_stored(tensor):
        return slabs.Stored(tensor)
    source = (
        check_single(tensor) if isinstance(tensor, TuckerTensor) else checks.as_number(tensor, "the array")
    )
    checks.check_finite(source, "the tensor (for data with gaps, see spectral_start)")
    return source


def _check_rtol(rtol: Any, dtype: np.dtype) -> None:
    checks.check_range("rtol", rtol, 0, 1, closed=True)
    if is_concrete(rtol) and 0 < rtol < 4 * jnp.finfo(dtype).eps:
        warnings.warn(
            f"rtol={rtol:g} is below the rounding error of {dtype}, and cannot be met; for more digits use "
            "float64, which needs jax_enable_x64",
            stacklevel=3,
        )


def _from_slabs(stored: slabs.Stored, width: checks.Shape, rtol: float | None) -> TuckerTensor:
    """Find bases with one pass each, until the array that they leave fits in memory."""
    bases: dict[int, jax.Array] = {}
    budget = None if rtol is None else ErrorBudget.of(rtol, stored.dtype, len(width))
    for mode in stored.modes_to_read():
        if stored.fits(bases):
            break
        bases[mode], budget = _cut(stored.spectrum(mode), width[mode], budget)
    return _shrinking(stored.projected(bases), bases, width, budget)


def _shrinking(
    array: jax.Array, done: dict[int, jax.Array], width: checks.Shape, budget: ErrorBudget | None
) -> TuckerTensor:
    """Truncate the modes that have no basis yet. The ranks are read on the host, so nothing is padded."""
    bases = dict(done)
    for mode in range(array.ndim):
        if mode not in done:
            bases[mode], budget = _cut(
                _spectrum(array, mode, 1 if budget else width[mode]), width[mode], budget
            )
            array = _project(array, bases[mode], mode)
    return _without_excess(TuckerTensor(array, [bases[k] for k in range(array.ndim)]))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _spectrum(array: jax.Array, mode: int, count: int) -> Spectrum:
    return Spectrum(*left_singular(unfold(array, mode), count))


@functools.partial(jax.jit, static_argnums=2)
def _project(array: jax.Array, basis: jax.Array, mode: int) -> jax.Array:
    return mode_product(array, adjoint(basis), mode)


def _cut(spectrum: Spectrum, most: int, budget: ErrorBudget | None) -> tuple[jax.Array, ErrorBudget | None]:
    if budget is not None:
        count, budget = jax.jit(ErrorBudget.spend)(budget, spectrum.values, most)
        most = int(count)
    return spectrum.vectors[:, :most], budget


def _without_excess(x: TuckerTensor) -> TuckerTensor:
    """A later mode's cut can leave an earlier one above the product of the others. It loses nothing here."""
    possible = checks.possible_rank(x.rank)
    return x if possible == x.rank else truncate(x, possible)
