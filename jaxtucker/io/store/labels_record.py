"""What a model knows of the labelled object that it came from, in a saved file."""

from typing import Any

import numpy as np

from jaxtucker.adapters.base import Labels
from jaxtucker.adapters.labelled_array import DATA, ArrayLabels
from jaxtucker.adapters.long_table import FrameLabels
from jaxtucker.adapters.series import SeriesLabels
from jaxtucker.adapters.wide_table import TableLabels
from jaxtucker.io.store import pandas_record, value_record, xarray_record
from jaxtucker.io.store.archive import Record
from jaxtucker.sampling.sample import Sample


def write(labels: Any, sample: Sample) -> Record:
    """The stored fields of `labels`. Of the numbers that were completed, only the known entries are kept."""
    names, name = list(labels.axes), getattr(labels, "name", None)
    record = {"names": value_record.write(names), "name": value_record.write(name)}
    if isinstance(labels, ArrayLabels) and labels.is_array:
        record |= xarray_record.write(labels.dataset.drop_vars(DATA))
        return record | {"type": "DataArray"} | xarray_record.write_notes(labels.dataset[DATA])
    if isinstance(labels, ArrayLabels):
        record |= xarray_record.write(labels.blanked(sample))
        return record | {"type": "Dataset", "filled": value_record.write(labels.names)}
    record["axes"] = [pandas_record.write_index(axis) for axis in labels.axes.values()]
    if isinstance(labels, FrameLabels):
        record |= {"type": "DataFrame", "value": value_record.write(labels.value)}
        return record | {"attrs": value_record.write_some(labels.attrs, "the table's attribute")}
    record |= {"type": "Series" if isinstance(labels, SeriesLabels) else "wide", "levels": labels.levels}
    return record | {"table": pandas_record.write_table(labels.blanked(sample)), "numeric": labels.numeric}


def read(record: Record, shape: tuple[int, ...]) -> Labels:
    """The labels of a tensor of this shape."""
    names, name = tuple(value_record.read(record["names"])), value_record.read(record.get("name"))
    if record["type"] == "DataArray":
        blank = names, np.broadcast_to(np.float16(np.nan), shape), *xarray_record.read_notes(record)
        return ArrayLabels(xarray_record.read(record, {DATA: blank}), [DATA], names, name)
    if record["type"] == "Dataset":
        return ArrayLabels(xarray_record.read(record, {}), value_record.read(record["filled"]), names)
    axes = dict(zip(names, map(pandas_record.read_index, record["axes"]), strict=True))
    if record["type"] == "DataFrame":
        # Formats 1 and 2 have no attributes here.
        value, attrs = value_record.read(record["value"]), value_record.read(record.get("attrs")) or {}
        return FrameLabels({n: axis.rename(n) for n, axis in axes.items()}, value, attrs)
    fields = pandas_record.read_table(record["table"]), record["numeric"], axes, tuple(record["levels"])
    return TableLabels(*fields) if record["type"] == "wide" else SeriesLabels(*fields, name)
