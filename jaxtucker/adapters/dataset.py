"""xarray Datasets. The variables that share their dimensions are stacked along a last mode."""

import dataclasses
import functools
import itertools
import warnings
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters import dataarray
from jaxtucker.adapters.alignment import as_slices, joined
from jaxtucker.adapters.array import read_slices
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.dataarray import ArrayLabels
from jaxtucker.adapters.encoding import valid_range, writable
from jaxtucker.adapters.labels import Axes, check_new
from jaxtucker.sampling.gaps import check_exact, observed_mask, with_nan
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import check_dense_size


@dataclasses.dataclass(frozen=True, eq=False)
class DatasetLabels:
    """A Dataset as it came, the names of the variables that are filled, and the modes that they span."""

    dataset: Any
    names: list[Any]
    dims: tuple[Any, ...]

    def stacked(self, dataset: Any, names: list[Any]) -> Any:
        """Those variables as one DataArray, with NaN in the gaps."""
        dims = self.dims[:-1]
        shape = [dataset.sizes[d] for d in dims]
        parts = [
            with_nan(dataset[n].transpose(*dims)) if n in dataset else np.full(shape, np.nan) for n in names
        ]
        return self._labelled(
            np.stack(parts, axis=-1, dtype=np.result_type(np.float32, *parts)), dataset, names
        )

    def _labelled(self, values: np.ndarray | float, dataset: Any, names: list[Any]) -> Any:
        xr, (*dims, last) = require("xarray", "xarray"), self.dims
        values = np.broadcast_to(values, [*(dataset.sizes[d] for d in dims), len(names)])
        coords = dataset.coords.to_dataset()
        coords = coords.drop_dims([d for d in coords.dims if d not in dims])
        labels = require("pandas", "xarray").Index(names, tupleize_cols=False)
        return xr.DataArray(values, coords.assign_coords({last: (last, labels)}).coords, self.dims)

    @functools.cached_property
    def _array(self) -> ArrayLabels:
        return ArrayLabels.of(self._labelled(np.nan, self.dataset, self.names))

    @property
    def axes(self) -> Axes:
        """The last mode is labelled by the variables' names."""
        return self._array.axes

    def wrap(self, array: np.ndarray) -> Any:
        """The Dataset, in which only the values of the variables that had gaps are new."""
        dataset, changed = self._holding(array)
        for name in changed:
            dataset[name].encoding = writable(dataset[name].encoding, dataset[name].to_numpy())
        return dataset

    def blanked(self, sample: Sample) -> "DatasetLabels":
        """With NaN in the cells that are no known entries."""
        return dataclasses.replace(self, dataset=self._holding(sample.array())[0])

    def _holding(self, array: np.ndarray) -> tuple[Any, list[Any]]:
        dataset, changed = self.dataset.copy(deep=True), []
        for name, values in zip(self.names, np.moveaxis(array, -1, 0), strict=True):
            old = dataset[name]
            values = values.transpose([self.dims.index(d) for d in old.dims])
            if (values != with_nan(old)).any():
                dataset[name] = old.variable.copy(
                    data=values.astype(old.dtype if old.dtype.kind == "f" else float)
                )
                changed.append(name)
        return dataset, changed

    def locate(self, query: Any) -> Any:
        """Bare rows are positions."""
        return self._array.locate(query)

    def extended(self, dataset: Any, mode: int) -> tuple["DatasetLabels", Sample]:
        """The labels with the slices, or along the last mode the variables, of `dataset` appended."""
        (*dims, last), dim, old = self.dims, self.dims[mode], self.dataset
        if not is_a(dataset, "xarray", "Dataset"):
            raise TypeError(f"a model of a Dataset folds in a Dataset, not {type(dataset).__name__}")
        if dim != last and (unknown := [name for name in dataset.data_vars if name not in old]):
            raise ValueError(f"the model has no variables {unknown}; fold those in along {last!r}")
        names = list(dataset.data_vars) if dim == last else self.names
        new = as_slices(_loaded(dataset), old, {d: old.sizes[d] for d in dims}, dim)
        slices = read_slices(self.stacked(new, names).to_numpy(), mode, len(self.dims))
        if dim == last:
            check_new(last, self.axes[last], names)
            labels = DatasetLabels(
                old.assign({n: new[n].variable for n in names}), self.names + names, self.dims
            )
        else:
            labels = DatasetLabels(joined(old, new, dim), self.names, self.dims)
        # Joining turns a variable of integers into floats if it has a gap, or meets floats.
        for name, part in itertools.product(labels.names, (old, dataset)):
            if name in part and labels.dataset[name].dtype.kind == "f":
                _check_unchanged(part, name)
        return labels, slices


