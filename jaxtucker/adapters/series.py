"""pandas Series. Each level of the index is a mode, and a combination of labels with no row is a gap."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters import columns
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.labels import by_name
from jaxtucker.adapters.wide_table import TableLabels
from jaxtucker.sampling.entries import check_merge
from jaxtucker.sampling.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False)
class SeriesLabels(TableLabels):
    """The Series as a table of one column, and its name. A plain index gets a second mode of one slice."""

    name: Any = None

    def wrap(self, array: np.ndarray) -> Any:
        """The rows as they came, or if some are absent a row for every combination of labels."""
        pd, given = require("pandas", "pandas"), super().wrap(array).iloc[:, 0].rename(self.name)
        if len(given) == array.size:
            return given
        index, levels = given.index, self.levels[0]
        whole = pd.MultiIndex.from_product(list(self.axes.values()))
        parts = {k: whole.get_level_values(j) for j, k in enumerate(levels)}
        for k in set(range(index.nlevels)) - set(levels):
            parts[k] = _following(index, k, parts)
        index = pd.MultiIndex.from_arrays([parts[k] for k in sorted(parts)], names=index.names)
        return pd.Series(columns.like_column(array.ravel(), given), index, name=self.name).__finalize__(given)

    def locate(self, query: Any) -> Any:
        """With a plain index, its labels alone will do."""
        if len(self.levels[0]) < 2 and (named := by_name(self.axes, query)) is not None:
            name, only = list(self.axes.items())[-1]
            query = {name: only, **named}
        return super().locate(query)

    def extended(self, series: Any, mode: int) -> tuple[Self, Sample]:
        """The labels with the rows of `series` appended, and the new slices."""
        if not is_a(series, "pandas", "Series"):
            raise TypeError(f"a model of a Series folds in a Series, not {type(series).__name__}")
        return super().extended(series.to_frame(self.table.columns[0]), mode)


def _following(index: Any, level: int, parts: dict[int, Any]) -> Any:
    """The labels in `level`, which follows from one of the levels whose labels are in `parts`."""
    rows = index.to_frame(index=False, name=range(index.nlevels))
    pairs = (rows[[k, level]].drop_duplicates().set_index(k)[level] for k in parts)
    return next(pair.loc[parts[pair.index.name]] for pair in pairs if pair.index.is_unique)


def read(series: Any, request: Request) -> Reading:
    """The rows that hold a number."""
    columns.numbers(named := series if series.name is not None else series.rename("values"))
    columns.check_unchanged(named)
    mask, weights = (
        a if np.ndim(a) != 1 or is_a(a, "pandas", "Series") else np.ma.asanyarray(a)[:, None]
        for a in request[:2]
    )
    if series.index.nlevels > 1 and not series.index.is_unique:
        series = _merged(series, request)
    labels = dataclasses.replace(SeriesLabels.of(series.to_frame(), [0]), name=series.name)
    return Reading(*labels.entries(mask, weights), labels)


def _merged(series: Any, request: Request) -> Any:
    """One row for each label."""
    if request.duplicates == "error" or request.mask is not None or request.weights is not None:
        raise ValueError(
            f"the label {series.index[series.index.duplicated()][0]} repeats; merge such rows, or without a "
            'mask and weights pass duplicates="mean", "sum", "first" or "last" to complete'
        )
    check_merge(request.duplicates)
    series = columns.parsed(series).__finalize__(series)
    groups = series.groupby(level=list(range(series.index.nlevels)), sort=False, observed=True, dropna=False)
    return groups.agg(request.duplicates).where(groups.count() > 0).__finalize__(series)
