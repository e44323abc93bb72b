"""Matching one xarray object to the coordinates of another, and joining the two."""

from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.adapters.labels import check_kind, check_new, check_units, like, positions


def indexes_of(data: Any) -> dict[Any, Any]:
    """The labels of each coordinate that has an index of any kind, and one dimension."""
    return {name: _labels(data, name) for name in data.xindexes if data[name].ndim == 1}


def _labels(data: Any, name: Any) -> Any:
    return (
        data[name].variable.to_index().rename(name)
        if name not in data.dims
        else data[name].variable.to_index()
    )


def matched(other: Any, coords: Any, sizes: dict[Any, int], fill: Any, what: str) -> Any:
    """`other` in the order of `coords` along the dimensions in `sizes`, with `fill` where it has no slice.

    Slices go by a shared index, or else by position. Every other coordinate that the two share over those
    dimensions must then agree. The result no longer has the shared ones.
    """
    indexes, places = indexes_of(coords), {}
    shared = [n for n, c in coords.coords.items() if n in other.coords and set(c.dims) == set(other[n].dims)]
    shared = [n for n in shared if coords[n].dims and set(coords[n].dims) <= set(sizes)]
    for dim, size in sizes.items():
        key = next(
            (n for n in (dim, *shared) if n in shared and n in indexes and coords[n].dims == (dim,)), None
        )
        if key is None and other.sizes[dim] != size:
            raise ValueError(f"{dim!r} has {size} slices, but {other.sizes[dim]} in {what}")
        if key is not None and not (theirs := _labels(other, key)).equals(indexes[key]):
            places[dim] = positions(key, indexes[key], theirs)
            if len(np.unique(places[dim])) < len(theirs):
                raise ValueError(f"the labels of {key!r} repeat in {what}")
        if key is not None:
            # The key and the levels of a MultiIndex are what the slices were matched by.
            matched_by = coords.xindexes.get_all_coords(key)
            other = other.drop_vars([n for n in matched_by if n in shared or n in other.xindexes])
            shared = [n for n in shared if n not in matched_by]
    for name in shared:
        _check_agrees(name, coords[name].variable.isel(places, "ignore"), other[name].variable, what)
    other = other.drop_vars([*shared, *(n for n in other.xindexes if set(other[n].dims) & set(sizes))])
    other = other.assign_coords(places).reindex({d: np.arange(sizes[d]) for d in places}, fill_value=fill)
    return other.drop_vars(places)


def _check_agrees(name: Any, ours: Any, theirs: Any, what: str) -> None:
    """Refuse other values of a coordinate. Floats may have been through float32."""
    ours, theirs = ours.to_base_variable(), theirs.to_base_variable().transpose(*ours.dims)
    are_floats = ours.dtype.kind == theirs.dtype.kind == "f"
    if not (np.allclose(ours, theirs, 2**-23, 0, equal_nan=True) if are_floats else ours.equals(theirs)):
        raise ValueError(
            f"the coordinate {name!r} of {what} contradicts the one that the data have. Bring the two into "
            "one order, index by that coordinate with set_xindex, or drop it"
        )


def as_slices(new: Any, old: Any, sizes: dict[Any, int], dim: Any) -> Any:
    """The Dataset `new` as slices along `dim`, matched to the Dataset `old` in the other dimensions."""
    along = [name for name, c in old.coords.items() if dim in c.dims]
    if dim not in new.dims and dim in sizes:
        single = [name for name in along if name in new.coords and name != dim]
        new = new.reset_coords(single).expand_dims(dim).set_coords(single)
    if missing := [d for d in sizes if d not in new.dims] + [c for c in along if c not in new.coords]:
        raise ValueError(f"the new slices lack the dimensions or coordinates {missing}")
    for name in set(old.variables) & set(new.variables):
        check_units(repr(name), old[name].attrs, new[name].attrs)
        if name in old.coords and not old[name].ndim and not new[name].ndim:
            _check_agrees(name, old[name].variable, new[name].variable, "the new slices")
    # The levels of a MultiIndex repeat, so only their combinations must be new.
    keys = [name for name in indexes_of(old) if name == dim or dim not in old.xindexes.get_all_coords(name)]
    for name in (name for name in along if old[name].ndim == new[name].ndim == 1):
        ours, theirs = _labels(old, name).dropna(), _labels(new, name).dropna()
        (check_new if name in keys and ours.is_unique else check_kind)(name, ours, like(ours, theirs))
    return matched(new, old, {d: n for d, n in sizes.items() if d != dim}, np.nan, "the new slices")


def joined(old: Any, new: Any, dim: Any) -> Any:
    """The Dataset `old` and then the slices `new`. What does not vary along `dim` stays as it is in `old`."""
    xr, along = require("xarray", "xarray"), [name for name, v in old.variables.items() if dim in v.dims]
    if not along:
        return old
    parts = [part.drop_vars([name for name in part.variables if name not in along]) for part in (old, new)]
    # xarray joins only the index of pandas on the dimension itself, so any other is built again afterwards.
    others = [(index, list(names)) for index, names in parts[0].xindexes.group_by_index() if dim not in names]
    parts = [part.drop_indexes([n for _, names in others for n in names], errors="ignore") for part in parts]
    if (axis := indexes_of(old).get(dim)) is not None and axis.nlevels == 1:
        parts = [
            p.assign_coords({dim: (dim, like(axis, _labels(p, dim)), old[dim].attrs, old[dim].encoding)})
            for p in parts
        ]
    grown = xr.concat(parts, dim, "minimal", "minimal", "override", join="override")
    for index, names in others:
        grown = grown.set_xindex(names, type(index) if len(names) > 1 else None)
    whole = old.drop_dims(dim).merge(grown, compat="override", join="override", combine_attrs="override")
    whole = whole[list(old.data_vars)].assign_coords(whole.coords)
    whole.encoding = old.encoding
    return whole
