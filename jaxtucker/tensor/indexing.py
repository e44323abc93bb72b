"""Slices, sums and transposes, as NumPy has them. Each acts on the factors, so no rank grows."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import matmul, multiply_some
from jaxtucker.tensor.reading import as_int32
from jaxtucker.tensor.tucker import TuckerTensor, check_single, in_range

Modes = int | Sequence[int] | None


def index(x: TuckerTensor, key: Any) -> TuckerTensor | jax.Array:
    """`x[key]`."""
    given = key if isinstance(key, tuple) else (key,)
    given = tuple(jnp.asarray(i) if isinstance(i, list) and not is_concrete(i) else i for i in given)
    # A mode that is indexed by an integer is multiplied into the core.
    x = in_range(check_single(x)) if any(map(_is_integer, given)) else check_single(x)
    core, unused = x.core, iter(enumerate(x.factors))
    factors: list[jax.Array] = []
    for item in _expanded(given, x.ndim):
        if item is None:
            core, rows = jnp.expand_dims(core, len(factors)), jnp.ones((1, 1), x.dtype)
        else:
            mode, u = next(unused)
            rows = u[_plain(item)] if isinstance(item, slice) else _rows(u, item, mode)
        factors.append(rows)

    # NumPy puts an array's axis first if a slice stands between it and an integer.
    picks = [
        i for i, item in enumerate(given) if not (item is None or item is ... or isinstance(item, slice))
    ]
    arrays = [k for k, item in enumerate(_expanded(given, x.ndim)) if np.ndim(item) == 1]
    if len(arrays) > 1:
        raise IndexError(
            "a Tucker tensor takes one index array at a time: write x[rows][:, columns] for a block, "
            "or x.entries(indices) for single entries"
        )
    if arrays and picks[-1] - picks[0] >= len(picks):
        core = jnp.moveaxis(core, arrays[0], 0)
        factors.insert(0, factors.pop(arrays[0]))
    return _contracted(core, factors)


def _is_integer(item: Any) -> bool:
    return not (item is None or item is ... or isinstance(item, slice) or np.ndim(item))


def _plain(part: slice) -> slice:
    """The slice in Python's integers, since a narrow type would overflow in JAX's arithmetic on it."""
    return slice(
        *(None if end is None else operator.index(end) for end in (part.start, part.stop, part.step))
    )


def _expanded(items: tuple[Any, ...], order: int) -> list[Any]:
    """One item for each mode, and any `None`."""
    dots = [i for i, item in enumerate(items) if item is ...]
    count = sum(item is not None and item is not ... for item in items)
    if len(dots) > 1:
        raise IndexError("an index can have only one ellipsis")
    if count > order:
        raise IndexError(f"{count} indices are too many for a tensor of order {order}")
    place = dots[0] if dots else len(items)
    return [*items[:place], *[slice(None)] * (order - count), *items[place + 1 :]]


def _rows(factor: jax.Array, item: Any, mode: int) -> jax.Array:
    """One row or several. A traced index that is out of range gives NaN."""
    n, rows = len(factor), np.asarray(item) if is_concrete(item) else jnp.asarray(item)
    if rows.dtype == bool and rows.shape == (n,) and is_concrete(rows):
        rows = np.flatnonzero(rows)
    if rows.dtype.kind not in "iu" or rows.ndim > 1:
        raise IndexError(
            f"mode {mode} takes an integer, a slice, a list of integers or a mask of length {n} that is not "
            f"traced, not {rows.dtype}{list(rows.shape)}"
        )
    if is_concrete(rows) and rows.size and not -n <= int(rows.min()) <= int(rows.max()) < n:
        raise IndexError(f"index {item} is out of range in mode {mode}, which has {n} slices")
    checks.check_size((max(rows.size, 1), 1), (factor.shape[1], 1), "this selection")
    return jnp.take(factor, as_int32(rows), axis=0, mode="fill", fill_value=np.nan)


def _contracted(core: jax.Array, factors: Sequence[jax.Array]) -> TuckerTensor | jax.Array:
    """The tensor without the modes whose factor is a vector. Of order 0 or 1, it is an array."""
    rows = {mode: u[None, :] for mode, u in enumerate(factors) if u.ndim == 1}
    core = multiply_some(core, rows).squeeze(tuple(rows))
    kept = [u for u in factors if u.ndim == 2]
    if len(kept) < 2:
        return matmul(kept[0], core) if kept else core
    if not all(map(len, kept)):
        raise IndexError(f"a Tucker tensor cannot be empty, but this has shape {tuple(map(len, kept))}")
    return TuckerTensor(core, kept)


def total(x: TuckerTensor, modes: Modes, keepdims: bool, mean: bool) -> TuckerTensor | jax.Array:
    """The sum or the mean over `modes`."""
    chosen, reduce = _check_modes(modes, check_single(x).ndim), jnp.mean if mean else jnp.sum
    x = in_range(x)
    factors = [reduce(u, axis=0, keepdims=keepdims) if k in chosen else u for k, u in enumerate(x.factors)]
    return _contracted(x.core, factors)


def transpose(x: TuckerTensor, modes: Modes) -> TuckerTensor:
    """The modes in a new order, by default reversed."""
    order = _check_modes(modes, check_single(x).ndim)[:: -1 if modes is None else 1]
    if len(order) != x.ndim:
        raise ValueError(f"transpose needs each of the {x.ndim} modes once, not {modes}")
    return TuckerTensor(x.core.transpose(order), [x.factors[k] for k in order])


def _check_modes(modes: Any, order: int) -> list[int]:
    given = range(order) if modes is None else modes if np.ndim(modes) else [modes]
    checked = [checks.check_mode(mode, order) for mode in given]
    if len(set(checked)) < len(checked):
        raise ValueError(f"a mode is repeated in {modes}")
    return checked
