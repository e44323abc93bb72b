"""What the attributes and the encoding of an xarray variable mean. xarray itself decodes and encodes."""

import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker._process import warn_user

_UNITS = {"scale_factor", "add_offset", "_Unsigned"}
_PACKING = {"dtype", "_FillValue", "missing_value", *_UNITS}
# `catch_warnings` restores the process's filters only if the blocks of two threads do not overlap.
_quiet = threading.Lock()


def valid_range(array: Any, readings: np.ndarray) -> tuple[float, float]:
    """The range that the attributes of the CF conventions declare, with NaN for an open side."""
    attrs, units = array.attrs, {key: value for key, value in array.encoding.items() if key in _UNITS}
    try:
        low, high = attrs.get("valid_range", (attrs.get("valid_min", np.nan), attrs.get("valid_max", np.nan)))
        sides = np.array([low, high], float).reshape(2)
    except (TypeError, ValueError):
        declared = {name: value for name, value in attrs.items() if str(name).startswith("valid_")}
        warn_user(f"{declared} is no pair of numbers, so fills may leave it; pass bounds=")
        return np.nan, np.nan
    # A range of integers on data that xarray has unpacked is still in the file's units.
    if units and all(np.asarray(side).dtype.kind in "iu" or side != side for side in (low, high)):
        xr, step = require("xarray", "xarray"), units.get("scale_factor", 1)
        for k, side in ((k, side) for k, side in enumerate((low, high)) if side == side):
            sides[k] = xr.decode_cf(xr.Dataset({"side": ((), side, units)}))["side"]
        sides = sides[:: 1 if step > 0 else -1]
        # The readings may be unpacked in another precision, so a saturated one may be a rounding outside.
        near = [readings[np.abs(readings - side) < 1e-2 * abs(step)] for side in sides]
        sides = np.array([np.min([sides[0], *np.unique(near[0])]), np.max([sides[1], *np.unique(near[1])])])
    outside = np.count_nonzero((readings < sides[0]) | (readings > sides[1]))
    if 2 * outside > np.count_nonzero(~np.isnan(readings)):
        warn_user(
            f"most readings are outside the valid range {sides.tolist()} that the attributes declare, "
            "so it is ignored; it may be in other units"
        )
        return np.nan, np.nan
    return sides[0], sides[1]


def writable(encoding: Mapping[Any, Any], values: np.ndarray, may_round: bool = True) -> dict[Any, Any]:
    """`encoding`, without its packing unless the `values` survive that. Fills `may_round` to its step."""
    packing = {key: value for key, value in encoding.items() if key in _PACKING}
    is_kept = not packing or _survive(values, packing, may_round)
    return {key: value for key, value in encoding.items() if is_kept or key not in packing}


def _survive(values: np.ndarray, packing: dict[Any, Any], may_round: bool) -> bool:
    xr = require("xarray", "xarray")
    with _quiet, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            stored = xr.conventions.encode_cf_variable(xr.Variable("cell", values.ravel(), encoding=packing))
            back = xr.decode_cf(xr.Dataset({"values": stored}))["values"].to_numpy()
        except (ValueError, TypeError, OverflowError):
            return False
    step, offset = (np.abs(packing.get(*pair)).max() for pair in (("scale_factor", 1), ("add_offset", 0)))
    rounding = step / 2 if may_round and stored.dtype.kind in "iu" and back.dtype != bool else 0
    return bool(np.allclose(back, values.ravel(), 1e-6, rounding + 1e-6 * offset, equal_nan=True))
