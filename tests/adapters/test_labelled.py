"""`complete` for xarray DataArrays and long pandas DataFrames."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from fixtures.small import (
    DAYS,
    GAPPY,
    INDEX,
    KNOWN,
    LARGER,
    LEVELS,
    SHAPE,
    SITES,
    TRUTH,
    complete,
    complete_frame,
    data_array,
    frame,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NEXT_DAY = pd.DatetimeIndex(["2024-04-03"], tz="Europe/Paris")


def assert_close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def new_site(name="Wien"):
    """The seventh slice of mode 0, without its first day."""
    return shuffled(frame(LARGER[6:, 1:5], ([name], DAYS[1:], LEVELS)))


@pytest.fixture(scope="module")
def table():
    return complete_frame(shuffled(frame().dropna()))


@pytest.fixture(scope="module")
def cube():
    return complete(data_array())


def test_a_data_array_comes_back_with_all_its_labels(cube):
    filled = cube.filled()
    assert_close(filled, TRUTH)
    xr.testing.assert_identical(filled.where(KNOWN), data_array())
    assert [list(axis) for axis in cube.labels.values()] == [
        list(SITES),
        list(DAYS.tz_localize(None)),
        [0, 1, 2, 3],
    ]


def test_a_data_array_is_predicted_by_label_or_by_position(cube):
    assert_close(cube.predict({"level": [0, 3], "site": "Cork", "day": "2024-03-31"}), TRUTH[2, 2, [0, 3]])
    assert_close(cube.predict([[2, 2, 3]]), [TRUTH[2, 2, 3]])
    array = data_array()
    assert_close(cube.predict({"site": array.site, "day": array.day[1], "level": 2}), TRUTH[:, 1, 2])


def test_mask_and_weights_are_aligned_by_label():
    mask = data_array(KNOWN).isel(site=slice(None, None, -1)).transpose("level", "site", "day")
    weights = xr.DataArray([0.0, 1, 1, 1, 1, 1], {"site": list(SITES[[2, 0, 1, 3, 4, 5]])}, "site")
    spoilt = data_array(np.where(KNOWN, TRUTH, 1e30))
    assert_close(complete(spoilt, mask=mask).filled(), TRUTH)
    with pytest.warns(UserWarning, match="slice 'Cork' of 'site' has no observed entry") as caught:
        complete(spoilt, mask=mask, weights=weights)
    assert caught[0].filename == complete.__code__.co_filename  # The caller's line, not the library's.


def test_modes_are_given_by_name():
    fit = complete(data_array(), rank={"level": 2, "day": 2, "site": 2}, gaps=("fibres", "day"))
    assert (fit.gaps.kind, fit.gaps.mode) == ("fibres", 1)
    fit = complete(data_array(), penalty={"level": 3e-3, "site": 1e-3, "day": 2e-3})
    assert fit.path[-1].penalty == pytest.approx((1e-3, 2e-3, 3e-3))


def test_a_data_array_folds_in_slices_in_any_order_of_labels(cube):
    new = data_array().isel(site=[0]).copy(data=LARGER[6:, :5])
    new = new.assign_coords(site=["Wien"], height=("site", [190.0])).isel(day=[4, 2, 1, 3])
    for given in (new, new.transpose("level", "day", "site"), new.isel(site=0)):
        filled = cube.fold_in(given, "site").filled()
        assert_close(filled, LARGER[:, :5])
        xr.testing.assert_identical(filled[:6], cube.filled())
        assert (filled.site[6], filled.height[6]) == ("Wien", 190)


def test_a_data_array_folds_in_a_day(cube):
    new = data_array().isel(day=[0]).copy(data=LARGER[:6, 5:]).assign_coords(day=NEXT_DAY.tz_localize(None))
    filled = cube.fold_in(new.isel(site=[5, 3, 1, 0]), "day").filled()
    assert_close(filled.sel(day="2024-04-03"), LARGER[:6, 5])
    xr.testing.assert_identical(filled[:, :5], cube.filled())


def test_a_frame_comes_back_with_every_combination_and_its_types(table):
    pd.testing.assert_frame_equal(table.filled(), frame(TRUTH), atol=1e-4)
    np.testing.assert_array_equal(table.filled().ozone[KNOWN.ravel()], TRUTH[KNOWN])
    assert list(table.labels) == INDEX
    assert list(table.labels["level"]) == ["low", "middle", "high", "top"]


QUERIES = {
    "frame": lambda rows: rows,
    "frame with an index": lambda rows: rows.set_index(["level", "site"]),
    "MultiIndex": lambda rows: rows.set_index(INDEX[::-1]).index,
    "dict": lambda rows: rows.to_dict("list"),
    "bare rows": lambda rows: rows[INDEX].to_numpy().tolist(),
    "text": lambda rows: rows.astype(str),
    "categories": lambda rows: rows.astype(str).astype("category"),
    "another zone": lambda rows: rows.assign(day=rows.day.dt.tz_convert("Asia/Tokyo")),
    "dates": lambda rows: rows.assign(day=rows.day.dt.date),
}


@pytest.mark.parametrize("name", QUERIES)
def test_a_frame_is_predicted_by_label(table, name):
    rows = shuffled(frame(TRUTH))
    assert_close(table.predict(QUERIES[name](rows)), rows.ozone)


def test_single_labels(table):
    assert_close(table.predict({"site": SITES, "day": "2024-04-01", "level": "high"}), TRUTH[:, 3, 2])
    assert_close(table.predict(frame().iloc[27]), [TRUTH.flat[27]])


@pytest.mark.parametrize(
    "days",
    [DAYS.date, DAYS.tz_localize(None).to_period("D"), pd.Categorical(DAYS), DAYS.strftime("%Y-%m-%d")],
    ids=["date objects", "periods", "categories", "text"],
)
def test_dates_of_every_kind_can_be_asked_for_as_text(days):
    fit = complete_frame(frame(axes=(SITES, days, LEVELS)))
    assert_close(fit.predict({"site": "Bern", "day": "2024-04-01", "level": LEVELS}), TRUTH[1, 3])
    with pytest.raises(KeyError, match="unknown label '04/01/2024'"):
        fit.predict({"site": "Bern", "day": "04/01/2024", "level": "low"})
    more = fit.fold_in(frame(LARGER[:6, 5:], (SITES, ["2024-04-03"], LEVELS)), "day")
    assert_close(more.predict({"site": "Bern", "day": "2024-04-03", "level": LEVELS}), LARGER[1, 5])
    assert len({type(day) for day in more.labels["day"]}) == 1


@pytest.mark.parametrize("make", [frame, data_array])
def test_float32_labels_are_found_by_their_decimals(make):
    places = [40.1, 40.2, 40.3, 40.4]
    if make is frame:
        fit = complete_frame(frame(axes=(SITES, DAYS, np.float32(places))))
        new = frame(LARGER[6:, :5], (["Wien"], DAYS, places))
    else:
        fit = complete(data_array().assign_coords(level=np.float32(places)))
        new = data_array()[:1].copy(data=LARGER[6:, :5]).assign_coords(site=["Wien"], level=places)
    grown = fit.fold_in(new, "site")
    assert_close(grown.predict({"site": "Wien", "day": "2024-03-30", "level": places}), LARGER[6, 1])
    with pytest.raises(KeyError, match=r"unknown label 40\.25"):
        fit.predict({"site": "Bern", "day": "2024-03-30", "level": 40.25})


@pytest.mark.parametrize("days", [DAYS, DAYS.tz_localize(None), DAYS.date], ids=["zoned", "naive", "dates"])
def test_arrow_columns(days):
    def arrow(rows):
        return pa.Table.from_pandas(rows.astype({"level": str})).to_pandas(types_mapper=pd.ArrowDtype)

    rows = arrow(frame(axes=(SITES, days, LEVELS)))
    fit = complete_frame(rows, ordered=None)
    assert "ordered     mode 1" in fit.summary()
    assert_close(fit.predict(rows), TRUTH.ravel())
    assert_close(fit.predict({"site": SITES, "day": "2024-04-01", "level": "top"}), TRUTH[:, 3, 3])
    grown = fit.fold_in(frame(LARGER[:6, 5:], (SITES, ["2024-04-03"], LEVELS)), "day")
    assert grown.filled().dtypes[INDEX].equals(rows.dtypes[INDEX])


def test_calendar_dates():
    days = xr.date_range("2024-02-28", periods=6, calendar="360_day", use_cftime=True)
    array = data_array().assign_coords(day=days[:5])
    fit = complete(array, ordered=None)
    assert "ordered     mode 1" in fit.summary()
    assert_close(fit.predict({"site": SITES, "day": "2024-02-30", "level": 1}), TRUTH[:, 2, 1])
    grown = fit.fold_in(array[:, :1].copy(data=LARGER[:6, 5:]).assign_coords(day=days[5:]), "day")
    assert grown.filled().indexes["day"].equals(days)


def test_a_valid_range_in_other_units_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match=r"most readings are outside the valid range \[200.0, 330.0\]"):
        assert_close(complete(data_array().assign_attrs(valid_range=(200, 330))).filled(), TRUTH)


def test_a_data_array_keeps_its_encoding():
    array = data_array()
    array.encoding, array.day.encoding = {"dtype": "int16", "scale_factor": 0.5}, {"units": "days since 2000"}
    filled = complete(array).filled()
    assert (filled.encoding, filled.day.encoding) == (array.encoding, array.day.encoding)


def test_slices_in_other_units_are_refused(cube):
    new = data_array()[:1].assign_coords(site=["Wien"])
    with pytest.raises(ValueError, match=r"units of 'the data' differ.*'µg/m³'.*'ppb'"):
        cube.fold_in(new.assign_attrs(units="ppb"), "site")
    with pytest.raises(ValueError, match=r"units of 'height' differ.*'m'.*'ft'"):
        cube.fold_in(new.assign_coords(height=new.height.assign_attrs(units="ft")), "site")


def test_numbers_and_tuples_are_labels_not_positions():
    pairs = pd.Index([(n, "x") for n in range(6)], tupleize_cols=False)
    rows = frame(axes=(range(6), [1, 2, 3, 4, 50], [0.5, 1, 2, 4]))
    fit = complete_frame(rows.assign(site=pairs[rows.site]))
    assert_close(fit.predict({"site": (4, "x"), "day": [1, 50], "level": 2}), TRUTH[4, [0, 4], 2])


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param(frame().set_index(INDEX), id="labels in the index"),
        pytest.param(frame().astype({"ozone": "Int64"}), id="nullable integers"),
        pytest.param(frame().dropna().astype({"ozone": str}), id="numbers as text"),
        pytest.param(
            frame().assign(level=lambda f: f.level.cat.add_categories("none")), id="unused category"
        ),
    ],
)
def test_other_forms_of_a_frame(rows):
    assert_close(complete_frame(rows).filled().ozone, TRUTH.ravel())


def test_repeated_rows_are_refused_or_merged():
    twice = pd.concat([frame(GAPPY - 1), frame(GAPPY + 1)], ignore_index=True)
    with pytest.raises(
        ValueError, match=r"rows 1 and 121 have the same labels \('Aachen', 2024-03-29.*'middle'"
    ):
        complete_frame(twice)
    assert_close(complete_frame(twice, duplicates="mean").filled().ozone, TRUTH.ravel())


def test_a_column_of_weights():
    rows = frame().assign(trust=1.0)
    rows.loc[30, ["ozone", "trust"]] = 1e6, 0
    assert KNOWN.flat[30]
    assert_close(complete_frame(shuffled(rows), weights="trust").filled().ozone, TRUTH.ravel())


def test_a_frame_folds_in_new_labels(table):
    filled = table.fold_in(new_site(), "site").filled()
    pd.testing.assert_frame_equal(filled, frame(LARGER[:, :5], ([*SITES, "Wien"], DAYS, LEVELS)), atol=1e-4)
    later = frame(LARGER[:6, 5:], (SITES, NEXT_DAY.tz_convert("UTC"), LEVELS))[::3]
    filled = table.fold_in(later, 1).filled()
    assert_close(filled.ozone, LARGER[:6].ravel())
    assert list(filled.day.unique()) == [*DAYS, *NEXT_DAY] and str(filled.day.dt.tz) == "Europe/Paris"
    assert table.tensor.shape == SHAPE


def test_a_frame_folds_in_a_new_category(table):
    fit = table.fold_in(frame(2 * TRUTH[..., :1], (SITES, DAYS, ["peak"]))[::2], "level")
    assert list(fit.filled().level.cat.categories) == [*LEVELS, "peak"]
    assert_close(fit.predict({"site": SITES, "day": DAYS[1], "level": "peak"}), 2 * TRUTH[:, 1, 0])


@pytest.mark.parametrize(
    ("query", "error", "cause"),
    [
        ({"site": "Rome", "day": DAYS, "level": "low"}, KeyError, "unknown label 'Rome' in 'site'"),
        ({"site": "Bern", "day": "04/01/2024", "level": "low"}, KeyError, "'04/01/2024' .*ISO 8601"),
        ({"site": "Bern", "day": DAYS}, KeyError, r"none for \['level'\]"),
        ({"site": SITES, "day": DAYS, "level": "low"}, ValueError, r"differ in number: \[6, 5, 1\]"),
        ([[0, 0, 0]], KeyError, "unknown label 0 in 'site'"),
        ([["Bern", "low"]], ValueError, "each row needs a label"),
    ],
)
def test_bad_queries(table, query, error, cause):
    with pytest.raises(error, match=cause):
        table.predict(query)


@pytest.mark.parametrize(
    ("rows", "mode", "error", "cause"),
    [
        (new_site("Bern"), "site", ValueError, "already has 'Bern'"),
        (new_site(7), "site", ValueError, "are text, such as 'Aachen'.* unlike 7"),
        (new_site().assign(level="peak"), "site", KeyError, "unknown label 'peak' in 'level'"),
        (frame()[:1].assign(day="3 April"), "day", ValueError, "are times with a zone.* unlike '3 April'"),
        (frame()[:1].assign(day=pd.Timestamp("2024-04-03")), "day", ValueError, "times with a zone"),
        (new_site(), "town", ValueError, "no mode is named 'town'"),
        (TRUTH[:1], "site", TypeError, "folds in a DataFrame"),
    ],
)
def test_bad_slices_to_fold_in(table, rows, mode, error, cause):
    with pytest.raises(error, match=cause):
        table.fold_in(rows, mode)


def changed(column, value):
    rows = frame().astype({column: object})
    rows.loc[9, column] = value
    return rows


@pytest.mark.parametrize(
    ("data", "options", "error", "cause"),
    [
        (frame(), {"index": None}, TypeError, "needs index=.*'site', 'day', 'level', 'ozone'"),
        (frame(), {"index": "site"}, ValueError, "two or more"),
        (frame(), {"value": "NO2"}, ValueError, "no columns named 'NO2'"),
        (frame(), {"mask": KNOWN}, ValueError, "takes no mask"),
        (frame(), {"ordered": ["time"]}, ValueError, "no mode is named 'time'"),
        (frame(), {"rank": {"site": 2}}, ValueError, "must name each of the modes"),
        (frame(), {"ranks": 2}, TypeError, "unexpected keyword argument 'ranks'"),
        (frame().assign(w=-1), {"weights": "w"}, ValueError, "negative or NaN in row 1"),
        (changed("ozone", "<0.5"), {}, ValueError, "row 9 holds '<0.5'"),
        (changed("ozone", np.inf), {}, ValueError, "infinite in row 9"),
        (changed("site", None), {}, ValueError, "'site' has no label at position 9"),
        (frame().assign(ozone=np.nan), {}, ValueError, "no observed entries"),
        (frame().set_index(INDEX).ozone, {}, TypeError, "columns of a pandas DataFrame"),
        (frame(), {"index": None, "value": None}, TypeError, "only one holds any; a long table needs index="),
        (GAPPY, {}, TypeError, "columns of a pandas DataFrame"),
    ],
)
def test_bad_data(data, options, error, cause):
    with pytest.raises(error, match=cause):
        complete(data, **{"index": INDEX, "value": "ozone"} | options)
