"""`complete` for wide DataFrames, Series and Datasets: they come back as they came."""

import decimal

import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from fixtures import small
from fixtures.small import DAYS, GAPPY, INDEX, KNOWN, LARGER, SITES, TRUTH, complete, dataset, wide
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxtucker as jt
from jaxtucker import adapters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NEXT_DAY = DAYS.shift(1)[-1:]


def assert_close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual, float), expected, atol=1e-3)


@pytest.fixture
def again(tmp_path):
    def again(fit):
        jt.save(tmp_path / "fit.jt", fit)
        return jt.load(tmp_path / "fit.jt")

    return again


def with_extras(table):
    """Columns of every kind that is passed through, among the numbers."""
    count = len(table)
    table.insert(1, "note", ["ok", None, "7"] * (count // 3))
    extras = {
        "kind": pd.Categorical([1, 2] * (count // 2)),
        "checked": pd.array([True, None] * (count // 2)),
        "read at": pd.date_range("2024-01-01", periods=count, tz="UTC"),
        "took": pd.to_timedelta(np.arange(count), "s"),
    }
    return table.assign(**extras)


def with_attrs(table):
    table.attrs = {"units": "µg/m³"}
    return table


def by_day(array):
    return wide(array).unstack("site")


FORMS = {
    "levels in the rows": wide,
    "levels in the columns": by_day,
    "shuffled": lambda a: wide(a).sample(frac=1, random_state=0).iloc[:, ::-1],
    "unnamed": lambda a: wide(a).rename_axis([None, None]).rename_axis(columns=None),
    "rows absent": lambda a: wide(a).iloc[1:-1],
    "a level that follows from another": lambda a: (
        wide(a).assign(land=np.repeat(list("DCICNP"), 5)).set_index("land", append=True)
    ),
    "other columns": lambda a: with_extras(wide(a)),
    "attributes": lambda a: with_attrs(wide(a)),
    "mixed precision": lambda a: wide(a).astype({"low": "float32"}),
    "nullable": lambda a: wide(a).astype({"low": "Float32", "top": "Float64"}),
    "Arrow": lambda a: wide(a).astype({"low": "float32[pyarrow]", "top": "double[pyarrow]"}),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_table_comes_back_as_it_came(name, again):
    given = FORMS[name](GAPPY)
    fit = complete(given)
    assert sorted(fit.tensor.shape) == [4, 5, 6]
    assert_frame_equal(given, FORMS[name](GAPPY))
    assert_frame_equal(fit.filled(), FORMS[name](TRUTH), atol=1e-3)
    assert_frame_equal(fit.interval()[0].where(given.notna()), given)
    loaded = again(fit).filled()
    assert_frame_equal(loaded, fit.filled(), check_exact=True)
    assert loaded.attrs == fit.filled().attrs == given.attrs


@pytest.fixture(scope="module")
def sensors():
    """Dates × sensors, of rank 1, with one gap in each column but the last."""
    truth = pd.DataFrame(np.outer(np.arange(1.0, 9), [2, 3, 5, 7]), columns=list("abcd"))
    truth.index = pd.date_range("2024-03-27", periods=8, name="day")
    return truth, truth.mask(np.eye(8, 4, -5, bool))


@pytest.mark.parametrize(
    ("given", "filled"),
    [
        ("Int64", "Float64"),
        ("int32[pyarrow]", "double[pyarrow]"),
        ("object", "float64"),
        ("Sparse", "float64"),
    ],
)
def test_fills_are_not_rounded_and_full_columns_keep_their_type(sensors, given, filled, again):
    truth, gappy = sensors
    table = gappy.astype(given)
    result = again(complete(table, rank=1)).filled()
    assert list(map(str, result.dtypes)) == [filled] * 3 + [str(table.d.dtype)]
    assert result.index.freq == "D"
    assert_close(result, truth)


def test_decimals_are_numbers(sensors):
    truth, gappy = sensors
    exact = gappy.a.map(decimal.Decimal, na_action="ignore")
    arrow = pd.array([decimal.Decimal(v) for v in truth.d], pd.ArrowDtype(pa.decimal128(5, 1)))
    fit = complete(gappy.assign(a=exact, d=arrow), rank=1)
    assert fit.tensor.shape == (8, 4)
    assert_close(fit.filled(), truth)


def test_labels_may_repeat(sensors):
    truth, gappy = (t.set_axis([0, 0, 1, 1, 2, 2, 3, 3]).set_axis(list("aabb"), axis=1) for t in sensors)
    assert_frame_equal(complete(gappy, rank=1).filled(), truth, atol=1e-3)


def test_a_table_is_predicted_by_label_and_folds_in_rows_and_columns(sensors, again):
    truth, gappy = sensors
    fit = complete(gappy, rank=1)
    assert_close(fit.predict({"day": "2024-04-01", "columns": ["a", "c"]}), [12, 30])
    later = pd.DataFrame({"c": [45.0], "a": 18}, pd.DatetimeIndex(["2024-04-04"]))
    grown = again(fit.fold_in(later, "day")).fold_in(pd.DataFrame({"e": [4.0, 8]}, truth.index[:2]), 1)
    assert_close(grown.filled(), np.outer(np.arange(1, 10), [2, 3, 5, 7, 4]))
    assert list(grown.filled()) == list("abcde") and grown.filled().index.name == "day"
    with pytest.raises(ValueError, match="already has 2024-03-27"):
        fit.fold_in(gappy[:1], "day")
    with pytest.raises(KeyError, match="unknown label 'z'"):
        fit.fold_in(later.assign(z=1.0), "day")


def test_a_table_with_levels_folds_in_a_site_and_a_day():
    rows = pd.MultiIndex.from_product([["Wien"], DAYS], names=INDEX[:2])
    new = pd.DataFrame(LARGER[6, :5], rows, wide().columns).mask(np.eye(5, 4, dtype=bool))
    assert_close(complete(wide()).fold_in(new, "site").filled(), LARGER[:, :5].reshape(35, 4))
    later = pd.DataFrame(LARGER[:6, 5].T.reshape(1, -1), NEXT_DAY, by_day(GAPPY).columns).iloc[:, ::2]
    assert_close(complete(by_day(GAPPY)).fold_in(later, "day").filled().iloc[-1], LARGER[:6, 5].T.ravel())


def test_mask_and_weights_of_a_table_go_by_label():
    spoilt, known = wide(np.where(KNOWN, TRUTH, 99)), wide(KNOWN)
    for options in ({"mask": known.iloc[::-1, ::-1]}, {"weights": 2.0 * known}, {"mask": known.to_numpy()}):
        assert_close(complete(spoilt, **options).filled(), wide(TRUTH))


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (
            lambda t: t.assign(b=[1, 2, 3, "<0.5", 5, 6, 7, 8]),
            TypeError,
            "'b' holds numbers as text, .*'<0.5'",
        ),
        (lambda t: t.astype({"d": str}), TypeError, "'d' holds numbers as text"),
        (lambda t: t.assign(b=1j), TypeError, "'b' must hold real numbers"),
        (lambda t: t.replace(9, np.inf), ValueError, "'b' is infinite in row 2024-03-29"),
        (lambda t: t.notna(), TypeError, "none holds any"),
        (lambda t: t * np.nan, ValueError, "no observed entries"),
    ],
)
def test_bad_tables(sensors, change, error, cause):
    with pytest.raises(error, match=cause):
        jt.complete(change(sensors[1]))


def test_a_partial_mask_and_repeated_new_rows_are_refused(sensors):
    truth, gappy = sensors
    with pytest.raises(ValueError, match="mask has nothing for 'b', 'c', 'd'"):
        jt.complete(gappy, mask=gappy[["a"]] < 100)
    with pytest.raises(ValueError, match="2025-01-01 00:00:00 repeats"):
        complete(gappy, rank=1).fold_in(truth[:2].set_axis(pd.DatetimeIndex(["2025"] * 2)), "day")


def test_a_long_table_of_ids_is_not_silently_taken_for_a_wide_one():
    ratings = pd.DataFrame({"user": [1, 1, 2, 2], "film": [5, 6, 5, 6], "stars": [4, np.nan, 3, 2]})
    with pytest.raises(UserWarning, match="a long table needs index="):
        jt.complete(ratings)


def test_sensors_that_never_share_a_time_stay_apart():
    times = pd.date_range("2024-01-01", periods=40, freq="min")
    readings = pd.Series(np.tile([1.0, 500], 20), pd.MultiIndex.from_arrays([times, list("ab") * 20]))
    assert adapters.read(readings, adapters.Request()).sample.shape == (40, 2)


def series(array=GAPPY):
    return small.frame(array).set_index(INDEX).ozone


def test_a_series_keeps_its_order_and_its_type(again):
    given, truth = (
        with_attrs(series(a).sample(frac=1, random_state=0).astype("Float64")) for a in (GAPPY, TRUTH)
    )
    filled = again(complete(given)).filled()
    assert_series_equal(filled, truth, atol=1e-3)
    assert filled.attrs == given.attrs


def test_absent_rows_of_a_series_are_gaps():
    fit = complete(series().dropna())
    assert_series_equal(fit.filled(), series(TRUTH), atol=1e-3)
    new = small.frame(LARGER[6:, :5], (["Wien"], DAYS, small.LEVELS)).set_index(INDEX).ozone[::2]
    assert_close(fit.fold_in(new, "site").filled(), LARGER[:, :5].ravel())
    table = small.frame().assign(initial=lambda f: f.site.str[0] > "C").set_index(["initial", *INDEX]).ozone
    assert complete(table.dropna()).filled().index.equals(table.index)


def test_repeats_in_a_series():
    twice = pd.concat([series(GAPPY - 1), series(GAPPY + 1)])
    with pytest.raises(ValueError, match=r"'Aachen'.* repeats; .*duplicates="):
        complete(twice)
    assert_series_equal(complete(twice, duplicates="mean").filled(), series(TRUTH), atol=1e-3)


def test_a_single_series_follows_its_dates():
    days = pd.date_range("2024-01-01", periods=120)
    truth = pd.Series(np.sin(np.arange(120) / 8), days, name="level")
    fit = jt.complete(truth.mask(np.arange(120) % 7 == 3))
    assert_series_equal(fit.filled(), truth, atol=0.02)
    assert_close(fit.predict({"index": days[3]}), fit.filled().iloc[3])


def rich(array):
    """With a variable in another order, some that are passed through, attributes and encodings."""
    data = dataset(array).assign(crs=0, code=("site", list("abcdef")), area=("site", np.arange(6.0)))
    data["middle"] = data.middle.T.astype(np.float32).assign_attrs(units="K")
    data.encoding, data.top.encoding = {"unlimited_dims": {"day"}}, {"zlib": True}
    return data


def test_a_dataset_comes_back_as_it_came(again):
    given = rich(GAPPY)
    fit = complete(given)
    assert fit.variables == 2 and list(fit.labels["variable"]) == list(small.LEVELS)
    assert_close(fit.predict({"site": SITES, "day": "2024-03-29", "variable": "high"}), TRUTH[:, 0, 2])
    for filled in (fit.filled(), again(fit).filled()):
        xr.testing.assert_allclose(filled, rich(TRUTH), atol=1e-3)
        xr.testing.assert_identical(filled.assign(filled[list(small.LEVELS)].where(given.notnull())), given)
        assert list(filled) == list(given) and filled.dtypes == given.dtypes
        assert (filled.encoding, filled.top.encoding) == (given.encoding, given.top.encoding)
    xr.testing.assert_identical(given, rich(GAPPY))


def test_each_variable_has_its_own_units_fill_value_and_range():
    sizes = np.array([1e-6, 1, 1e3, 1e9])
    data = dataset(GAPPY * sizes)
    data["high"] = data.high.fillna(-999).astype(np.int32).assign_attrs(_FillValue=-999)
    data["low"] = data.low.copy(
        data=dask.array.from_array(np.ma.masked_array(data.low.fillna(5), ~KNOWN[..., 0]), asarray=False)
    )
    assert_close(complete(data).filled().to_dataarray().transpose(..., "variable") / sizes, TRUTH)
    top = float(data.middle.max())
    data["middle"] = data.middle.where(data.middle < top).assign_attrs(valid_max=top - 0.5)
    filled = complete(data).filled()
    assert filled.middle.max() == top - 0.5 and filled.top.max() > 1e9


def test_a_mask_for_a_dataset():
    known = np.arange(30).reshape(6, 5) % 13 != 4
    spoilt = dataset(np.where(known[..., None], TRUTH, 99))
    spoilt.low.attrs["valid_max"] = 1000
    for mask in (known, spoilt.low.copy(data=known).T, spoilt != 99):
        filled = complete(spoilt, mask=mask, variables=False).filled()
        xr.testing.assert_allclose(filled, dataset(TRUTH), atol=1e-3)
    sample = adapters.read(dataset(TRUTH), adapters.Request(weights=xr.Dataset({"top": 5}))).sample
    assert sample.counts(2).tolist() == [15, 15, 15, 75]


def test_gaps_over_other_dimensions_are_named():
    with pytest.warns(UserWarning, match=r"gaps of \['area'\] stay"):
        filled = complete(dataset().assign(area=("site", [np.nan, 1, 2, 3, 4, 5]))).filled()
    assert filled.area.isnull().sum() == 1 and filled.top.notnull().all()


def test_a_dataset_folds_in_slices_and_variables(again):
    fit, day = complete(rich(GAPPY)), NEXT_DAY.tz_localize(None)
    later = rich(np.repeat(LARGER[:6, 5:], 5, axis=1)).isel(day=[0], site=[5, 3, 1, 0]).assign_coords(day=day)
    for new in (later, later.isel(day=0)):
        filled = again(fit.fold_in(new.drop_vars("top"), "day")).filled()
        assert_close(filled.top, LARGER[:6, :, 3])
        xr.testing.assert_identical(filled.isel(day=slice(5)), fit.filled())
    double = (2 * dataset().low).where(KNOWN[..., 1]).to_dataset(name="double")
    assert_close(fit.fold_in(double, "variable").filled().double, 2 * TRUTH[..., 0])
    with pytest.raises(ValueError, match="units of 'middle' differ"):
        fit.fold_in(later.assign(middle=later.middle.assign_attrs(units="degC")), "day")
    with pytest.raises(ValueError, match=r"no variables \['other'\]"):
        fit.fold_in(later.assign(other=later.top), "day")
