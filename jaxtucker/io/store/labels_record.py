"""What a model knows of the labelled object that it came from, in a saved file."""

from typing import Any

from jaxtucker._process import warn_user
from jaxtucker.adapters.base import Labels
from jaxtucker.adapters.dataarray import ArrayLabels
from jaxtucker.adapters.dataset import DatasetLabels
from jaxtucker.adapters.long_table import FrameLabels
from jaxtucker.adapters.series import SeriesLabels
from jaxtucker.adapters.wide_table import TableLabels
from jaxtucker.io.store import pandas_record, value_record, xarray_record
from jaxtucker.io.store.archive import Record


def write(labels: Any) -> Record:
    """The stored fields of `labels`."""
    record = {"names": value_record.write(list(labels.axes))}
    match labels:
        case FrameLabels(axes, value, attrs):
            record["attrs"] = _storable(attrs)
            stored = [pandas_record.write_index(axis) for axis in axes.values()]
            return record | {"type": "DataFrame", "axes": stored, "value": value_record.write(value)}
        case TableLabels(table, numeric, axes, levels):
            record |= {"axes": [pandas_record.write_index(axis) for axis in axes.values()], "levels": levels}
            return record | {"type": "wide", "table": pandas_record.write_table(table), "numeric": numeric}
        case SeriesLabels(column, name):
            return write(column) | {"type": "Series", "name": value_record.write(name)}
        case DatasetLabels(dataset, names, _):
            return (
                record
                | {"type": "Dataset", "filled": value_record.write(names)}
                | xarray_record.write(dataset)
            )
    return record | {
        "type": "DataArray",
        "name": value_record.write(labels.name),
        **xarray_record.write(labels.coords),
        **xarray_record.write_notes(labels),
    }


def _storable(attrs: dict[Any, Any]) -> Any:
    """A long table's attributes. They must not stand in the way of saving its model."""
    try:
        return value_record.write(attrs)
    except TypeError as error:
        warn_user(f"the table's attrs are not saved: {error}")
        return None


def read(record: Record, shape: tuple[int, ...]) -> Labels:
    """The labels of a tensor of this shape."""
    names = value_record.read(record["names"])
    if record["type"] == "DataArray":
        # The attributes and the encoding in the record are those of the array, not of its coordinates.
        coords = xarray_record.read(record | {"attrs": None, "encoding": None})
        name = value_record.read(record["name"])
        return ArrayLabels(
            dict(zip(names, shape, strict=True)), coords, name, *xarray_record.read_notes(record)
        )
    if record["type"] == "Dataset":
        return DatasetLabels(xarray_record.read(record), value_record.read(record["filled"]), tuple(names))
    axes = dict(zip(names, map(pandas_record.read_index, record["axes"]), strict=True))
    if record["type"] == "DataFrame":
        # Formats 1 and 2 have no attributes here.
        value, attrs = value_record.read(record["value"]), value_record.read(record.get("attrs")) or {}
        return FrameLabels({n: axis.rename(n) for n, axis in axes.items()}, value, attrs)
    table, (rows, columns) = pandas_record.read_table(record["table"]), record["levels"]
    labels = TableLabels(table, record["numeric"], axes, (rows, columns))
    return labels if record["type"] == "wide" else SeriesLabels(labels, value_record.read(record["name"]))
