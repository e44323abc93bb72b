"""The labels of one mode, a pandas `Index`, in a saved file."""

import datetime
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.io import value_record
from jaxtucker.io.archive import Record


def write(index: Any) -> Record:
    """The stored fields of `index`, without its name."""
    pd = require("pandas", "pandas")
    if isinstance(index, pd.CategoricalIndex):
        categories = write(index.categories)
        return {"type": "category", "codes": index.codes, "categories": categories, "ordered": index.ordered}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"type": "zoned", "utc": index.tz_convert(None).to_numpy(), "zone": _zone(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "ordinals": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": write(index.left), "right": write(index.right)}
        return {"type": "interval", "closed": index.closed} | ends
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"type": "array", "values": index.to_numpy()}
    values = [None if v is pd.NA else value_record.write(v) for v in index.tolist()]
    return {"type": "list", "values": values, "dtype": str(index.dtype)}


def read(record: Record) -> Any:
    """The index that `write` was given."""
    pd = require("pandas", "pandas")
    match record["type"]:
        case "category":
            categories = read(record["categories"])
            return pd.Index(pd.Categorical.from_codes(record["codes"], categories, record["ordered"]))
        case "zoned":
            zone = record["zone"]
            zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
            return pd.DatetimeIndex(record["utc"]).tz_localize("UTC").tz_convert(zone)
        case "period":
            return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["frequency"])
        case "interval":
            return pd.IntervalIndex.from_arrays(read(record["left"]), read(record["right"]), record["closed"])
        case "array":
            return pd.Index(record["values"])
    values = [value_record.read(v) for v in record["values"]]
    return pd.Index(values, dtype=record["dtype"], tupleize_cols=False)


def _zone(tz: Any) -> str | float:
    """The IANA name, or a fixed offset in seconds."""
    if name := getattr(tz, "key", None) or getattr(tz, "zone", None):
        return str(name)
    if (offset := tz.utcoffset(None)) is not None:
        return float(offset.total_seconds())
    raise TypeError(f"cannot save the time zone {tz!r}; convert to a named one, such as 'Europe/Paris'")
