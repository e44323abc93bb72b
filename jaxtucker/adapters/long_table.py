"""Long pandas DataFrames: one row for each entry."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters.array import slices_of
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.columns import check_unchanged, distinct, numbers, reordered
from jaxtucker.adapters.labels import Axes, appended, by_name, check_units, like, listed, locate
from jaxtucker.sampling.entries import Merge, merge_duplicates
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample, sample_of


@dataclasses.dataclass(frozen=True, eq=False)
class FrameLabels:
    """The labels in each index column, the name of the value column, and the table's attributes."""

    axes: Axes
    value: Any
    attrs: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def wrap(self, array: np.ndarray) -> Any:
        """A row for every combination of labels. The last mode varies fastest."""
        grids = np.unravel_index(np.arange(array.size), array.shape)
        columns = {name: axis.take(grid) for (name, axis), grid in zip(self.axes.items(), grids, strict=True)}
        frame = require("pandas", "pandas").DataFrame(columns | {self.value: array.ravel()})
        frame.attrs = copy.deepcopy(self.attrs)
        return frame

    def locate(self, query: Any) -> np.ndarray:
        """Bare rows are labels too."""
        if (named := by_name(self.axes, query)) is None:
            rows = np.asarray(query, object)
            if rows.shape[1:] != (len(self.axes),):
                raise ValueError(f"each row needs a label for {list(self.axes)}, not shape {rows.shape}")
            named = dict(zip(self.axes, rows.T.tolist(), strict=True))
        return locate(self.axes, named)

    def extended(self, frame: Any, mode: int) -> tuple["FrameLabels", Sample]:
        """The labels with the new ones of `frame` appended along `mode`, and the new slices."""
        if not is_a(frame, "pandas", "DataFrame"):
            raise TypeError(f"a model of a DataFrame folds in a DataFrame, not {type(frame).__name__}")
        check_units("the table", self.attrs, frame.attrs)
        frame, name = _with_columns(frame, [*self.axes, self.value]), list(self.axes)[mode]
        new = like(self.axes[name], distinct(frame[name])).unique()
        labels = FrameLabels(self.axes | {name: appended(name, self.axes[name], new)}, self.value, self.attrs)
        part = FrameLabels(self.axes | {name: new}, self.value)
        if frame[self.value].isna().all():
            return labels, slices_of(np.zeros(0), np.zeros(0), tuple(map(len, part.axes.values())))
        return labels, part.entries(frame, None, "error")[0]

    def entries(self, frame: Any, weights: Any, duplicates: Merge) -> tuple[Sample, Observations]:
        """The rows that have a value."""
        shape = tuple(len(axis) for axis in self.axes.values())
        values = numbers(frame[self.value])
        check_unchanged(frame[self.value])
        rows = np.flatnonzero(~np.isnan(values))
        if not rows.size:
            raise ValueError(f"there are no observed entries: column {self.value!r} has no value")
        if np.isinf(values).any():
            raise ValueError(f"{self.value!r} is infinite in row {listed(frame.index[np.isinf(values)])}")
        indices = locate(self.axes, frame)[rows]
        if weights is not None:
            weights = numbers(frame[weights]) if np.ndim(weights) == 0 else np.asarray(weights, float)
            if weights.shape != values.shape:
                raise ValueError(f"weights must name a column or have a number for each of {len(frame)} rows")
            if not (fine := weights[rows] >= 0).all():
                raise ValueError(f"the weight is negative or NaN in row {listed(frame.index[rows[~fine]])}")
            weights = weights[rows]

        def describe(earlier: int, row: int) -> str:
            first, second = frame.index[rows[[earlier, row]]]
            labels = [axis[i] for axis, i in zip(self.axes.values(), indices[row], strict=True)]
            return f"rows {first} and {second} have the same labels ({listed(labels, 12)})"

        cells, values, weights = merge_duplicates(indices, values[rows], weights, shape, duplicates, describe)
        return sample_of(Observations.from_coo(cells, values, shape, weights=weights), values)


def read(frame: Any, request: Request) -> Reading:
    """The labels and the entries of a long DataFrame."""
    mask, weights, index, value, duplicates = request
    if not is_a(frame, "pandas", "DataFrame"):
        raise TypeError(f"index and value name columns of a pandas DataFrame, not of {type(frame).__name__}")
    if mask is not None:
        raise ValueError("a long DataFrame takes no mask; leave rows out, or set their value to NaN")
    if index is None or value is None:
        raise TypeError(
            "a long DataFrame needs index=[the columns of labels] and value=the column of numbers; its "
            f"columns are {listed(frame.columns, 12)}. For a wide table, give neither"
        )
    names = [index] if isinstance(index, str) else list(index)
    if len(names) < 2 or len({*names, value}) <= len(names):
        raise ValueError(f"index must name two or more different columns, apart from value, not {index!r}")
    weight = [weights] if weights is not None and np.ndim(weights) == 0 else []
    if is_a(weights, "pandas", "Series"):
        weights = reordered(weights, frame.index, 0, "weights", needed=frame.index)
    frame = _with_columns(frame, [*names, value, *weight])
    labels = FrameLabels({name: distinct(frame[name]) for name in names}, value, copy.deepcopy(frame.attrs))
    return Reading(*labels.entries(frame, weights, duplicates), labels)


def _with_columns(frame: Any, names: list[Any]) -> Any:
    """`frame` with each of `names` as one column. Levels of its row index count."""
    if levels := [n for n in names if n not in frame.columns and n in frame.index.names]:
        frame = frame.reset_index(levels)
    for name in names:
        if (count := list(frame.columns).count(name)) != 1:
            columns = listed(frame.columns, 12)
            raise ValueError(f"the DataFrame has {count or 'no'} columns named {name!r}; it has {columns}")
    return frame
