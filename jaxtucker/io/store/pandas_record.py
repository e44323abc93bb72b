"""A pandas `Index` or `DataFrame` in a saved file."""

import contextlib
import re
from typing import Any

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.io.store import value_record
from jaxtucker.io.store.archive import Record


def write_table(table: Any) -> Record:
    """The stored fields of `table`."""
    return {
        "index": write_index(table.index),
        "columns": write_index(table.columns),
        "values": [_write_values(table.iloc[:, k]) for k in range(table.shape[1])],
        "attrs": value_record.write(table.attrs),
    }


def read_table(record: Record) -> Any:
    """The DataFrame that `write_table` was given."""
    pd = require("pandas", "pandas")
    columns = [pd.Series(values, dtype=values.dtype) for values in map(_read_values, record["values"])]
    table = pd.concat(columns, axis=1).set_axis(read_index(record["index"]))
    table.columns, table.attrs = read_index(record["columns"]), value_record.read(record["attrs"])
    return table


def write_index(index: Any) -> Record:
    """The stored fields of `index`."""
    pd, names = require("pandas", "pandas"), {"names": value_record.write(list(index.names))}
    if isinstance(index, pd.MultiIndex):
        levels = list(map(write_index, index.levels))
        return names | {"type": "levels", "levels": levels, "codes": list(index.codes)}
    if isinstance(index, pd.RangeIndex):
        return names | {"type": "range", "range": [index.start, index.stop, index.step]}
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    names |= {"calendar": True} if is_a(index, "xarray", "CFTimeIndex") else {}
    return names | _write_values(index) | ({"step": index.freqstr} if regular else {})


def read_index(record: Record) -> Any:
    """The index that `write_index` was given. Format 1 has no names."""
    pd = require("pandas", "pandas")
    if record["type"] == "levels":
        index = pd.MultiIndex(list(map(read_index, record["levels"])), record["codes"])
    elif record["type"] == "range":
        index = pd.RangeIndex(*record["range"])
    else:
        index = pd.Index(values := _read_values(record), values.dtype, tupleize_cols=False)
    index = require("xarray", "xarray").CFTimeIndex(index) if "calendar" in record else index
    if "step" in record:
        # A name does not bring back a frequency with holidays, and versions of pandas differ in their names.
        with contextlib.suppress(ValueError):
            index = type(index)(index, freq=record["step"])
    return index.set_names(value_record.read(record["names"])) if "names" in record else index


def _write_values(holder: Any) -> Record:
    """The values of an index or a column, with their type."""
    pd, array, dtype = require("pandas", "pandas"), holder.array, holder.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = write_index(array.categories)
        return {"type": "category", "codes": array.codes, "categories": categories, "ordered": array.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = value_record.write_zone(dtype.tz)
        return {"type": "zoned", "utc": array.tz_convert(None).to_numpy(), "zone": zone}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "ordinals": array.asi8, "frequency": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = {"left": write_index(array.left), "right": write_index(array.right)}
        return {"type": "interval", "closed": array.closed} | ends
    if isinstance(dtype, pd.SparseDtype):
        parts = array.sp_values, array.sp_index.indices, array.fill_value, len(array)
        return {"type": "sparse", "parts": value_record.write(parts)}
    if isinstance(dtype, pd.ArrowDtype):
        pa = require("pyarrow", "arrow")
        table = pa.table({"values": pa.chunked_array(array.__arrow_array__())})
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
            stream.write_table(table)
        return {"type": "arrow", "stream": np.frombuffer(sink.getvalue(), np.uint8)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"type": "array", "values": holder.to_numpy()}
    if dtype.kind in "iufb":
        values = array.to_numpy(dtype.numpy_dtype, na_value=0)
        return {"type": "nullable", "values": values, "gaps": array.isna()}
    name = f"string[{dtype.storage}]" if dtype.name == "string" else str(dtype)
    return {"type": "list", "values": [value_record.write(v) for v in holder.tolist()], "dtype": name}


def _read_values(record: Record) -> Any:
    pd = require("pandas", "pandas")
    match record["type"]:
        case "category":
            categories = read_index(record["categories"])
            return pd.Categorical.from_codes(record["codes"], categories, record["ordered"])
        case "zoned":
            zone = value_record.read_zone(record["zone"])
            return pd.DatetimeIndex(record["utc"]).tz_localize("UTC").tz_convert(zone)
        case "period":
            return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["frequency"])
        case "interval":
            ends = read_index(record["left"]), read_index(record["right"])
            return pd.IntervalIndex.from_arrays(*ends, record["closed"])
        case "sparse":
            values, places, fill, length = value_record.read(record["parts"])
            if hasattr(pd.arrays.SparseArray, "from_indices"):  # From pandas 3.1.
                return pd.arrays.SparseArray.from_indices(values, places, length, fill)
            stored = pd.arrays.SparseArray(np.isin(np.arange(length), places), fill_value=False).sp_index
            return pd.arrays.SparseArray(values, stored, fill)
        case "arrow":
            table = require("pyarrow", "arrow").ipc.open_stream(record["stream"].tobytes()).read_all()
            return pd.arrays.ArrowExtensionArray(table["values"])
        case "array":
            return record["values"]
        case "nullable":
            array = pd.array(record["values"])
            array[record["gaps"]] = pd.NA
            return array
    values = np.fromiter(map(value_record.read, record["values"]), object)
    return pd.Index(values, _dtype(record["dtype"]), tupleize_cols=False)


def _dtype(name: str) -> Any:
    """The dtype of this name. Format 1 names Arrow's too, but pandas cannot parse those with parameters."""
    pd = require("pandas", "pandas")
    if name.endswith("[pyarrow]"):
        pa = require("pyarrow", "arrow")
        if decimal := re.match(r"(decimal\d+)\((\d+), (-?\d+)\)", name):
            return pd.ArrowDtype(getattr(pa, decimal[1])(int(decimal[2]), int(decimal[3])))
    try:
        return pd.api.types.pandas_dtype(name)
    except (TypeError, RuntimeError):
        return object
