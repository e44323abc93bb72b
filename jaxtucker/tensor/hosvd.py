"""The sequentially truncated higher-order SVD, P^HO of section 2.2, to a rank or to a tolerance."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._extras import is_a
from jaxtucker._pytree import is_concrete
from jaxtucker.programs.flow import is_plain
from jaxtucker.tensor import checks, dtypes, slabs, unfoldings
from jaxtucker.tensor.modes import adjoint, matmul, mode_product, multiply_some, unfold
from jaxtucker.tensor.subspaces import Spectrum
from jaxtucker.tensor.truncation import LEAST_RTOL, ErrorBudget, Source, polished, truncate, truncate_within
from jaxtucker.tensor.tucker import TuckerTensor, balanced, check_single, leading_block

# Decomposing an unfolding whose shorter side is at most this long costs little more than reading it.
_SHORT = 64


def hosvd(
    tensor: TuckerTensor | ArrayLike, rank: checks.RankLike | None = None, *, rtol: float | None = None
) -> TuckerTensor:
    """Truncate a dense array or a Tucker tensor, mode by mode. The factors are orthonormal.

    The error is at most √d times that of the best approximation of the same rank. The modes are taken from
    the first, but long modes of an array last, when it has shrunk. A mode that is left uncompressed has the
    identity as its factor. A Tucker tensor is never formed. A large `np.memmap`, or an array of dask, HDF5
    or Zarr, is read in slabs.

    >>> hosvd(jnp.ones((4, 3, 2), "float32"), rtol=1e-3)
    TuckerTensor(shape=(4, 3, 2), rank=(1, 1, 1), dtype=float32)

    Args:
        tensor: What to truncate.
        rank: The shape of the core. With `rtol` it is a cap, which may leave the error above `rtol`, and
            `None` in a mode is no cap.
        rtol: The largest relative error, in the Frobenius norm. The core is as small as that allows.
            Under `jit` and `vmap` it is padded with zeros to `rank`, or to the input's own size. 0 means
            down to rounding. Another value that the precision cannot give is refused.
    """
    if rtol is not None:
        return _within(_read(tensor), rank, rtol)
    if rank is None:
        raise TypeError("give a rank, an rtol, or both")
    source, width, bases = prepared(tensor, rank)
    return expanded(to_rank(source, width), bases)


def rounded(x: TuckerTensor, rtol: float | None, rank: checks.RankLike | None) -> TuckerTensor:
    """`TuckerTensor.round`."""
    if rank is not None:
        rank = [r or own for r, own in zip(checks.parse_rank(rank, x.shape), x.rank, strict=True)]
    if rank is None or rtol is not None:
        return hosvd(x, rank, rtol=rtol)
    return hosvd(x, checks.cap_rank(rank, x.shape if _is_padded(x) else x.rank, x.shape))


def _is_padded(tree: Any) -> bool:
    """Whether the call is under `jit` or `vmap`. Only there is a result padded, to give it a fixed shape."""
    return not is_concrete(jax.lax.stop_gradient(tree))


def _read(tensor: Any) -> Source | slabs.Stored:
    """What is to be compressed, checked."""
    if (is_a(tensor, "xarray", "DataArray") or is_a(tensor, "xarray", "Variable")) and tensor.chunks:
        tensor = tensor.data
    if slabs.is_stored(tensor):
        return slabs.Stored(tensor)
    source = (
        check_single(tensor) if isinstance(tensor, TuckerTensor) else dtypes.as_number(tensor, "the array")
    )
    checks.check_shape(source.shape)
    dtypes.check_finite(source, "the tensor (for data with gaps, see spectral_start)")
    return source


def prepared(tensor: Any, rank: checks.RankLike) -> tuple[Source, checks.Shape, slabs.Bases]:
    """The tensor in memory, the shape of the result's core, and the bases that shrank an array on disk."""
    source = _read(tensor)
    shape, given = source.shape, checks.parse_rank(rank, source.shape)
    checks.check_rank(given, shape)
    width = tuple(r or n for r, n in zip(given, shape, strict=True))
    checks.check_size(shape, width, f"rank {width} (a mode of rank None keeps its whole length)")
    if not isinstance(source, slabs.Stored):
        return source, width, {}
    # The bases have spare columns, so that the choice among them is made in memory.
    kept = checks.with_spare_columns(
        [n if n > slabs.LONGEST else r for r, n in zip(width, shape, strict=True)], shape
    )
    modes = [k for k, n in enumerate(shape) if kept[k] < n] or [
        k for k, n in enumerate(shape) if width[k] < n
    ]
    array, bases = source.reduced(modes, lambda mode, spectrum: spectrum.vectors[:, : kept[mode]])
    return array, width, bases


def expanded(x: TuckerTensor, bases: slabs.Bases) -> TuckerTensor:
    """A tensor that is given in these `bases`, in the original ones."""
    return x.replace(factors=tuple(matmul(bases[k], u) if k in bases else u for k, u in enumerate(x.factors)))


