"""Cleaning of a list of entries on the host: values and repeated coordinates."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np

from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.dtypes import joined, narrowed, number_dtype

Merge = Literal["error", "sum", "mean", "first", "last"]


def check_values(values: Any, count: int, name: str, indices: Any = None, dtype: Any = None) -> np.ndarray:
    """Return `count` finite numbers in the precision that they are computed in."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; leave them out")
    given = np.asarray(values)
    if given.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one for each entry, not {given.shape}")
    natural = number_dtype(given.dtype, name)
    cast = narrowed(given, joined(dtype or natural, natural), f"the {name}")
    if not (finite := np.isfinite(cast)).all():
        row = int(np.argmin(finite))
        where = f"entry {row}" if indices is None else f"index {tuple(np.asarray(indices)[row].tolist())}"
        kind = "NaN" if np.isnan(cast[row]) else "infinite"
        raise ValueError(f"{name} must be finite, but the one at {where} is {kind}")
    return cast


def group_rows(indices: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """For equal rows: the first row of each group, and each row's group."""
    keys = row_keys(indices, shape, range(len(shape)))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group


def first_repeat(indices: np.ndarray, shape: Shape) -> tuple[int, int] | None:
    """The first row that equals an earlier one, as (earlier, row)."""
    first, group = group_rows(indices, shape)
    rows = np.flatnonzero(first[group] != np.arange(len(indices)))
    return (int(first[group[rows[0]]]), int(rows[0])) if rows.size else None


def count_distinct(indices: np.ndarray, shape: Shape, modes: Sequence[int]) -> int:
    """The number of rows that differ in `modes`."""
    keys = row_keys(indices, shape, modes)
    keys.sort()
    return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))


def sorting(indices: np.ndarray, shape: Shape, modes: Sequence[int]) -> np.ndarray | None:
    """The permutation that sorts the rows by `modes`, or `None` if they are sorted."""
    keys = row_keys(indices, shape, modes)
    return None if (keys[1:] >= keys[:-1]).all() else np.argsort(keys).astype(np.uint32)


def row_keys(indices: np.ndarray, shape: Shape, modes: Sequence[int]) -> np.ndarray:
    """One integer for each row, in the order of the rows when sorted by `modes`."""
    keys, size = np.zeros(len(indices), np.int64), 1
    for column, n in ((indices[:, k], shape[k]) for k in modes):
        if size * n >= 2**63:
            keys, size = np.unique(keys, return_inverse=True)[1], len(keys)
        keys *= n
        keys += column
        size *= n
    return keys


def check_merge(how: Merge) -> None:
    """Refuse an unknown way to merge."""
    if how not in get_args(Merge):
        raise ValueError(f"duplicates must be one of {get_args(Merge)}, not {how!r}")


def merge_duplicates(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    shape: Shape,
    how: Merge,
    describe: Callable[[int, int], str] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Merge repeated coordinates into the place of the first, or refuse them.

    `describe` words the error for two rows that repeat, in the terms of the place that they come from.
    """
    check_merge(how)
    if count_distinct(indices, shape, range(len(shape))) == len(indices):
        return indices, values, weights
    if how == "error" and (rows := first_repeat(indices, shape)):
        repeat = (
            describe(*rows)
            if describe
            else f"duplicate index {tuple(indices[rows[0]].tolist())} in rows {rows[0]} and {rows[1]}"
        )
        raise ValueError(
            f'{repeat}; pass duplicates="sum", "mean", "first" or "last" to merge repeated entries'
        )
    first, group = group_rows(indices, shape)
    chosen = first.copy()
    if how == "last":
        np.maximum.at(chosen, group, np.arange(len(indices)))
    merged, merged_weights = values[chosen], None if weights is None else weights[chosen]
    if how == "sum":
        if weights is not None:
            raise ValueError('weights cannot be merged with duplicates="sum"; use "mean"')
        merged = _sums(group, values)
    elif how == "mean":
        total = np.bincount(group, weights)
        merged = _sums(group, values if weights is None else weights * values) / np.where(total, total, 1)
        merged_weights = None if weights is None else total
    order = np.argsort(first)
    merged = check_values(merged[order], len(order), "merged values", indices[first[order]], values.dtype)
    return indices[first[order]], merged, None if merged_weights is None else merged_weights[order]


def _sums(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.bincount`, which takes no complex numbers by itself."""
    real = np.bincount(group, values.real)
    return real + 1j * np.bincount(group, values.imag) if np.iscomplexobj(values) else real
