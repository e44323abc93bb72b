"""xarray DataArrays."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters import array as arrays
from jaxtucker.adapters.alignment import as_slices, indexes_of, joined, matched
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.encoding import valid_range, writable
from jaxtucker.adapters.labels import Axes, by_name, check_units, locate
from jaxtucker.sampling.gaps import with_nan
from jaxtucker.sampling.sample import Sample

# A name for the data of a DataArray, which none of its coordinates has.
_DATA = "the data to fold in"


def accepts(data: Any, request: Request) -> bool:
    """Whether `data` is a DataArray."""
    return is_a(data, "xarray", "DataArray")


def read(data: Any, request: Request) -> Reading:
    """The entries, with `mask` and `weights` aligned by label."""
    labels = ArrayLabels.of(data)
    mask, weights = labels.aligned(request.mask, 0, "mask"), labels.aligned(request.weights, 0, "weights")
    reading = arrays.read(data, Request(mask, weights))
    return dataclasses.replace(
        reading, labels=labels, bounds=valid_range(data, reading.sample.known().values)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class ArrayLabels:
    """All of a DataArray but its data. `coords` is a Dataset without data variables."""

    sizes: dict[Any, int]
    coords: Any
    name: Any
    attrs: dict[Any, Any]
    encoding: dict[Any, Any]

    @classmethod
    def of(cls, array: Any) -> "ArrayLabels":
        """A copy of the labels of `array`."""
        coords = array.coords.to_dataset().compute().copy(deep=True)
        return cls(dict(array.sizes), coords, array.name, copy.deepcopy(array.attrs), dict(array.encoding))

    @property
    def axes(self) -> Axes:
        """A dimension without an index of its own name is labelled by position."""
        pd, indexes = require("pandas", "xarray"), indexes_of(self.coords)
        return {d: indexes[d] if d in indexes else pd.RangeIndex(n, name=d) for d, n in self.sizes.items()}

    def wrap(self, array: np.ndarray) -> Any:
        """`array` with these labels."""
        coords, attrs = self.coords.copy(deep=True).coords, copy.deepcopy(self.attrs)
        wrapped = require("xarray", "xarray").DataArray(array, coords, tuple(self.sizes), self.name, attrs)
        wrapped.encoding = writable(self.encoding, array)
        return wrapped

    def blanked(self, sample: Sample) -> "ArrayLabels":
        """These labels hold no numbers."""
        return self

    def locate(self, query: Any) -> Any:
        """Any index along a dimension may stand for it, as in `sel`. Bare rows are positions."""
        axes, indexes = self.axes, indexes_of(self.coords)
        if (named := by_name(axes | indexes, query)) is None:
            return query
        other = {self.coords[name].dims[0]: name for name in indexes if name in named}
        names = [dim if dim in named else other.get(dim, dim) for dim in axes]
        return locate({name: (axes | indexes)[name] for name in names}, named)

    def aligned(self, other: Any, fill: Any, what: str) -> Any:
        """A DataArray's values in the order of these labels, with `fill` where it has none."""
        if not is_a(other, "xarray", "DataArray"):
            return other
        if extra := [d for d in other.dims if d not in self.sizes]:
            raise ValueError(f"{what} has the dimensions {extra}, but the data have {list(self.sizes)}")
        sizes = {d: n for d, n in self.sizes.items() if d in other.dims}
        other = matched(other.copy(data=with_nan(other)), self.coords, sizes, fill, what)
        return other.variable.set_dims(self.sizes).to_numpy()

    def extended(self, array: Any, mode: int) -> tuple["ArrayLabels", Sample]:
        """The labels with those of `array` appended along `mode`, and the new slices."""
        dim = list(self.sizes)[mode]
        if not is_a(array, "xarray", "DataArray"):
            raise TypeError(f"a model of a DataArray folds in a DataArray, not {type(array).__name__}")
        check_units("the data", self.attrs, array.attrs)
        new = as_slices(array.copy(data=with_nan(array)).to_dataset(name=_DATA), self.coords, self.sizes, dim)
        sizes = self.sizes | {dim: self.sizes[dim] + new.sizes[dim]}
        labels = dataclasses.replace(self, sizes=sizes, coords=joined(self.coords, new.drop_vars(_DATA), dim))
        return labels, arrays.read_slices(new[_DATA].transpose(*sizes).to_numpy(), mode, len(sizes))
