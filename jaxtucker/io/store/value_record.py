"""Single labels, names and attributes in a saved file, each with its type."""

import collections
import datetime
import decimal
import re
import sys
import uuid
from typing import Any

import jax
import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker._process import warn_user


def write(value: Any) -> Any:
    """`value` as it is if JSON keeps it, or else as `{type: content}`."""
    if isinstance(value, np.ma.MaskedArray):
        return {"masked": [write(value.filled(value.dtype.type())), np.ma.getmaskarray(value)]}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype.kind in "OT":
            return {"objects": [list(np.shape(value)), [write(v) for v in np.ravel(value)]]}
        return {"scalar": np.asarray(value)} if isinstance(value, np.generic) else {"array": value}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return {"float": repr(value)}
    if isinstance(value, tuple) and (names := getattr(value, "_fields", None)):
        return {"named": [type(value).__name__, names, [write(v) for v in value]]}
    for group in (list, tuple, set):
        if isinstance(value, group):
            return {group.__name__: [write(v) for v in value]}
    if isinstance(value, dict):
        return {"dict": [[write(k), write(v)] for k, v in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if isinstance(value, uuid.UUID):
        return {"uuid": value.hex}
    if isinstance(value, np.dtype):
        return {"dtype": value.str}
    if is_a(value, "cftime", "datetime"):
        return {"cftime": [value.calendar, value.has_year_zero, *value.timetuple()[:6], value.microsecond]}
    if (pd := sys.modules.get("pandas")) and (stored := _write_pandas(value, pd)):
        return stored
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    raise TypeError(
        f"cannot save the label or attribute {value!r} of type {type(value).__name__}; "
        "convert it to text, a number or a date"
    )


def write_some(notes: dict[Any, Any], what: str) -> Any:
    """A dict whose items must not stand in the way of saving. Those that cannot be saved give a warning."""
    items = []
    for key, value in notes.items():
        try:
            items.append([write(key), write(value)])
        except TypeError:
            warn_user(f"{what} {key!r} cannot be saved, and is left out")
    return {"dict": items}


def _write_pandas(value: Any, pd: Any) -> dict[str, Any] | None:
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp):
        text = value.isoformat()
        return {"timestamp": text} if value.tz is None else {"zoned": [text, write_zone(value.tz)]}
    if isinstance(value, pd.Timedelta):
        return {"duration": np.asarray(value.to_timedelta64())}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [write(value.left), write(value.right), value.closed]}
    return None


def write_zone(tz: Any) -> str | float:
    """The IANA name, or a fixed offset in seconds."""
    if name := getattr(tz, "key", None) or getattr(tz, "zone", None):
        return str(name)
    if (offset := tz.utcoffset(None)) is not None:
        return float(offset.total_seconds())
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/|(?!/))(.*)'\)", repr(tz)):
        return found[1]  # One of dateutil, which keeps only its file's name.
    raise TypeError(f"cannot save the time zone {tz!r}; convert to a named one, such as 'Europe/Paris'")


def read_zone(zone: str | float) -> Any:
    """What pandas takes for the zone that `write_zone` was given."""
    return zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))


def _pandas() -> Any:
    return require("pandas", "pandas")


def _calendar_date(parts: list[Any]) -> Any:
    cftime, (calendar, has_year_zero, *fields) = require("cftime", "cftime"), parts
    # This gives the calendar's own subclass, which xarray asks for.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)


def read(stored: Any) -> Any:
    """The value that `write` was given."""
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    return _READERS[kind](content)


_READERS: dict[str, Any] = {
    "array": lambda array: array,
    "scalar": lambda array: array[()],
    "objects": lambda pair: np.fromiter(map(read, pair[1]), object).reshape(pair[0]),
    "masked": lambda pair: np.ma.array(read(pair[0]), mask=pair[1]),
    "named": lambda parts: collections.namedtuple(*parts[:2], rename=True)(*map(read, parts[2])),
    "float": float,
    "list": lambda items: [read(v) for v in items],
    "tuple": lambda items: tuple(read(v) for v in items),
    "set": lambda items: {read(v) for v in items},
    "dict": lambda pairs: {read(k): read(v) for k, v in pairs},
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "dtype": np.dtype,
    "cftime": _calendar_date,
    "missing": lambda name: {"NA": _pandas().NA, "NaT": _pandas().NaT}[name],
    "timestamp": lambda text: _pandas().Timestamp(text),
    "zoned": lambda pair: _pandas().Timestamp(pair[0]).tz_convert(read_zone(pair[1])),
    "duration": lambda array: _pandas().Timedelta(array[()]),
    "period": lambda pair: _pandas().Period(ordinal=pair[0], freq=pair[1]),
    "interval": lambda parts: _pandas().Interval(*map(read, parts)),
    # Format 1 has pandas' missing time as a datetime.
    "datetime": lambda text: _pandas().NaT if text == "NaT" else datetime.datetime.fromisoformat(text),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda parts: datetime.timedelta(*parts),
}
