"""From the names of modes and the labels of slices to positions, and back."""

import contextlib
import datetime
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtucker._extras import is_a, require

# For each mode, by name and in order, a pandas Index.
Axes = dict[Any, Any]

# Only text that starts with its year is read as a date, since pandas would guess the month of 01/04/2024.
_YEAR_FIRST = r"\d{4}"
_KINDS = {"string": "text", "integer": "numbers", "floating": "numbers", "date": "dates"}


def mode_number(axes: Axes, mode: Any) -> Any:
    """The position of a mode that is named by text. Anything else is taken for a position."""
    if not isinstance(mode, str):
        return mode
    if mode not in axes:
        raise ValueError(f"no mode is named {mode!r}; the modes are {list(axes)}")
    return list(axes).index(mode)


def numbered(axes: Axes, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `complete`, with positions for the names of modes."""
    result, modes = dict(options), range(len(axes))
    for name, given in options.items():
        if name in ("ordered", "flat") and given is not None:
            result[name] = [mode_number(axes, k) for k in (given if np.ndim(given) else [given])]
        elif name == "variables":
            result[name] = mode_number(axes, given)
        elif name == "gaps" and isinstance(given, tuple | list) and len(given) > 1:
            result[name] = (given[0], mode_number(axes, given[1]), *given[2:])
        elif name in ("smoothness", "rank", "max_rank", "penalty") and isinstance(given, Mapping):
            result[name] = by_mode = {mode_number(axes, k): v for k, v in given.items()}
            if name != "smoothness":
                if set(by_mode) != set(modes):
                    raise ValueError(f"{name} must name each of the modes {list(axes)}, not {list(given)}")
                result[name] = [by_mode[k] for k in modes]
    return result


def plain(index: Any) -> Any:
    """`index` in a dtype of NumPy or pandas. In categories and in Arrow's dtypes pandas finds less."""
    pd = require("pandas", "pandas")
    index = index if isinstance(index, pd.Index) else pd.Index(index, tupleize_cols=False)
    if isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(index.array.__arrow_array__().to_pandas(), name=index.name)
    if not isinstance(index, pd.CategoricalIndex):
        return index
    return index.astype(object) if index.hasnans else plain(index.categories)[index.codes].rename(index.name)


def like(axis: Any, labels: Any) -> Any:
    """`labels` as a `plain` Index, in the precision of `axis`. Text is read as dates if that holds dates."""
    pd, index, axis = require("pandas", "pandas"), plain(labels), plain(axis)
    if axis.dtype.kind == index.dtype.kind == "f":
        index = index.astype(axis.dtype)
        if np.isfinite(axis).all() and set(np.sign(steps := np.diff(axis))) in ({1}, {-1}):
            # Labels that were computed, as those of a range are, may be a few roundings apart.
            reach = min(4 * np.spacing(abs(axis).max()), abs(steps).min() / 1000)
            return index.where((near := axis.get_indexer(index, "nearest", tolerance=reach)) < 0, axis[near])
    with contextlib.suppress(ValueError, TypeError):  # Then the labels are reported as unknown.
        if isinstance(axis, pd.DatetimeIndex) and (_are_dates(index) or index.inferred_type == "date"):
            return pd.DatetimeIndex(index, **({} if axis.tz is None else {"tz": axis.tz}))
        if isinstance(axis, pd.PeriodIndex) and _are_dates(index):
            return pd.PeriodIndex(index, freq=axis.freq)
        if _are_dates(index) and axis.inferred_type == "date":
            return index.map(datetime.date.fromisoformat)
    is_zoned = getattr(axis, "tz", None) is not None and getattr(index, "tz", None) is not None
    return index.tz_convert(axis.tz) if is_zoned else index


def _are_dates(index: Any) -> bool:
    return index.inferred_type == "string" and bool(index.str.match(_YEAR_FIRST, na=False).all())


def positions(name: Any, axis: Any, labels: Any, are_distinct: bool = False) -> np.ndarray:
    """Where each label stands in `axis`."""
    if not axis.is_unique:
        raise ValueError(f"the labels of {name!r} repeat, so they do not identify a slice")
    axis, wanted = plain(axis), like(axis, labels)
    if len(wanted) and _kind(wanted) == "text" and _kind(axis) not in ("text", "mixed", "timedelta64"):
        raise KeyError(
            f"unknown label {listed(wanted.unique())} in {name!r}, whose labels are {_kind(axis)}, such as "
            f"{listed(axis, 1)}; text is read only as dates in ISO 8601"
        )
    found = axis.get_indexer(wanted)
    if (found < 0).any():
        raise KeyError(
            f"unknown label {listed(wanted[found < 0].unique())} in {name!r}, whose labels are "
            f"{listed(axis)}; fold_in adds new slices"
        )
    if are_distinct and len(np.unique(found)) < len(found):
        raise ValueError(f"labels repeat in {name!r}")
    return found


def by_name(axes: Axes, query: Any) -> Any:
    """`query` as a DataFrame or dict of labels, or `None` if it is bare rows."""
    if is_a(query, "pandas", "MultiIndex"):
        return query.to_frame(index=False)
    if is_a(query, "pandas", "Series"):
        return query.to_dict()
    if is_a(query, "pandas", "DataFrame"):
        return query.reset_index([n for n in query.index.names if n in axes and n not in query])
    return query if isinstance(query, Mapping) else None


def locate(axes: Axes, query: Any) -> np.ndarray:
    """Indices of shape (m, d) for a DataFrame or dict of labels. A single label is repeated."""
    if missing := [name for name in axes if name not in query]:
        raise KeyError(f"labels are needed for each of {list(axes)}, but there are none for {missing}")
    labels = {name: _several(axis, query[name]) for name, axis in axes.items()}
    are_single = all(len(own) == 1 for own in labels.values())
    columns = [_selected(name, axis, labels[name], are_single) for name, axis in axes.items()]
    if len({len(c) for c in columns} - {1}) > 1:
        raise ValueError(f"the labels for {list(axes)} differ in number: {[len(c) for c in columns]}")
    return np.column_stack(np.broadcast_arrays(*columns))


def _selected(name: Any, axis: Any, labels: Any, may_span: bool) -> np.ndarray:
    """`positions`, where text that leaves out the day or the time of day selects as it does in pandas."""
    pd, times, texts = require("pandas", "pandas"), plain(axis), plain(labels)
    if is_calendar := is_a(times[0], "cftime", "datetime") and _are_dates(texts):
        times = require("xarray", "xarray").CFTimeIndex(times)
    is_dated = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and _are_dates(texts)
    # Text with seconds names one time, and `positions` finds many of those far sooner.
    if is_calendar or (is_dated and texts.str.len().min() < 19):
        with contextlib.suppress(KeyError):  # Then `positions` names the unknown label.
            places = np.arange(len(times))
            spans = {text: np.atleast_1d(places[times.get_loc(text)]) for text in texts.unique()}
            if not may_span and (wide := [text for text, span in spans.items() if len(span) > 1]):
                raise ValueError(f"{wide[0]!r} spans several slices of {name!r}, so ask for it alone")
            if all(map(len, spans.values())):
                return np.concatenate([spans[text] for text in texts])
    return positions(name, axis, labels)


def _several(axis: Any, labels: Any) -> Any:
    """`labels` as a sequence, also if it is a single label, which may be a tuple or a 0-d array."""
    if is_a(labels, "xarray", "DataArray") or isinstance(labels, jax.Array):
        labels = np.asarray(labels)
    if isinstance(labels, np.ndarray):
        return np.atleast_1d(labels)
    if isinstance(labels, tuple) and isinstance(axis[0], tuple) and labels in axis:
        return [labels]
    return labels if require("pandas", "pandas").api.types.is_list_like(labels) else [labels]


def appended(name: Any, axis: Any, labels: Any) -> Any:
    """`axis` with new labels after its own, and of its own type."""
    pd, new = require("pandas", "pandas"), like(axis, labels)
    check_new(name, axis, new)
    if isinstance(axis, pd.CategoricalIndex):
        axis = axis.add_categories([label for label in new if label not in axis.categories])
        new = pd.CategoricalIndex(list(new), dtype=axis.dtype)
    elif isinstance(axis.dtype, pd.ArrowDtype):
        new = new.astype(axis.dtype)
    return axis.append(new).rename(axis.name)


def check_units(what: str, old: Mapping[Any, Any], new: Mapping[Any, Any]) -> None:
    """Refuse new slices whose attributes declare other units."""
    old, new = ({"scale_factor": 1.0, "add_offset": 0.0, **attrs} for attrs in (old, new))
    for key in ("units", "scale_factor", "add_offset"):
        if key in old and key in new and str(old[key]).split() != str(new[key]).split():
            raise ValueError(
                f"the units of {what} differ: the model has {key} {old[key]!r}, and the new slices "
                f"{new[key]!r}. Convert them first, or if it is only spelt otherwise, set the attribute"
            )


def check_new(name: Any, axis: Any, new: Any) -> None:
    """Refuse labels that `axis` already has, or that are of another kind than its own."""
    check_kind(name, axis := plain(axis), new := like(axis, new))
    if (known := new.isin(axis) | new.duplicated()).any():
        raise ValueError(f"fold_in adds new slices, but {name!r} already has {listed(new[known])}")


def check_kind(name: Any, axis: Any, new: Any) -> None:
    """Refuse labels of another kind than those of `axis`, such as dates of another calendar."""
    if (kind := _kind(axis)) != "mixed" and len(new) and _kind(new) != kind:
        raise ValueError(f"labels of {name!r} are {kind}, such as {listed(axis, 1)}, unlike {listed(new)}")


def _kind(index: Any) -> str:
    if index.inferred_type == "datetime64":
        return "times without a zone" if index.tz is None else "times with a zone"
    if len(index) and is_a(index[0], "cftime", "datetime"):
        return f"dates of the {index[0].calendar} calendar"
    if is_a(index, "pandas", "PeriodIndex"):
        return f"periods of frequency {index.freqstr}"
    return _KINDS.get(kind := index.inferred_type, "mixed" if kind.startswith(("mixed", "empty")) else kind)


def listed(labels: Any, most: int = 5) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(repr(v) if isinstance(v, str) else str(v) for v in labels[:most])
    return shown + (f" and {len(labels) - most} more" if len(labels) > most else "")
