"""What a model knows of its DataFrame or DataArray, in a saved file."""

from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.adapters.dataarray import ArrayLabels
from jaxtucker.adapters.dataframe import FrameLabels
from jaxtucker.io import index_record, value_record
from jaxtucker.io.archive import Record


def write(labels: Any) -> Record:
    """The stored fields of `labels`."""
    names = value_record.write(list(labels.axes))
    if isinstance(labels, FrameLabels):
        axes = [index_record.write(axis) for axis in labels.axes.values()]
        return {"type": "DataFrame", "names": names, "axes": axes, "value": value_record.write(labels.value)}
    return {
        "type": "DataArray",
        "names": names,
        "name": value_record.write(labels.name),
        "attrs": value_record.write(labels.attrs),
        "coords": [_write_coordinate(labels.coords, name) for name in labels.coords.coords],
    }


def read(record: Record, shape: tuple[int, ...]) -> FrameLabels | ArrayLabels:
    """The labels of a tensor of this shape."""
    names = value_record.read(record["names"])
    if record["type"] == "DataFrame":
        axes = {n: index_record.read(a).rename(n) for n, a in zip(names, record["axes"], strict=True)}
        return FrameLabels(axes, value_record.read(record["value"]))
    stored = {value_record.read(c["name"]): c for c in record["coords"]}
    coords = require("xarray", "xarray").Dataset(
        coords={name: _read_coordinate(c) for name, c in stored.items() if "levels" not in c}
    )
    for name, c in stored.items():
        if "levels" in c:
            coords = coords.set_index({name: value_record.read(c["levels"])})
    name, attrs = value_record.read(record["name"]), value_record.read(record["attrs"])
    return ArrayLabels(dict(zip(names, shape, strict=True)), coords, name, attrs)


def _write_coordinate(coords: Any, name: Any) -> Record:
    variable, record = coords.variables[name], {"name": value_record.write(name)}
    if name in coords.dims and (index := coords.get_index(name)).nlevels > 1:
        return record | {"levels": value_record.write(list(index.names))}
    record |= {"dims": value_record.write(variable.dims), "attrs": value_record.write(variable.attrs)}
    if isinstance(variable.dtype, np.dtype) or variable.ndim != 1:
        return record | {"values": value_record.write(variable.values)}
    return record | {"index": index_record.write(require("pandas", "pandas").Index(variable.data))}


def _read_coordinate(record: Record) -> tuple[Any, Any, Any]:
    values = index_record.read(record["index"]) if "index" in record else value_record.read(record["values"])
    return value_record.read(record["dims"]), values, value_record.read(record["attrs"])