def _check_unchanged(dataset: Any, name: Any) -> None:
    values, observed = observed_mask(dataset[name])
    check_exact(values[observed], f"variable {name!r}")


def accepts(data: Any, request: Request) -> bool:
    """Whether `data` is a Dataset."""
    return is_a(data, "xarray", "Dataset")


def read(dataset: Any, request: Request) -> Reading:
    """The variables over the dimensions that have the most gaps. The others are passed through."""
    groups: dict[frozenset[Any], list[Any]] = {}
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind in "iuf" and variable.ndim:
            groups.setdefault(frozenset(variable.dims), []).append(name)
    if not groups:
        raise TypeError(
            f"none of the Dataset's variables {list(dataset.data_vars)} is an array of real numbers"
        )
    dataset = _loaded(dataset)
    gaps = {n: np.count_nonzero(~observed_mask(dataset[n])[1]) for names in groups.values() for n in names}
    names = max(groups.values(), key=lambda g: (sum(gaps[n] for n in g), sum(dataset[n].size for n in g)))
    dims, last = dataset[names[0]].dims, "variable"
    if left := [name for name, count in gaps.items() if count and name not in names]:
        warnings.warn(
            f"the gaps of {left} stay, since their dimensions are not {dims}; complete those on their own",
            stacklevel=4,
        )
    for name in (n for n in names if gaps[n] or request.mask is not None or request.weights is not None):
        _check_unchanged(dataset, name)
    while last in dims or last in dataset.coords:
        last += "_"
    labels = DatasetLabels(dataset, names, (*dims, last))
    stacked = labels.stacked(dataset, names)
    mask, weights = (_for_each(array, stacked) for array in request[:2])
    reading = dataarray.read(stacked, Request(mask, weights))
    low, high = np.transpose([valid_range(dataset[n], stacked.data[..., k]) for k, n in enumerate(names)])
    variables = len(dims) if len(names) > 1 else None
    return dataclasses.replace(reading, labels=labels, variables=variables, bounds=(low, high))


def _for_each(given: Any, stacked: Any) -> Any:
    """A mask or weights with the last mode too. A variable that a Dataset of them lacks gets 1."""
    last = stacked.dims[-1]
    if is_a(given, "xarray", "Dataset"):
        return given.to_dataarray(last).astype(float).reindex({last: stacked[last]}, fill_value=1)
    if is_a(given, "xarray", "DataArray") or getattr(given, "ndim", None) != stacked.ndim - 1:
        return given
    return with_nan(given)[..., None].repeat(stacked.shape[-1], axis=-1)


def _loaded(dataset: Any) -> Any:
    """A copy in memory. Computing a lazy variable would drop its mask, so that becomes NaN first."""
    for variable in dataset.data_vars.values():
        check_dense_size(variable.shape, "Select a part of the Dataset")
    lazy = {
        name: variable.variable.copy(data=with_nan(variable.data))
        for name, variable in dataset.data_vars.items()
        if variable.chunks is not None and variable.dtype.kind in "iuf"
    }
    return dataset.assign(lazy).compute().copy(deep=True)
