"""An xarray Dataset in a saved file."""

import functools
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.io.store import pandas_record, value_record
from jaxtucker.io.store.archive import Record


def write(dataset: Any) -> Record:
    """The stored fields of `dataset`."""
    groups = {"coords": dataset.coords, "variables": dataset.data_vars}
    stored = {group: [_write_variable(dataset, name) for name in names] for group, names in groups.items()}
    indexes = [_write_index(index, dict(coords)) for index, coords in dataset.xindexes.group_by_index()]
    return stored | {"indexes": indexes} | write_notes(dataset)


def read(record: Record, others: dict[Any, Any]) -> Any:
    """The Dataset that `write` was given, with these `others` among its variables."""
    coords = {value_record.read(c["name"]): c for c in record["coords"]}
    variables = {value_record.read(v["name"]): _read_variable(v) for v in record.get("variables", ())}
    plain = {name: _read_variable(c) for name, c in coords.items() if "levels" not in c}
    dataset = require("xarray", "xarray").Dataset(variables | others, plain)
    for name, c in coords.items():
        if "levels" in c:
            dataset = dataset.set_index({name: value_record.read(c["levels"])})
    # Up to format 3 there is no list, and each coordinate that is named like its dimension is an index.
    if "indexes" in record:
        dataset = dataset.drop_indexes([n for n in dataset.xindexes if dataset.indexes[n].nlevels == 1])
        dataset = functools.reduce(_with_index, record["indexes"], dataset)
    dataset.attrs, dataset.encoding = read_notes(record)
    return dataset


def _write_index(index: Any, coords: dict[Any, Any]) -> Record:
    kind, names = type(index).__name__, list(coords)
    if getattr(require("xarray.indexes", "xarray"), kind, None) is not type(index) or "Transform" in kind:
        raise TypeError(f"cannot save the {kind} of {names}; complete the data after drop_indexes({names})")
    ends = {"ends": [index.start, index.stop, index.step]} if kind == "RangeIndex" else {}
    return {"kind": kind, "names": value_record.write(names)} | ends


def _with_index(dataset: Any, record: Record) -> Any:
    xr, names = require("xarray", "xarray"), value_record.read(record["names"])
    kind, first = getattr(require("xarray.indexes", "xarray"), record["kind"]), dataset[names[0]]
    if "ends" not in record:
        return dataset if names[0] in dataset.xindexes else dataset.set_xindex(names, kind)
    options = {"coord_name": first.name, "dim": first.dims[0], "dtype": first.dtype}
    start, stop, step = record["ends"]
    # The two ways to make a range round its labels differently.
    coords = xr.Coordinates.from_xindex(kind.arange(start, stop - step / 2, step, **options))
    if not np.array_equal(coords[first.name], first):
        coords = xr.Coordinates.from_xindex(kind.linspace(start, stop, first.size, False, **options))
    coords[first.name].attrs, coords[first.name].encoding = first.attrs, first.encoding
    return dataset.assign_coords(coords)


def write_notes(holder: Any) -> Record:
    """Its attributes and its encoding. The latter can hold live objects, such as Zarr's codecs."""
    encoding = value_record.write_some(holder.encoding, "the encoding's")
    return {"attrs": value_record.write(holder.attrs), "encoding": encoding}


def read_notes(record: Record) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The attributes and the encoding. Format 1 has no encoding."""
    return value_record.read(record.get("attrs")) or {}, value_record.read(record.get("encoding")) or {}


def _write_variable(dataset: Any, name: Any) -> Record:
    variable, record = dataset.variables[name], {"name": value_record.write(name)}
    if name in dataset.dims and variable.ndim == 1 and (levels := variable.to_index_variable().level_names):
        return record | {"levels": value_record.write(list(levels))}
    record |= {"dims": value_record.write(variable.dims)} | write_notes(variable)
    if isinstance(variable.dtype, np.dtype) or variable.ndim != 1:
        return record | {"values": value_record.write(variable.values)}
    return record | {"index": pandas_record.write_index(require("pandas", "pandas").Index(variable.data))}


def _read_variable(record: Record) -> tuple[Any, ...]:
    is_pandas = "index" in record
    values = pandas_record.read_index(record["index"]) if is_pandas else value_record.read(record["values"])
    return value_record.read(record["dims"]), values, *read_notes(record)