@functools.partial(jax.jit, static_argnums=1)
def to_rank(source: Source, width: checks.Shape) -> TuckerTensor:
    """The HOSVD with a core of shape `width`."""
    whole = [k for k, n in enumerate(source.shape) if width[k] == n]
    if isinstance(source, TuckerTensor):
        lossless = tuple(min(r, source.rank[k]) if k in whole else r for k, r in enumerate(width))
        return unrotated(truncate(balanced(source), lossless), whole)
    array, bases = source, {k: jnp.eye(width[k], dtype=source.dtype) for k in whole}
    for mode in _cheapest_first(source.shape):
        if mode not in whole:
            bases[mode] = unfoldings.leading_basis(array, mode, width[mode])
            array = _project(array, bases[mode], mode)
    return TuckerTensor(array, [bases[k] for k in range(len(width))])


def _cheapest_first(shape: checks.Shape) -> list[int]:
    """The modes by the cost of their unfoldings' SVDs, which grows with the shorter side."""
    costs = [max(min(n, math.prod(shape) // n), _SHORT) for n in shape]
    # Starting from an end spares a transposed copy of the whole array.
    return sorted(range(len(shape))[:: 1 if costs[0] == min(costs) else -1], key=costs.__getitem__)


def unrotated(x: TuckerTensor, modes: Iterable[int]) -> TuckerTensor:
    """The same tensor with the identity as its factor in these modes."""
    moved = {k: x.factors[k] for k in modes}
    factors = [jnp.eye(len(u), dtype=x.dtype) if k in moved else u for k, u in enumerate(x.factors)]
    return TuckerTensor(multiply_some(x.core, moved), factors)


def _within(source: Source | slabs.Stored, cap: checks.RankLike | None, rtol: Any) -> TuckerTensor:
    """The HOSVD to a tolerance."""
    _check_rtol(rtol, source.dtype)
    shape, is_tucker = source.shape, isinstance(source, TuckerTensor)
    own = source.rank if isinstance(source, TuckerTensor) else shape
    is_padded = not isinstance(source, slabs.Stored) and _is_padded((source, jnp.asarray(rtol)))
    width = checks.cap_rank(cap, shape if is_padded and cap is not None else own, shape)
    if isinstance(source, slabs.Stored) or (not is_tucker and is_plain((source, rtol))):
        x = _shrinking(source, width, rtol)
    else:
        checks.check_size(shape, width, f"a result that is padded to rank {width}")
        x, found = _padded_within(source, width, rtol)
        if is_padded:
            return x
        x = leading_block(x, np.asarray(found).tolist())
    # A later mode's cut can leave an earlier one above the product of the others. It loses nothing here.
    x = x if (possible := checks.possible_rank(x.rank)) == x.rank else truncate(x, possible)
    return unrotated(x, [k for k, n in enumerate(shape) if x.rank[k] == n])


def _check_rtol(rtol: Any, dtype: np.dtype) -> None:
    checks.check_range("rtol", rtol, 0, 1, closed=True)
    if is_concrete(rtol) and 0 < rtol < (least := LEAST_RTOL * jnp.finfo(dtype).eps):
        raise ValueError(
            f"rtol={rtol:g} is below {least:.2g}, the rounding error of {dtype}. Pass rtol=0 to go down to "
            "rounding. For more digits than float32 has, use float64 and set jax_enable_x64"
        )


@functools.partial(jax.jit, static_argnums=1)
def _padded_within(source: Source, width: checks.Shape, rtol: Any) -> tuple[TuckerTensor, jax.Array]:
    if isinstance(source, TuckerTensor):
        return truncate_within(balanced(source), width, rtol)
    order = _cheapest_first(source.shape)
    x, found = truncate_within(source.transpose(order), tuple(width[k] for k in order), rtol)
    return x.transpose(np.argsort(order)), found[np.argsort(order)]


def _shrinking(source: Any, width: checks.Shape, rtol: Any) -> TuckerTensor:
    """Truncate an array mode by mode. The ranks are read on the host, so nothing is padded."""
    budget, bases = ErrorBudget.of(rtol, source.dtype, len(width)), slabs.Bases()

    def cut(mode: int, spectrum: Spectrum) -> jax.Array:
        nonlocal budget
        count, budget = _spend(budget, spectrum.values, width[mode])
        return polished(spectrum.vectors[:, : int(count)])

    if isinstance(source, slabs.Stored):
        source, bases = source.reduced(range(len(width)), cut)
    for mode in _cheapest_first(source.shape):
        if mode not in bases:
            bases[mode] = cut(mode, _enough_spectrum(source, mode, width[mode], budget))
            source = _project(source, bases[mode], mode)
    return TuckerTensor(source, [bases[k] for k in range(len(width))])


def _enough_spectrum(array: jax.Array, mode: int, most: int, budget: ErrorBudget) -> Spectrum:
    """As much of an unfolding's spectrum as the budget needs. Of a large one, a part is tried first."""
    sides, width = (array.shape[mode], array.size // array.shape[mode]), 16
    while unfoldings.is_quicker(sides, width):
        spectrum = unfoldings.partial_spectrum(unfold(array, mode), width)
        if _spend(budget, spectrum.values, most)[0] <= width:
            return spectrum
        width *= 4
    return unfoldings.spectrum(array, mode)


_spend = jax.jit(ErrorBudget.spend)


@functools.partial(jax.jit, static_argnums=2)
def _project(array: jax.Array, basis: jax.Array, mode: int) -> jax.Array:
    return mode_product(array, adjoint(basis), mode)
