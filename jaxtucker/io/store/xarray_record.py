"""An xarray Dataset in a saved file."""

import warnings
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.io.store import pandas_record, value_record
from jaxtucker.io.store.archive import Record


def write(dataset: Any) -> Record:
    """The stored fields of `dataset`."""
    groups = {"coords": dataset.coords, "variables": dataset.data_vars}
    stored = {group: [_write_variable(dataset, name) for name in names] for group, names in groups.items()}
    return stored | write_notes(dataset)


def read(record: Record) -> Any:
    """The Dataset that `write` was given."""
    coords, variables = (
        {value_record.read(v["name"]): v for v in record.get(group, ())} for group in ("coords", "variables")
    )
    dataset = require("xarray", "xarray").Dataset(
        {name: _read_variable(v) for name, v in variables.items()},
        {name: _read_variable(c) for name, c in coords.items() if "levels" not in c},
    )
    for name, c in coords.items():
        if "levels" in c:
            dataset = dataset.set_index({name: value_record.read(c["levels"])})
    dataset.attrs, dataset.encoding = read_notes(record)
    return dataset


def write_notes(holder: Any) -> Record:
    """Its attributes and its encoding. The latter can hold live objects, such as Zarr's codecs."""
    encoding = []
    for key, value in holder.encoding.items():
        try:
            encoding.append([value_record.write(key), value_record.write(value)])
        except TypeError:
            warnings.warn(f"the encoding's {key!r} cannot be saved, and is left out", stacklevel=2)
    return {"attrs": value_record.write(holder.attrs), "encoding": {"dict": encoding}}


def read_notes(record: Record) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The attributes and the encoding. Format 1 has no encoding."""
    return value_record.read(record.get("attrs")) or {}, value_record.read(record.get("encoding")) or {}


def _write_variable(dataset: Any, name: Any) -> Record:
    variable, record = dataset.variables[name], {"name": value_record.write(name)}
    if name in dataset.dims and (index := dataset.get_index(name)).nlevels > 1:
        return record | {"levels": value_record.write(list(index.names))}
    record |= {"dims": value_record.write(variable.dims)} | write_notes(variable)
    if isinstance(variable.dtype, np.dtype) or variable.ndim != 1:
        return record | {"values": value_record.write(variable.values)}
    return record | {"index": pandas_record.write_index(require("pandas", "pandas").Index(variable.data))}


def _read_variable(record: Record) -> tuple[Any, ...]:
    values = (
        pandas_record.read_index(record["index"])
        if "index" in record
        else value_record.read(record["values"])
    )
    return value_record.read(record["dims"]), values, *read_notes(record)
