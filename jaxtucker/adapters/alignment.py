"""Matching one xarray object to the coordinates of another, and joining the two."""

from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.adapters.encoding import writable
from jaxtucker.adapters.labels import appended, check_kind, check_new, check_units, like, positions


def indexes_of(data: Any) -> dict[Any, Any]:
    """The labels of each coordinate that has an index of any kind, and one dimension."""
    return {name: data[name].to_index() for name in data.xindexes if data[name].ndim == 1}


def matched(other: Any, coords: Any, sizes: dict[Any, int], fill: Any, what: str) -> Any:
    """`other` in the order of `coords` along the dimensions in `sizes`, with `fill` where it has no slice.

    Slices go by a shared index, or else by position. Every other coordinate that the two share over those
    dimensions must then agree. The result no longer has any coordinate over them.
    """
    indexes, places, other = indexes_of(coords), {}, _in_level_order(other, coords)
    shared = [n for n, c in coords.coords.items() if n in other.coords and set(c.dims) == set(other[n].dims)]
    shared = [n for n in shared if coords[n].dims and set(coords[n].dims) <= set(sizes)]
    for dim, size in sizes.items():
        keys = [n for n in (dim, *shared) if n in shared and n in indexes and coords[n].dims == (dim,)]
        if keys:
            if not (theirs := other[keys[0]].to_index()).equals(indexes[keys[0]]):
                places[dim] = positions(keys[0], indexes[keys[0]], theirs, are_distinct=True)
            # The key, and the levels of a MultiIndex, agree by the matching.
            shared = [n for n in shared if n not in coords.xindexes.get_all_coords(keys[0])]
        elif other.sizes[dim] != size:
            raise ValueError(f"{dim!r} has {size} slices, but {other.sizes[dim]} in {what}")
    for name in shared:
        _check_agrees(name, coords[name].variable.isel(places, "ignore"), other[name].variable, what)
    other = other.drop_vars([n for n, c in other.coords.items() if c.dims and set(c.dims) <= set(sizes)])
    other = other.assign_coords(places).reindex({d: np.arange(sizes[d]) for d in places}, fill_value=fill)
    return other.drop_vars(places)


def _in_level_order(other: Any, coords: Any) -> Any:
    """`other` with the levels of each MultiIndex in the order that they have in `coords`."""
    ours, theirs = ({d: i.names for d, i in indexes_of(x).items() if i.nlevels > 1} for x in (coords, other))
    return other.reorder_levels({d: ours[d] for d in theirs if set(ours.get(d, ())) == set(theirs[d])})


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
        if dim in old.xindexes and len(levels := old[dim].to_index().names) > 1:
            new = new.drop_vars(dim).set_index({dim: list(levels)})
    if missing := [d for d in sizes if d not in new.dims] + [c for c in along if c not in new.coords]:
        raise ValueError(f"the new slices lack the dimensions or coordinates {missing}")
    for name in set(old.variables) & set(new.variables):
        check_units(repr(name), old[name].attrs, new[name].attrs)
        if name in old.coords and not old[name].ndim and not new[name].ndim:
            _check_agrees(name, old[name].variable, new[name].variable, "the new slices")
    # What does not vary along `dim` describes the other dimensions, as a coordinate does.
    still = [n for n in new.data_vars if n in old and dim not in old[n].dims] if dim in sizes else []
    old, new = old.set_coords(still), _in_level_order(new, old).set_coords(still)
    keys = [dim] if dim in old.xindexes else old.xindexes
    for name in (name for name in along if old[name].ndim == new[name].ndim == 1):
        ours, theirs = old[name].to_index().dropna(), new[name].to_index().dropna()
        (check_new if name in keys and ours.is_unique else check_kind)(name, ours, like(ours, theirs))
    others = {d: n for d, n in old.sizes.items() if d in new.dims and d != dim}
    return matched(new, old, others, np.nan, "the new slices")


def joined(old: Any, new: Any, dim: Any) -> Any:
    """The Dataset `old` and then the slices `new`. What does not vary along `dim` stays as it is in `old`."""
    xr, along = require("xarray", "xarray"), [name for name, v in old.variables.items() if dim in v.dims]
    parts = [part.drop_vars([name for name in part.variables if name not in along]) for part in (old, new)]
    # xarray cannot join every kind of index, so all but a MultiIndex are built again afterwards.
    others = [(index, list(names)) for index, names in parts[0].xindexes.group_by_index() if dim not in names]
    own = [n for n, index in indexes_of(old).items() if n == dim and index.nlevels == 1]
    indexed = [name for _, names in others for name in names]
    parts = [part.drop_vars(own).drop_indexes(indexed, errors="ignore") for part in parts]
    grown = xr.concat(parts, dim, "minimal", "minimal", "override", join="override")
    for ours in (old[n] for n in own):
        grown.coords[dim] = (
            dim,
            appended(dim, ours.to_index(), new[dim].to_index()),
            ours.attrs,
            ours.encoding,
        )
    for variable in (v for v in grown.variables.values() if v.dtype.kind in "iuf"):
        variable.encoding = writable(variable.encoding, variable.values, may_round=False)
    for index, names in others:
        grown = grown.set_xindex(names, type(index) if len(names) > 1 else None)
    whole = old.drop_dims(dim).merge(grown, compat="override", join="override", combine_attrs="override")
    whole = whole[list(old.data_vars)].assign_coords(whole.coords)
    whole.encoding = old.encoding
    return whole
