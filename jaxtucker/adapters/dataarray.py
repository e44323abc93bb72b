"""xarray DataArrays."""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters import array as arrays
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.adapters.labels import Axes, check_new, check_units, like, locate_or_positions, positions
from jaxtucker.sampling.gaps import with_nan
from jaxtucker.sampling.sample import Sample

_FILLS = "_FillValue", "missing_value"
_PACKING = {"dtype", "scale_factor", "add_offset", "_Unsigned", *_FILLS}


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


def valid_range(array: Any, readings: np.ndarray) -> tuple[float, float]:
    """The range that the attributes of the CF conventions declare, with NaN for an open side."""
    attrs, encoding = array.attrs, array.encoding
    try:
        low, high = attrs.get("valid_range", (attrs.get("valid_min", np.nan), attrs.get("valid_max", np.nan)))
        sides = np.array([low, high], float).reshape(2)
    except (TypeError, ValueError):
        declared = {name: value for name, value in attrs.items() if str(name).startswith("valid_")}
        warnings.warn(f"{declared} is no pair of numbers, so fills may leave it; pass bounds=", stacklevel=5)
        return np.nan, np.nan
    if np.isnan(sides).all():
        return np.nan, np.nan
    # A range of integers on data that xarray has unpacked is still in packed units.
    if all(
        np.asarray(side).dtype.kind in "iu" or np.isnan(value)
        for side, value in zip((low, high), sides, strict=True)
    ):
        factor = encoding.get("scale_factor", 1)
        sides = (sides * factor + encoding.get("add_offset", 0))[:: 1 if factor > 0 else -1]
        # xarray unpacks in a precision of its own, so a saturated reading may be a rounding outside.
        near = [readings[np.abs(readings - side) < 1e-2 * abs(factor)] for side in sides]
        sides = (
            np.array([near[0].min(initial=sides[0]), near[1].max(initial=sides[1])])
            if "scale_factor" in encoding
            else sides
        )
    outside = np.count_nonzero((readings < sides[0]) | (readings > sides[1]))
    if 2 * outside > np.count_nonzero(~np.isnan(readings)):
        warnings.warn(
            f"most readings are outside the valid range {sides.tolist()} that the attributes declare, "
            "so it is ignored; it may be in other units",
            stacklevel=5,
        )
        return np.nan, np.nan
    return sides[0], sides[1]


