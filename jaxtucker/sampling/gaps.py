"""Where an array has gaps: wherever its own type calls a value missing."""

import sys
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jaxtucker.tensor.dtypes import dense_input, float_dtype, number_dtype

_FILLS, _PACKING = ("_FillValue", "missing_value"), {"scale_factor", "add_offset"}


def observed_mask(array: Any, mask: Any = None, real: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The data of `array`, and where they are neither missing nor masked. `real` refuses complex data."""
    data, observed = _known(array)
    (float_dtype if real else number_dtype)(data.dtype, "the data")
    if mask is None:
        return data, observed
    mask, given = _known(mask)
    if mask.shape != data.shape:
        raise ValueError(f"the mask has shape {mask.shape}, but the data have shape {data.shape}")
    if mask.dtype != bool and not np.isin(mask[given], (0, 1)).all():
        raise ValueError("the mask must hold only True and False, or 1 and 0; for weights use weights=")
    return data, observed & given & mask.astype(bool)


def with_nan(array: Any) -> np.ndarray:
    """`array` with NaN in its gaps. Integers turn into floats if there are any."""
    data, observed = observed_mask(array)
    return data if observed.all() else np.where(observed, data, np.nan)


def check_exact(values: np.ndarray, name: str) -> None:
    """Refuse integers that would change as floats, which they must become to stand beside fills."""
    if values.dtype.kind in "iuO":
        for value in values[np.abs(values.astype(float)) >= 2**53].tolist():
            if isinstance(value, Integral) and int(value) != float(value):
                raise ValueError(
                    f"the integer {value} in {name} has more digits than a float holds; subtract a common "
                    "offset first, or convert to floats to accept the rounding"
                )


def _known(array: Any) -> tuple[np.ndarray, np.ndarray]:
    masked = _masked(array)
    data, hidden = np.asarray(masked.data), np.ma.getmaskarray(masked)
    if data.dtype == object:
        if pandas := sys.modules.get("pandas"):
            hidden = hidden | pandas.isna(data)
        check_exact(data[~hidden], "the data")
        data = np.where(hidden, np.nan, data).astype(float)  # This turns None into NaN too.
    observed = ~hidden & (data == data)
    for fill in _declared_fills(array) if data.dtype.kind in "iuf" else ():
        # The data, or the attribute, may have been through float32.
        with np.errstate(over="ignore"):
            observed &= (data != fill) & (data != np.float32(fill) if data.dtype.kind == "f" else True)
    return data, observed


def _masked(array: Any) -> np.ma.MaskedArray:
    """`array` in memory. NumPy's own conversion would drop masks that are nested or lazy."""
    if isinstance(array, list | tuple):
        if not _may_hide(array):
            return np.ma.asanyarray(np.array(array))
        return np.ma.stack([np.ma.array(data, mask=~observed) for data, observed in map(_known, array)])
    return np.ma.asanyarray(np.asanyarray(dense_input(array, "an array with gaps, its mask or its weights")))


def _may_hide(item: Any) -> bool:
    """Whether `item`, or anything nested in it, can have a mask or declare a value missing."""
    if isinstance(item, list | tuple):
        return any(map(_may_hide, item))
    return isinstance(item, np.ma.MaskedArray) or hasattr(item, "chunks") or hasattr(item, "attrs")


def _declared_fills(array: Any) -> list[np.float64]:
    """The values that the attributes of the CF conventions declare missing."""
    attrs, encoding = (getattr(array, name, None) for name in ("attrs", "encoding"))
    sources = [attrs] if isinstance(attrs, Mapping) else []
    # The encoding is in the units of the file, which are the data's unless those have been unpacked.
    sources += [encoding] if isinstance(encoding, Mapping) and not _PACKING & set(encoding) else []
    declared = [source[name] for source in sources for name in _FILLS if source.get(name) is not None]
    try:
        return [fill for value in declared for fill in np.array(value, float).ravel()]
    except (TypeError, ValueError):
        return []  # Text such as "n/a" cannot stand among numbers.
