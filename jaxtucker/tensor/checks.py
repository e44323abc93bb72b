"""Validation of shapes, ranks and indices, and the limits on sizes. It runs on the host."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtucker._process import warn_user
from jaxtucker._pytree import is_concrete

Shape = tuple[int, ...]
RankLike = int | Sequence[int | None] | np.ndarray | jax.Array

MAX_ORDER = 12
MAX_CORE_SIZE = 2**28
MAX_DENSE_SIZE = 2**31 - 1
MAX_FACTOR_SIZE = 2**30
MAX_EMPTY_SLICES = 2**24
_RENUMBER = "If its indices are ids or timestamps, renumber them with np.unique(column, return_inverse=True)"


def _integer(value: Any, what: str) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        return operator.index(value)
    except TypeError:
        if not is_concrete(value):
            raise TypeError(f"{what} fixes array shapes, so it cannot be a traced value") from None
        raise TypeError(f"{what} must be made of integers, but holds {value!r}") from None


def check_shape(shape: Sequence[int]) -> Shape:
    """Return `shape` as a tuple of positive integers, of an order that is supported."""
    if np.ndim(shape) != 1:
        raise TypeError(f"shape must be a sequence of integers, not {shape!r}")
    shape = tuple(_integer(n, "shape") for n in shape)
    if not 2 <= len(shape) <= MAX_ORDER:
        raise ValueError(f"the order must be from 2 to {MAX_ORDER}, but shape {shape} has order {len(shape)}")
    for mode, n in enumerate(shape):
        if not 1 <= n < 2**31:
            raise ValueError(f"each dimension must be from 1 to 2**31 - 1, but mode {mode} has {n}")
    return shape


def check_mode(mode: int, order: int) -> int:
    """Return `mode` counted from 0. Negative modes count from the end, as axes do."""
    mode = _integer(mode, "mode")
    if not -order <= mode < order:
        raise ValueError(f"mode {mode} does not exist in a tensor of order {order}")
    return mode % order


def others(values: Sequence[int], mode: int) -> int:
    """The product of all values but one: the paper's r₋ₖ or n₋ₖ."""
    return math.prod(v for k, v in enumerate(values) if k != mode)


def possible_rank(rank: Sequence[int]) -> Shape:
    """The largest rank up to `rank` that a tensor can have. At most one mode is ever too large."""
    return tuple(min(r, others(rank, k)) for k, r in enumerate(rank))


def dimension(shape: Sequence[int], rank: Sequence[int]) -> int:
    """The number of free parameters of a tensor with this Tucker rank."""
    return math.prod(rank) + sum(r * (n - r) for n, r in zip(shape, rank, strict=True))


def warn_too_few(count: int, shape: Shape, rank: Shape) -> None:
    """Warn if `count` entries cannot determine a tensor of this rank."""
    if count < (free := dimension(shape, rank)):
        warn_user(
            f"rank {rank} has {free:,} free parameters, but only {count:,} entries are observed, so they do "
            "not determine the gaps; lower the rank or add a penalty"
        )


def parse_rank(rank: RankLike, shape: Shape, name: str = "rank") -> list[int | None]:
    """One positive integer or `None` for each mode."""
    given = [rank] * len(shape) if np.ndim(rank) == 0 else list(rank)  # type: ignore[arg-type]
    if len(given) != len(shape):
        raise ValueError(f"{name} has {len(given)} modes, but shape {shape} has {len(shape)}")
    parsed = [None if r is None else _integer(r, name) for r in given]
    for mode, r in enumerate(parsed):
        if r is not None and r < 1:
            raise ValueError(f"{name} must be at least 1, but is {r} in mode {mode}")
    return parsed


def check_rank(rank: RankLike, shape: Shape, name: str = "rank") -> Shape:
    """Return one rank for each mode. `None` in a mode leaves that mode uncompressed."""
    parsed = parse_rank(rank, shape, name)
    full = [n if r is None else r for r, n in zip(parsed, shape, strict=True)]
    result = tuple(min(n, others(full, k)) if parsed[k] is None else n for k, n in enumerate(full))
    for mode, (r, n) in enumerate(zip(result, shape, strict=True)):
        if r > n:
            raise ValueError(f"{name} {result} is above the dimension in mode {mode}: {r} > {n}")
    for mode, r in enumerate(result):
        if r > others(result, mode):
            raise ValueError(
                f"no tensor has {name} {result}: mode {mode} is above the product of the other "
                f"ranks, {r} > {others(result, mode)}"
            )
    check_size(shape, result, f"{name} {result}")
    return result


def cap_rank(cap: RankLike | None, most: Shape, shape: Shape, name: str = "rank") -> Shape:
    """The largest rank that a tensor of this shape can have, within `most` and within a user's `cap`."""
    caps = [None] * len(shape) if cap is None else parse_rank(cap, shape, name)
    return possible_rank([min(c or n, m, n) for c, m, n in zip(caps, most, shape, strict=True)])


