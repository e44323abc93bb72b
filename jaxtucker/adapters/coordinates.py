"""Where the slices of a mode lie, if its labels are dates or numbers."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxtucker._extras import is_a, require
from jaxtucker.adapters.labels import plain


class Coordinate(NamedTuple):
    """A distinct, finite number for each slice. Times are known to be ordered; numbers may be mere names."""

    places: np.ndarray
    is_time: bool


def coordinate(axis: Any) -> Coordinate | None:
    """That of a pandas `Index`, or `None` if its labels are not places on a line."""
    pd = require("pandas", "pandas")
    if axis.nlevels > 1:
        return None
    if axis.hasnans:
        return _with_missing(axis)
    if isinstance(axis := plain(axis), pd.IntervalIndex):
        axis = axis.mid
    if isinstance(axis, pd.PeriodIndex):
        found = Coordinate(axis.asi8 - axis.asi8[0], True)
    elif axis.dtype.kind in "iuf":
        found = Coordinate(axis.to_numpy(float), False)
    elif axis.dtype.kind in "mM" and isinstance(axis, pd.DatetimeIndex | pd.TimedeltaIndex):
        # Three centuries of nanoseconds overflow a signed difference.
        ticks = (axis.asi8 - axis.asi8.min()).view(np.uint64).astype(float)
        found = Coordinate((ticks - ticks[0]) / (pd.Timedelta(1, "s") / pd.Timedelta(1, axis.unit)), True)
    elif all(map(_is_time, labels := list(axis))) and len(set(map(type, labels))) == 1:
        second = datetime.timedelta(seconds=1)
        found = Coordinate(np.array([(label - labels[0]) / second for label in labels]), True)
    else:
        return None
    places = np.asarray(found.places, float)
    are_distinct = np.isfinite(places).all() and len(np.unique(places)) == len(places)
    return found._replace(places=places) if are_distinct else None


def _with_missing(axis: Any) -> Coordinate | None:
    """A slice without a label is put far before all others, so that it is the neighbour of none."""
    missing = np.asarray(axis.isna())
    if missing.all() or (found := coordinate(axis[~missing])) is None:
        return None
    places = np.empty(len(axis))
    places[~missing] = found.places
    places[missing] = found.places.min() - (np.ptp(found.places) or 1) * np.arange(1, missing.sum() + 1)
    return found._replace(places=places)


def _is_time(label: Any) -> bool:
    return isinstance(label, datetime.date | datetime.timedelta) or is_a(label, "cftime", "datetime")
