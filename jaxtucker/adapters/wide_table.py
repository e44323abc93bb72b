"""Wide pandas DataFrames, such as dates × sensors. Each level of the rows and of the columns is a mode."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker._process import warn_user
from jaxtucker.adapters import columns
from jaxtucker.adapters.array import slices_of
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.labels import Axes, appended, by_name, check_units, listed, locate, positions
from jaxtucker.sampling.gaps import observed_mask, with_nan
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample, sample_of


@dataclasses.dataclass(frozen=True, eq=False)
class TableLabels:
    """A table as it came, and the modes that its numbers span.

    Attributes:
        numeric: The positions of the columns of numbers.
        levels: For the rows and the columns, the levels that are modes. With none, the whole index is one.
    """

    table: Any
    numeric: list[int]
    axes: Axes
    levels: tuple[list[int], list[int]]

    @classmethod
    def of(cls, table: Any, numeric: list[int]) -> Self:
        """With a copy of `table`."""
        table = table.copy()
        sides = {"index": table.index, "columns": table.columns[numeric]}
        levels = _levels(sides["index"]), _levels(sides["columns"])
        if len(numeric) == 1 and len(levels[0]) > 1:
            del sides["columns"]
        axes: Axes = {}
        for (side, index), own in zip(sides.items(), levels, strict=False):
            for k, part in enumerate(_parts(index, own)):
                name = part.name
                if name is None or name in axes:
                    name = f"{side}_{k}" if len(own) > 1 or side in axes else side
                axes[name] = columns.distinct(part) if len(own) > 1 else part
        return cls(table, numeric, axes, levels)

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        """For each mode, the index of every cell in the columns of numbers."""
        sides = zip((self.table.index, self.table.columns[self.numeric]), self.levels, (1, 0), strict=True)
        parts = [(part, across) for index, levels, across in sides for part in _parts(index, levels)]
        codes = [
            np.expand_dims(np.arange(len(axis)) if part.equals(axis) else positions(name, axis, part), across)
            for (name, axis), (part, across) in zip(self.axes.items(), parts, strict=False)
        ]
        return tuple(np.broadcast_arrays(*codes))

    def wrap(self, array: np.ndarray) -> Any:
        """The table, in which only the columns that had gaps are new."""
        return self._holding(array[self._cells])

    def blanked(self, sample: Sample) -> Any:
        """The table with NaN in the cells that are no known entries."""
        cells = np.stack(self._cells, -1)
        return self._holding(sample.at(cells.reshape(-1, len(self.axes))).reshape(cells.shape[:-1]))

    def _holding(self, cells: np.ndarray) -> Any:
        table = self.table.copy()
        for k, values in zip(self.numeric, cells.T, strict=True):
            if (values != columns.numbers(column := self.table.iloc[:, k])).any():
                table.isetitem(k, columns.like_column(values, column))
        return table

    def locate(self, query: Any) -> Any:
        """Bare rows are positions."""
        return query if (named := by_name(self.axes, query)) is None else locate(self.axes, named)

    def entries(self, mask: Any, weights: Any) -> tuple[Sample, Observations]:
        """The cells that hold a number."""
        values, observed = observed_mask(_values(self.table, self.numeric), self._aligned(mask, "mask"))
        if (infinite := np.argwhere(np.isinf(values) & observed)).size:
            row, column = self.table.index[infinite[0, 0]], self.table.columns[self.numeric[infinite[0, 1]]]
            raise ValueError(f"{column!r} is infinite in row {row}")
        weights = self._aligned(weights, "weights")
        for k in np.flatnonzero(~(observed if weights is None else observed & (weights > 0)).all(axis=0)):
            columns.check_unchanged(self.table.iloc[:, self.numeric[k]])
        indices = np.column_stack([c[observed] for c in self._cells])
        shape = tuple(map(len, self.axes.values()))
        values, weights = values[observed], None if weights is None else weights[observed]
        return sample_of(Observations.from_coo(indices, values, shape, weights=weights), values)

    def _aligned(self, other: Any, what: str) -> np.ndarray | None:
        """A number for each cell of the columns of numbers. Tables go by label, and a Series by row."""
        if other is None:
            return None
        if is_a(other, "pandas", "DataFrame") or is_a(other, "pandas", "Series"):
            needed = self.table.index, self.table.columns[self.numeric]
            for side in range(other.ndim):
                other = columns.reordered(other, self.table.axes[side], side, what, needed[side])
            passed = set(range(self.table.shape[1] if other.ndim == 2 else 0)) - set(self.numeric)
            if any((other.iloc[:, k].eq(0) & self.table.iloc[:, k].notna()).any() for k in passed):
                raise ValueError(f"{what} cannot hide values of the columns that are passed through")
            other = other.iloc[:, self.numeric] if other.ndim == 2 else other.to_frame()
        array = with_nan(other)
        array = array[:, self.numeric] if array.shape == self.table.shape else array
        try:
            return np.broadcast_to(array, (len(self.table), len(self.numeric)))
        except ValueError:
            raise ValueError(f"{what} has shape {array.shape}, but the table {self.table.shape}") from None

    def extended(self, table: Any, mode: int) -> tuple[Self, Sample]:
        """The labels with the rows or the columns of `table` appended, and the new slices."""
        pd, name = require("pandas", "pandas"), list(self.axes)[mode]
        if not isinstance(table, pd.DataFrame):
            raise TypeError(f"a model of a DataFrame folds in a DataFrame, not {type(table).__name__}")
        check_units("the table", self.table.attrs, table.attrs)
        old, count = self.table, max(len(self.levels[0]), 1)
        side = int(mode >= count)
        # pandas 2 loses values when it joins sparse columns that leave out different ones.
        table = table.astype({n: t.subtype for n, t in table.dtypes.items() if isinstance(t, pd.SparseDtype)})
        table = columns.in_level_order(table, old.axes[side], side)
        given, table = table, columns.reordered(table, old.axes[1 - side], 1 - side, "the new slices")
        numeric = self.numeric + [old.shape[1] + k for k in _numeric(table)] if side else self.numeric
        added = table.columns[_numeric(table)] if side else table.index
        if added.nlevels != old.axes[side].nlevels:
            raise ValueError(f"the new slices need the levels {old.axes[side].names}, not {added.names}")
        if not added.is_unique:
            raise ValueError(f"the label {listed(added[added.duplicated()], 1)} repeats in the new slices")
        new = _parts(added, self.levels[side])[mode - side * count].unique()
        axis = appended(name, self.axes[name], new)
        whole = pd.concat([old, table], axis=side).__finalize__(old)
        if not side and old.index.nlevels == 1:
            whole.index = axis.rename(old.index.name)
        labels = dataclasses.replace(self, table=whole, numeric=numeric, axes=self.axes | {name: axis})
        # Joining turns a column of integers into floats if it has a gap, or meets floats.
        inexact = whole.columns[[c.dtype.kind == "f" or c.hasnans for _, c in whole.items()]]
        for column in (part.iloc[:, k] for part in (old, given) for k in _numeric(part)):
            if column.name in inexact:
                columns.check_unchanged(column)
        shape = tuple(len(new) if key == name else len(a) for key, a in self.axes.items())
        cells = [c - len(self.axes[name]) * (k == mode) for k, c in enumerate(labels._cells)]
        mine = (cells[mode] >= 0) & ~np.isnan(values := _values(whole, numeric))
        return labels, slices_of(np.column_stack([c[mine] for c in cells]), values[mine], shape)


def read(table: Any, request: Request) -> Reading:
    """The cells of the columns of numbers. Other columns are passed through."""
    numeric = _numeric(table)
    advice = "a long table needs index=[the columns of labels] and value=its numbers"
    if not numeric or (len(numeric) == 1 and table.shape[1] > 2):
        raise TypeError(
            f"a wide table needs columns of numbers, but of [{listed(table.columns, 12)}] "
            f"{'only one holds' if numeric else 'none holds'} any; {advice}"
        )
    if _looks_long(table):
        warn_user(f"this table is read as a wide one, though its columns look like labels; {advice}")
    labels = TableLabels.of(table, numeric)
    return Reading(*labels.entries(request.mask, request.weights), labels)


def _looks_long(table: Any) -> bool:
    """Whether the rows have no labels, and all columns but one hold text, dates or ids."""
    labels = (c.dtype.kind != "f" and not c.hasnans for _, c in table.items())
    return is_a(table.index, "pandas", "RangeIndex") and sum(labels) >= max(table.shape[1] - 1, 2)


def _numeric(table: Any) -> list[int]:
    """The positions of the columns of numbers. Text that mostly reads as numbers is refused."""
    pd = require("pandas", "pandas")

    def is_numeric(column: Any) -> bool:
        if column.dtype.kind in "iufcmMb" or isinstance(column.dtype, pd.CategoricalDtype):
            return bool(column.dtype.kind in "iufc")
        given = column.dropna().astype(object)
        kind = pd.api.types.infer_dtype(given)
        if kind in ("string", "mixed", "mixed-integer") and columns.parsed(given).notna().mean() > 0.5:
            text = next((v for v in given[columns.parsed(given).isna()]), given.iloc[0])
            raise TypeError(
                f"column {column.name!r} holds numbers as text, such as {text!r}; convert it with "
                "pandas.to_numeric, or make it a category to pass it through"
            )
        empty = kind == "empty" and str(column.dtype) in ("object", "null[pyarrow]")
        return empty or kind in ("integer", "floating", "mixed-integer-float", "decimal")

    return [k for k in range(table.shape[1]) if is_numeric(table.iloc[:, k])]


def _values(table: Any, numeric: list[int]) -> np.ndarray:
    return np.column_stack([columns.numbers(table.iloc[:, k]) for k in numeric])


def _levels(index: Any) -> list[int]:
    """The levels that are modes. One that follows from another, as a country does from a city, is none."""
    if index.nlevels == 1 or not index.is_unique:
        return []
    sizes = [len(np.unique(codes)) for codes in index.codes]

    def follows(k: int, j: int) -> bool:
        # Readings that never share a time say nothing about which sensor a time belongs to.
        chance = sizes[k] > 1 and sizes[j] == len(index) and index.levels[j].dtype.kind in "mM"
        return not chance and len(np.unique(np.c_[index.codes[j], index.codes[k]], axis=0)) == sizes[j]

    levels: list[int] = []
    for k in sorted(range(index.nlevels), key=lambda k: -sizes[k]):
        if not any(follows(k, j) for j in levels):
            levels.append(k)
    return sorted(levels)


def _parts(index: Any, levels: list[int]) -> list[Any]:
    """For each mode, the label of each row."""
    return [index.get_level_values(k) for k in levels] or [index.to_flat_index()]