def writable(encoding: Mapping[Any, Any], values: np.ndarray) -> dict[Any, Any]:
    """`encoding`, without its packing into integers if a value would wrap around or read as missing."""
    dtype, packing = np.dtype(encoding.get("dtype", float)), set[str]()
    if dtype.kind in "iu":
        codes = np.rint((values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
        limits = np.iinfo(f"u{dtype.itemsize}" if encoding.get("_Unsigned") == "true" else dtype)
        missing = np.isin(
            codes, np.hstack([[], *(encoding[k] for k in _FILLS if encoding.get(k) is not None)])
        )
        packing = _PACKING if ((codes < limits.min) | (codes > limits.max) | missing).any() else packing
    return {key: value for key, value in encoding.items() if key not in packing}


def _indexes(data: Any) -> dict[Any, Any]:
    """The pandas indexes of an xarray object. Unlike its `indexes`, this passes over those of other kinds."""
    return {k: index.to_pandas_index() for k, index in data.xindexes.items() if hasattr(index, "coord_dtype")}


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
        """A dimension without a coordinate is labelled by position."""
        pd, indexes = require("pandas", "xarray"), _indexes(self.coords)
        return {d: indexes[d] if d in indexes else pd.RangeIndex(n, name=d) for d, n in self.sizes.items()}

    def wrap(self, array: np.ndarray) -> Any:
        """`array` with these labels."""
        coords, attrs = self.coords.copy(deep=True).coords, copy.deepcopy(self.attrs)
        wrapped = require("xarray", "xarray").DataArray(array, coords, tuple(self.sizes), self.name, attrs)
        wrapped.encoding = writable(self.encoding, array)
        return wrapped

    def locate(self, query: Any) -> Any:
        """Bare rows are positions."""
        return locate_or_positions(self.axes, query)

    def aligned(self, other: Any, fill: Any, what: str) -> Any:
        """A DataArray's values in the order of these labels, with `fill` where it has none."""
        if not is_a(other, "xarray", "DataArray"):
            return other
        if extra := [d for d in other.dims if d not in self.sizes]:
            raise ValueError(f"{what} has the dimensions {extra}, but the data have {list(self.sizes)}")
        other = other.copy(data=with_nan(other))
        other = other.expand_dims({d: n for d, n in self.sizes.items() if d not in other.dims})
        return self.reordered(other, list(self.sizes), fill, what).transpose(*self.sizes).to_numpy()

    def reordered(self, other: Any, dims: list[Any], fill: Any, what: str) -> Any:
        """A DataArray or a Dataset, with these labels along `dims`."""
        for dim, axis in ((dim, self.axes[dim]) for dim in dims):
            ours, theirs = _indexes(self.coords), _indexes(other)
            shared = [
                name
                for name in ours
                if name in theirs and self.coords[name].dims == other[name].dims == (dim,)
            ]
            if dim in shared:
                if not theirs[dim].equals(axis):
                    own = axis[positions(dim, axis, theirs[dim])]
                    other = other if axis.nlevels > 1 else other.assign_coords({dim: own})
                    other = other.reindex({dim: axis}, fill_value=fill)
            elif shared and not theirs[shared[0]].equals(ours[shared[0]]):
                # An index that is not named like its dimension.
                found = positions(shared[0], ours[shared[0]], theirs[shared[0]])
                other = other.drop_vars([*shared, dim], errors="ignore").assign_coords({dim: found})
                other = other.reindex({dim: np.arange(len(axis))}, fill_value=fill).drop_vars(dim)
            elif other.sizes[dim] != len(axis):
                raise ValueError(f"{dim!r} has {len(axis)} slices, but {other.sizes[dim]} in {what}")
        return other

    def extended(self, array: Any, mode: int) -> tuple["ArrayLabels", Sample]:
        """The labels with those of `array` appended along `mode`, and the new slices."""
        xr, dim = require("xarray", "xarray"), list(self.sizes)[mode]
        if not isinstance(array, xr.DataArray):
            raise TypeError(f"a model of a DataArray folds in a DataArray, not {type(array).__name__}")
        array = array if dim in array.dims else array.expand_dims(dim)
        along = [name for name, c in self.coords.coords.items() if dim in c.dims]
        missing = [d for d in self.sizes if d not in array.dims] + [c for c in along if c not in array.coords]
        if missing:
            raise ValueError(f"the new slices lack the dimensions or coordinates {missing}")
        check_units("the data", self.attrs, array.attrs)
        for name in set(self.coords.coords) & set(array.coords):
            check_units(repr(name), self.coords[name].attrs, array[name].attrs)
        if dim in self.coords.indexes:
            check_new(dim, self.axes[dim], array.indexes[dim])
            if self.axes[dim].nlevels == 1:
                array = array.assign_coords({dim: like(self.axes[dim], array.indexes[dim]).rename(dim)})
        new = array.coords.to_dataset()
        new = new.drop_vars([c for c in new.coords if c not in along and c not in self.coords.indexes])
        new = new.assign_coords({c: new[c].expand_dims(dim) for c in along if dim not in new[c].dims})
        kept = self.coords.drop_vars(along)
        part = ArrayLabels(self.sizes | {dim: array.sizes[dim]}, kept, None, {}, {})
        values = part.aligned(array, np.nan, "the new slices")
        coords = self.coords
        if along:
            new = part.reordered(new, [d for d in kept.indexes if d in new.dims], np.nan, "the new slices")
            coords = xr.concat([coords, new], dim, coords="minimal", compat="override", join="override")
        sizes = self.sizes | {dim: self.sizes[dim] + array.sizes[dim]}
        return dataclasses.replace(self, sizes=sizes, coords=coords), arrays.read_slices(
            values, mode, len(sizes)
        )
