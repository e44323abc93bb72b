"""What labelled data declare: valid ranges and coordinates."""

import datetime

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.stages import choices

from jaxtucker import adapters
from jaxtucker.adapters.coordinates import coordinate


@pytest.mark.parametrize(
    ("attrs", "encoding", "expected"),
    [
        ({"valid_range": [0, 100]}, {}, (0, 100)),
        ({"valid_max": 1.5}, {}, (np.nan, 1.5)),
        ({"valid_range": np.int16([-100, 100])}, {"scale_factor": 0.1, "add_offset": 5}, (-5, 15)),
        ({"valid_range": [0.0, 9.0]}, {"scale_factor": 0.1}, (0, 9)),
    ],
)
def test_declared_ranges(attrs, encoding, expected):
    array = xr.DataArray(np.ones((2, 2)), attrs=attrs)
    array.encoding = encoding
    declared = adapters.read(array, adapters.Request()).bounds
    np.testing.assert_allclose(declared, expected)
    assert choices((2, 2), declared, bounds=(None, 70)).high == 70


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: a.to_dataset(name="level")])
def test_a_lazy_array_with_a_range_is_computed_once(wrap):
    calls = []
    lazy = dask.array.from_delayed(dask.delayed(lambda: calls.append(1) or np.ones((2, 2)))(), (2, 2), float)
    reading = adapters.read(wrap(xr.DataArray(lazy, attrs={"valid_range": [0, 9]})), adapters.Request())
    assert (np.ravel(reading.bounds).tolist(), len(calls)) == ([0, 9], 1)


_DAYS = pd.DatetimeIndex(["2024-03-01", "2024-03-31", "2024-03-02"])


@pytest.mark.parametrize(
    "axis",
    [
        _DAYS,
        _DAYS.tz_localize("UTC"),
        _DAYS.to_period("D"),
        _DAYS.date,
        pd.Categorical(_DAYS),
        _DAYS - _DAYS[2],
        [1.0, 31, 2],
    ],
    ids=["times", "zoned", "periods", "dates", "categories", "durations", "numbers"],
)
def test_coordinates_keep_their_spacing(axis):
    places, is_time = coordinate(pd.Index(axis))
    assert (places[1] - places[0]) / (places[2] - places[0]) == pytest.approx(30)
    assert is_time != isinstance(axis, list)


@pytest.mark.parametrize(
    "axis", [["a", "b"], [1, 1], [0, np.inf], [datetime.date.today(), 1], [(1, 2), (3, 4)]], ids=str
)
def test_other_labels_are_no_coordinates(axis):
    assert coordinate(pd.Index(axis)) is None
