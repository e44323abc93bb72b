"""xarray's DataArrays and Datasets. Variables that share their dimensions are stacked along a last mode."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker._process import warn_user
from jaxtucker.adapters import array as arrays
from jaxtucker.adapters.alignment import as_slices, indexes_of, joined, matched
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.encoding import valid_range, writable
from jaxtucker.adapters.labels import Axes, by_name, check_new, like, locate
from jaxtucker.sampling.gaps import check_exact, observed_mask, with_nan
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import check_dense_size

# A DataArray is held as a Dataset with one variable of this name, and has no mode of variables.
DATA = "the data"


@dataclasses.dataclass(frozen=True, eq=False)
class ArrayLabels:
    """A Dataset as it came, the variables that are filled, their modes, and the name of a DataArray."""

    dataset: Any
    names: list[Any]
    dims: tuple[Any, ...]
    name: Any = None

    @property
    def is_array(self) -> bool:
        """Whether a DataArray came in."""
        return len(self.dims) == self.dataset[self.names[0]].ndim

    @property
    def sizes(self) -> dict[Any, int]:
        """The length of each mode but that of the variables."""
        return {d: self.dataset.sizes[d] for d in (self.dims if self.is_array else self.dims[:-1])}

    @functools.cached_property
    def axes(self) -> Axes:
        """A dimension without an index of its own name is labelled by position."""
        pd, indexes = require("pandas", "xarray"), indexes_of(self.dataset)
        axes = {d: indexes[d] if d in indexes else pd.RangeIndex(n, name=d) for d, n in self.sizes.items()}
        last = pd.Index(self.names, name=self.dims[-1], tupleize_cols=False)
        return axes if self.is_array else axes | {last.name: last}

    def stacked(self, dataset: Any, names: list[Any]) -> np.ndarray:
        """Those variables as one array, with NaN in the gaps."""
        gone = np.broadcast_to(np.nan, [dataset.sizes[d] for d in self.sizes])
        parts = [with_nan(dataset[n].transpose(*self.sizes)) if n in dataset else gone for n in names]
        return parts[0] if self.is_array else np.stack(parts, -1, dtype=np.result_type(np.float32, *parts))

    def wrap(self, array: np.ndarray) -> Any:
        """What came in, in which only the values of the variables that had gaps are new."""
        dataset = self._holding(array, writable)
        return dataset[DATA].rename(self.name) if self.is_array else dataset

    def blanked(self, sample: Sample) -> Any:
        """The Dataset with NaN in the cells that are no known entries."""
        return self._holding(sample.array(), lambda encoding, _: encoding)

    def _holding(self, array: np.ndarray, encoding: Any) -> Any:
        dataset, parts = self.dataset.copy(deep=True), [array] if self.is_array else np.moveaxis(array, -1, 0)
        for name, values in zip(self.names, parts, strict=True):
            old = dataset.variables[name]
            values = values.transpose([self.dims.index(d) for d in old.dims])
            if (values != with_nan(old)).any():
                own = array.dtype if self.is_array else old.dtype if old.dtype.kind == "f" else float
                old.data, old.encoding = values.astype(own), encoding(old.encoding, values)
        return dataset

    def locate(self, query: Any) -> Any:
        """Any index along a dimension may stand for it, as in `sel`. Bare rows are positions."""
        indexes = indexes_of(self.dataset)
        if (named := by_name(known := indexes | self.axes, query)) is None:
            return query
        given = {n: self.dataset[n].dims[0] for n in indexes if n in named}
        other = {dim: name for name, dim in given.items() if indexes[name].is_unique}
        names = [dim if dim in named else other.get(dim, dim) for dim in self.dims]
        cells = locate({name: known[name] for name in names}, named)
        for name in (n for n in given if n not in names and given[n] in self.dims):
            found = indexes[name][cells[:, self.dims.index(given[name])]]
            if (np.asarray(found) != np.asarray(like(indexes[name], np.atleast_1d(named[name])))).any():
                raise ValueError(f"the labels for {name!r} contradict the others along that dimension")
        return cells

    def aligned(self, other: Any, what: str) -> Any:
        """A mask or weights in the order of these labels, with 0 where they have no slice.

        A variable that a Dataset of them lacks gets 1.
        """
        last, sizes = self.dims[-1], {d: len(axis) for d, axis in self.axes.items()}
        if is_a(other, "xarray", "Dataset") and not self.is_array:
            passed = [n for n in other if n in self.dataset and n not in self.names]
            if hidden := [n for n in passed if (self.dataset[n].notnull() & (other[n] == 0)).any()]:
                raise ValueError(f"{what} cannot hide values of {hidden}, which are passed through")
            other = (
                other.drop_vars(passed)
                .to_dataarray(last)
                .astype(float)
                .reindex({last: self.axes[last]}, fill_value=1)
            )
        if not is_a(other, "xarray", "DataArray"):
            serves_all = not self.is_array and getattr(other, "ndim", None) == len(self.sizes)
            return with_nan(other)[..., None].repeat(sizes[last], axis=-1) if serves_all else other
        if extra := [d for d in other.dims if d not in sizes]:
            raise ValueError(f"{what} has the dimensions {extra}, but the data have {list(sizes)}")
        coords = self.dataset.coords.to_dataset().assign_coords({} if self.is_array else {last: self.names})
        other = matched(other.copy(data=with_nan(other)), coords, {d: sizes[d] for d in other.dims}, 0, what)
        return other.variable.set_dims(sizes).to_numpy()

    def extended(self, data: Any, mode: int) -> tuple["ArrayLabels", Sample]:
        """The labels with the slices, or along the last mode the variables, of `data` appended."""
        kind, dim, old = "DataArray" if self.is_array else "Dataset", self.dims[mode], self.dataset
        if not is_a(data, "xarray", kind):
            raise TypeError(f"a model of a {kind} folds in a {kind}, not {type(data).__name__}")
        given = _loaded(data.to_dataset(name=DATA) if self.is_array else data)
        new, names = as_slices(given, old, self.sizes, dim), self.names
        if dim not in self.sizes:
            check_new(dim, self.axes[dim], names := list(given.data_vars))
            whole = old.assign({name: new[name].variable for name in names})
        elif unknown := [name for name in given.data_vars if name not in old]:
            raise ValueError(f"the model has no variables {unknown}; fold those in along {self.dims[-1]!r}")
        else:
            whole = joined(old, _blank(new) if self.is_array else new, dim)
        labels = dataclasses.replace(self, dataset=whole, names=list(dict.fromkeys(self.names + names)))
        # Joining turns a variable of integers into floats if it has a gap, or meets floats.
        for part in (old, given):
            _check_unchanged(part, [n for n in part.data_vars if whole[n].dtype.kind == "f"])
        return labels, arrays.read_slices(self.stacked(new, names), mode, len(self.dims))


def read_array(data: Any, request: Request) -> Reading:
    """The entries of a DataArray, with `mask` and `weights` aligned by label."""
    labels = ArrayLabels(_loaded(_blank(data.to_dataset(name=DATA))), [DATA], data.dims, data.name)
    reading = arrays.read(data, Request(*map(labels.aligned, request[:2], ("mask", "weights"))))
    bounds = valid_range(data, reading.sample.known().values)
    return dataclasses.replace(reading, labels=labels, bounds=bounds)


def read_dataset(dataset: Any, request: Request) -> Reading:
    """The variables over the dimensions that have the most gaps. The others are passed through."""
    groups: dict[frozenset[Any], list[Any]] = {}
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind in "iuf" and variable.ndim:
            groups.setdefault(frozenset(variable.dims), []).append(name)
    if not groups:
        raise TypeError(f"none of the variables {list(dataset.data_vars)} is an array of real numbers")
    dataset = _loaded(dataset)
    gaps = {n: np.count_nonzero(~observed_mask(dataset[n])[1]) for names in groups.values() for n in names}
    names = max(groups.values(), key=lambda g: (sum(gaps[n] for n in g), sum(dataset[n].size for n in g)))
    dims, last = dataset[names[0]].dims, "variable"
    if left := [name for name, count in gaps.items() if count and name not in names]:
        warn_user(f"the gaps of {left} stay, since their dimensions are not {dims}; complete those apart")
    while last in dims or last in dataset.coords:
        last += "_"
    labels = ArrayLabels(dataset, names, (*dims, last))
    stacked = labels.stacked(dataset, names)
    reading = arrays.read(stacked, Request(*map(labels.aligned, request[:2], ("mask", "weights"))))
    known = np.bincount(reading.sample.known().indices[:, -1], minlength=len(names))
    _check_unchanged(dataset, [n for n, count in zip(names, known, strict=True) if count < dataset[n].size])
    low, high = np.transpose([valid_range(dataset[n], stacked[..., k]) for k, n in enumerate(names)])
    variables = len(dims) if len(names) > 1 else None
    return dataclasses.replace(reading, labels=labels, variables=variables, bounds=(low, high))


def _check_unchanged(dataset: Any, names: list[Any]) -> None:
    for name in (name for name in names if dataset[name].dtype.kind in "iu"):
        values, observed = observed_mask(dataset[name])
        check_exact(values[observed], repr(name))


def _blank(dataset: Any) -> Any:
    """The Dataset of a DataArray with NaN in place of its numbers, which the model holds anyway."""
    return dataset.copy(data={DATA: np.broadcast_to(np.float16(np.nan), dataset[DATA].shape)})


def _loaded(dataset: Any) -> Any:
    """A copy in memory. Computing a lazy variable would drop its mask, so that becomes NaN first."""
    for variable in dataset.data_vars.values():
        check_dense_size(variable.shape, "Select a part of the data")
    data = {n: with_nan(v) if v.chunks and v.dtype.kind in "iuf" else v.data for n, v in dataset.items()}
    return dataset.copy(data=data).compute().copy(deep=True)