def check_range(name: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    """Refuse a parameter outside (low, high), or outside [low, high] if `closed`."""
    if (
        value is not None
        and is_concrete(value)
        and not (low <= value <= high if closed else low < value < high)
    ):
        interval = f"[{low}, {high}]" if closed else f"({low}, {high})"
        raise ValueError(f"{name} must be in {interval}, not {value}")


def check_filled(shape: Shape, count: int) -> None:
    """Refuse a mode whose empty slices would exhaust memory."""
    for mode, n in enumerate(shape):
        if n - count > MAX_EMPTY_SLICES:
            raise ValueError(
                f"mode {mode} has {n:,} slices for {count:,} entries; the limit is {MAX_EMPTY_SLICES:,} more "
                f"slices than entries. {_RENUMBER}, or pass them to complete as labels in a long DataFrame"
            )


def check_size(shape: Sequence[int], rank: Sequence[int], what: str) -> None:
    """Refuse a Tucker tensor that is past a limit. An operation whose result can grow calls this first."""
    check_core_size(rank, what)
    check_factor_sizes(shape, rank, what)


def check_factor_sizes(shape: Sequence[int], rank: Sequence[int], what: str) -> None:
    """Refuse a shape, or a factor, that is past its limit."""
    for mode, (n, r) in enumerate(zip(check_shape(shape), rank, strict=True)):
        if n * r > MAX_FACTOR_SIZE:
            raise ValueError(
                f"in {what}, mode {mode} needs a factor of {n:,} × {r} entries; the limit is "
                f"{MAX_FACTOR_SIZE:,}. {_RENUMBER}"
            )


def check_step_size(shape: Shape, bound: Shape, name: str) -> None:
    """Refuse a bound under which a solver's step, which has twice that rank, is past a limit."""
    check_size(shape, [2 * r for r in bound], f"a step under {name} {bound}")


def with_spare_columns(rank: Sequence[int], most: Sequence[int]) -> Shape:
    """`rank` with up to 10 more columns in each mode, within `most`.

    At a high order there are fewer, so that the core stays small or within 8 times its own size.
    """
    largest = min(max(2**20, 8 * math.prod(rank)), MAX_CORE_SIZE)
    widths = ([min(r + spare, n) for r, n in zip(rank, most, strict=True)] for spare in range(10, 0, -1))
    return tuple(next((width for width in widths if math.prod(width) <= largest), rank))


def check_core_size(core_shape: Sequence[int], what: str) -> None:
    """Refuse a core that would exhaust memory."""
    if (size := math.prod(core_shape)) > MAX_CORE_SIZE:
        raise ValueError(f"{what} needs a core of {size:,} entries; the limit is {MAX_CORE_SIZE:,}")


def check_dense_size(shape: Shape, advice: str = "Read the entries that you need by their indices") -> None:
    """Refuse a dense array that would exhaust memory."""
    if (size := math.prod(shape)) > MAX_DENSE_SIZE:
        raise ValueError(
            f"a dense array of shape {shape} has {size:,} entries; the limit is {MAX_DENSE_SIZE:,}. {advice}"
        )


def check_indices(indices: Any, shape: Shape, copy: bool = False) -> np.ndarray:
    """Return `indices` as an int32 array of shape (m, d), all within `shape`."""
    indices = np.asarray(indices)
    # A table of pandas' nullable integers comes as objects.
    indices = np.array(indices.tolist()) if indices.dtype == object else indices
    if indices.ndim != 2 or indices.shape[1] != len(shape):
        raise ValueError(
            f"indices must have shape (m, {len(shape)}), one row for each entry, not {indices.shape}"
        )
    if indices.dtype.kind not in "iuf":
        raise TypeError(f"indices must be integers, not {indices.dtype}")

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row, mode = np.argwhere(bad)[0]
            raise ValueError(
                f"index {indices[row, mode]} in mode {mode} (row {row} of indices) is {cause}; "
                f"indices count from 0, and the shape is {shape}"
            )

    if indices.dtype.kind == "f":
        refuse(indices != np.floor(indices), "fractional, not an integer")
    refuse(indices < 0, "negative")
    refuse(indices >= np.array(shape), "out of range")
    return indices.astype(np.int32, copy=copy)


def warn_emulated(dtype: Any) -> None:
    """Warn of a solve in double precision on a TPU, which has none."""
    if jax.default_backend() == "tpu" and np.finfo(dtype).bits == 64:
        warn_user(
            f"a TPU has no {np.dtype(dtype)}: it is emulated, slowly and with fewer digits, and the "
            "decompositions may not compile; convert the data and the start to single precision"
        )
