"""Single labels, names and attributes in a saved file, each with its type."""

import datetime
import decimal
import sys
from typing import Any

import jax
import numpy as np

from jaxtucker._extras import require


def write(value: Any) -> Any:
    """`value` as it is if JSON keeps it, or else as `{type: content}`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype == object:
            return {"objects": [list(np.shape(value)), [write(v) for v in np.ravel(value)]]}
        return {"scalar": np.asarray(value)} if isinstance(value, np.generic) else {"array": value}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return {"float": repr(value)}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [write(v) for v in value]}
    if isinstance(value, dict):
        return {"dict": [[write(k), write(v)] for k, v in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if (pd := sys.modules.get("pandas")) and isinstance(value, pd.Timestamp):
        return {"timestamp": value.isoformat()}
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    raise TypeError(
        f"cannot save the label or attribute {value!r} of type {type(value).__name__}; "
        "convert it to text, a number or a date"
    )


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
    "float": float,
    "list": lambda items: [read(v) for v in items],
    "tuple": lambda items: tuple(read(v) for v in items),
    "dict": lambda pairs: {read(k): read(v) for k, v in pairs},
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "timestamp": lambda text: require("pandas", "pandas").Timestamp(text),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda parts: datetime.timedelta(*parts),
}
