"""Long pandas DataFrames: one row for each entry."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.completion.sample import Sample
from jaxtucker.io.labels import Axes, check_new, like, listed, locate
from jaxtucker.sampling.entries import Merge, group_rows, merge_duplicates
from jaxtucker.sampling.observations import Observations


@dataclasses.dataclass(frozen=True, eq=False)
class FrameLabels:
    """The labels in each index column, and the name of the value column."""

    axes: Axes
    value: Any

    def wrap(self, array: np.ndarray) -> Any:
        """A row for every combination of labels. The last mode varies fastest."""
        grids = np.unravel_index(np.arange(array.size), array.shape)
        columns = {name: axis.take(grid) for (name, axis), grid in zip(self.axes.items(), grids, strict=True)}
        return require("pandas", "pandas").DataFrame(columns | {self.value: array.ravel()})

    def extended(self, frame: Any, mode: int) -> tuple["FrameLabels", Any, Sample | None]:
        """The labels with the new ones of `frame` appended along `mode`, and the new slices."""
        pd = require("pandas", "pandas")
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"a model of a DataFrame folds in a DataFrame, not {type(frame).__name__}")
        frame, name = _with_columns(frame, [*self.axes, self.value]), list(self.axes)[mode]
        old = self.axes[name]
        new = _axis(like(old, frame[name]))
        check_new(name, old, new)
        if isinstance(old, pd.CategoricalIndex):
            old = old.add_categories([label for label in new if label not in old.categories])
            new = pd.CategoricalIndex(list(new), dtype=old.dtype)
        labels = FrameLabels(self.axes | {name: old.append(new).rename(name)}, self.value)
        part = FrameLabels(self.axes | {name: new}, self.value)
        if frame[self.value].isna().all():
            return labels, np.full([len(axis) for axis in part.axes.values()], np.nan), None
        return labels, *part.entries(frame, None, "error")

    def entries(self, frame: Any, weights: Any, duplicates: Merge) -> tuple[Observations, Sample]:
        """The rows that have a value: for the device, and in their own precision."""
        shape = tuple(len(axis) for axis in self.axes.values())
        values = _numbers(frame[self.value])
        rows = np.flatnonzero(~np.isnan(values))
        if not rows.size:
            raise ValueError(f"there are no observed entries: column {self.value!r} has no value")
        if np.isinf(values).any():
            raise ValueError(f"{self.value!r} is infinite in row {listed(frame.index[np.isinf(values)])}")
        indices = locate(self.axes, frame)[rows]
        if weights is not None:
            weights = _numbers(frame[weights]) if np.ndim(weights) == 0 else np.asarray(weights, float)
            if weights.shape != values.shape:
                raise ValueError(
                    f"weights must name a column or have one number for each of {len(frame)} rows"
                )
            if not (fine := weights[rows] >= 0).all():
                raise ValueError(f"the weight is negative or NaN in row {listed(frame.index[rows[~fine]])}")
            weights = weights[rows]
        if duplicates == "error":
            self._refuse_repeats(frame.index[rows], indices, shape)
        indices, values, weights = merge_duplicates(indices, values[rows], weights, shape, duplicates)
        exact = Sample(indices, values, np.ones(len(values)), shape)
        return Observations.from_coo(indices, values, shape, weights=weights), exact

    def _refuse_repeats(self, rows: Any, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        first, group = group_rows(indices, shape)
        if len(first) < len(rows):
            row = int(np.argmax(first[group] != np.arange(len(rows))))
            earlier = rows[first[group[row]]]
            labels = [axis[i] for axis, i in zip(self.axes.values(), indices[row], strict=True)]
            raise ValueError(
                f"rows {earlier} and {rows[row]} have the same labels ({listed(labels, 12)}); "
                'merge them, or pass duplicates="mean", "sum", "first" or "last" to complete'
            )


def read_frame(
    frame: Any, index: Sequence[Any] | None, value: Any, weights: Any, duplicates: Merge
) -> tuple[FrameLabels, Observations, Sample]:
    """The labels and the entries of a long DataFrame."""
    if index is None or value is None:
        raise TypeError(
            "a DataFrame needs index=[the columns of labels] and value=the column of numbers; its columns "
            f"are {listed(frame.columns, 12)}. For a table that is itself the matrix, pass frame.to_numpy()"
        )
    names = [index] if isinstance(index, str) else list(index)
    if len(names) < 2 or len({*names, value}) <= len(names):
        raise ValueError(f"index must name two or more different columns, apart from value, not {index!r}")
    weight = [weights] if weights is not None and np.ndim(weights) == 0 else []
    frame = _with_columns(frame, [*names, value, *weight])
    labels = FrameLabels({name: _axis(frame[name]) for name in names}, value)
    return labels, *labels.entries(frame, weights, duplicates)


def _with_columns(frame: Any, names: list[Any]) -> Any:
    """`frame` with each of `names` as one column. Levels of its row index count."""
    if levels := [n for n in names if n not in frame.columns and n in frame.index.names]:
        frame = frame.reset_index(levels)
    for name in names:
        if (count := list(frame.columns).count(name)) != 1:
            columns = listed(frame.columns, 12)
            raise ValueError(f"the DataFrame has {count or 'no'} columns named {name!r}; it has {columns}")
    return frame


def _axis(column: Any) -> Any:
    """The labels that occur: sorted if they can be, and categories in their own order."""
    if (missing := np.asarray(column.isna())).any():
        raise ValueError(
            f"column {column.name!r} has no label at position {np.argmax(missing)}; drop or fill such rows"
        )
    labels = require("pandas", "pandas").Index(column).unique()
    try:
        return labels.sort_values()
    except TypeError:
        return labels


def _numbers(column: Any) -> np.ndarray:
    if column.dtype.kind in "mMc":
        raise TypeError(f"column {column.name!r} must hold real numbers, not {column.dtype}")
    numbers = require("pandas", "pandas").to_numeric(column, errors="coerce")
    if (bad := np.asarray(numbers.isna() & column.notna())).any():
        raise ValueError(
            f"column {column.name!r} must hold numbers, but row {column.index[bad][0]} "
            f"holds {column[bad].iloc[0]!r}"
        )
    single = str(numbers.dtype).lower() in ("float16", "float32")
    return numbers.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
