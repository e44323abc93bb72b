"""The columns of a pandas table, as labels and as numbers, and one table matched to another."""

from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters.labels import listed, positions
from jaxtucker.sampling.gaps import check_exact


def distinct(column: Any) -> Any:
    """The labels that occur: sorted if they can be, and categories in their own order."""
    if (missing := np.asarray(column.isna())).any():
        raise ValueError(f"{column.name!r} has no label at position {np.argmax(missing)}; drop or fill it")
    labels = require("pandas", "pandas").Index(column).unique()
    try:
        return labels.sort_values()
    except TypeError:
        return labels


def numbers(column: Any) -> np.ndarray:
    """The values as floats, with NaN in the gaps."""
    if column.dtype.kind in "mMc":
        raise TypeError(f"column {column.name!r} must hold real numbers, not {column.dtype}")
    values = parsed(column)
    if (bad := np.asarray(values.isna() & column.notna()) & (column.dtype.kind != "f")).any():
        raise ValueError(
            f"column {column.name!r} must hold numbers, but row {column.index[bad][0]} "
            f"holds {column[bad].iloc[0]!r}"
        )
    dtype = np.float32 if _is_single(values.dtype) else np.float64
    return values.to_numpy(dtype, na_value=np.nan)


def check_unchanged(column: Any) -> None:
    """Refuse a column that is to come back as floats, if a known integer in it would change."""
    for values in (column.dropna(), parsed(column.dropna())):
        check_exact(np.asarray(values), f"column {column.name!r}")


def parsed(column: Any) -> Any:
    """The column with NaN for all that does not read as a number."""
    if column.dtype.kind in "iufb":
        return column
    return require("pandas", "pandas").to_numeric(column.astype(object), errors="coerce")


def like_column(values: np.ndarray, column: Any) -> Any:
    """`values` as floats of the family that `column` is of: NumPy's, nullable, or Arrow's."""
    pd, dtype = require("pandas", "pandas"), column.dtype
    values = values.astype(np.float32 if _is_single(dtype) else np.float64)
    if is_a(dtype, "pandas", "ArrowDtype"):
        return pd.array(values, f"{values.dtype}[pyarrow]")
    return pd.array(values) if getattr(dtype, "na_value", None) is pd.NA else values


def _is_single(dtype: Any) -> bool:
    dtype = getattr(dtype, "subtype", dtype)
    return bool(dtype.kind == "f" and dtype.itemsize <= 4)


def reordered(other: Any, wanted: Any, side: int, what: str, needed: Any = None) -> Any:
    """A pandas object with `wanted` as its rows (side 0) or columns. Only those not `needed` may be NaN."""
    other = in_level_order(other, wanted, side)
    given, name = other.axes[side], f"the {('index', 'columns')[side]} of {what}"
    if given.equals(wanted):
        return other
    if needed is not None and len(absent := needed.difference(given, sort=False)):
        raise ValueError(f"{what} has nothing for {listed(absent)}; it must cover the table")
    found = positions(name, wanted.to_flat_index(), given.to_flat_index(), are_distinct=True)
    renumbered = other.set_axis(found, axis=side).reindex(range(len(wanted)), axis=side)
    return renumbered.set_axis(wanted, axis=side)


def in_level_order(other: Any, wanted: Any, side: int) -> Any:
    """A pandas object with the levels of that side in the order of `wanted`, if they have its names."""
    given, names = other.axes[side], wanted.names
    same = 1 < len(set(names)) == len(names) == given.nlevels and set(given.names) == set(names)
    return other.set_axis(given.reorder_levels(names), axis=side) if same else other
