"""Labels come from the indexes of xarray and pandas, of any kind, and must not be contradicted."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xarray.indexes

import jaxtucker as jt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRUTH = np.outer(np.arange(1.0, 9), [2, 3, 5, 7])
GAPPY = np.where(np.eye(8, 4, -2, bool), np.nan, TRUTH)
CODES = list("abcd")
FORMS = pytest.mark.parametrize(
    "form", [lambda a: a, lambda a: a.to_dataset(name="v")], ids=["array", "dataset"]
)


def complete(data, **options):
    return jt.complete(data, rank=1, ordered=[], offsets=False, penalty=0, **options)


def values(result):
    return np.asarray(result["v"] if isinstance(result, xr.Dataset) else result)


@pytest.fixture(params=["fitted", "loaded"])
def kept(request, tmp_path):
    def through_a_file(fit):
        jt.save(tmp_path / "fit.jt", fit)
        return jt.load(tmp_path / "fit.jt")

    return through_a_file if request.param == "loaded" else lambda fit: fit


def grid(array, first=0):
    coords = {"t": first + np.arange(len(array)), "code": ("site", CODES), "height": 2.0}
    return xr.DataArray(array, coords, ("t", "site"), attrs={"units": "K"})


def with_range(array):
    index = xr.indexes.RangeIndex.arange(0.7, 1.05, 0.1, dim="site")
    return array.assign_coords(xr.Coordinates.from_xindex(index))


def with_points(array):
    places = {"x": ("site", np.arange(4.0)), "y": ("site", np.arange(4.0) ** 2)}
    return array.assign_coords(places).set_xindex(("x", "y"), xr.indexes.NDPointIndex)


KINDS = {
    "PandasIndex": (lambda a: a.set_xindex("code"), {"code": "c"}),
    "PandasMultiIndex": (
        lambda a: a.assign_coords(side=("site", [0, 0, 1, 1])).set_index(site=["side", "code"]),
        {"site": (1, "c")},
    ),
    "RangeIndex": (with_range, {"site": 0.7 + 2 * 0.1}),
    "NDPointIndex": (with_points, {"x": 2.0}),
    "Index": (lambda a: a.assign_coords(site=[5, 6, 7, 8]).drop_indexes("site"), {"site": 2}),
}


@FORMS
@pytest.mark.parametrize("kind", KINDS)
def test_an_index_of_any_kind_selects_and_is_kept(kind, form, kept):
    if kind in ("RangeIndex", "NDPointIndex") and not hasattr(xr.indexes, kind):
        pytest.skip(f"this xarray has no {kind}")
    index, query = KINDS[kind]
    given = form(index(grid(GAPPY)))
    fit = kept(complete(given))
    np.testing.assert_allclose(fit.predict({"t": 4, "variable": "v"} | query), [TRUTH[4, 2]], rtol=1e-4)
    new = form(index(grid(9 * TRUTH[:1], 8)))
    grown = kept(fit.fold_in(new if kind == "Index" else new.isel(site=[3, 2, 1, 0]), "t"))
    np.testing.assert_allclose(values(grown.filled()), np.r_[TRUTH, 9 * TRUTH[:1]], rtol=1e-4)
    for filled in (fit.filled(), grown.filled().isel(t=slice(8))):
        assert {n: type(i) for n, i in filled.xindexes.items()} == {
            n: type(i) for n, i in given.xindexes.items()
        }
        xr.testing.assert_identical(filled.where(given.notnull()), given.where(given.notnull()))


@FORMS
@pytest.mark.parametrize("kind", ["PandasIndex", "RangeIndex", "NDPointIndex"])
def test_a_mode_grows_under_an_index_of_any_kind(kind, form):
    if not hasattr(xr.indexes, kind):
        pytest.skip(f"this xarray has no {kind}")
    whole = form(KINDS[kind][0](grid(GAPPY)))
    first = whole.isel(site=slice(3))
    # A selection drops an index of points.
    fit = complete(first.set_xindex(("x", "y"), xr.indexes.NDPointIndex) if "x" in first.coords else first)
    filled = fit.fold_in(whole.isel(site=[3]), "site").filled()
    np.testing.assert_allclose(values(filled), TRUTH, rtol=1e-4)
    assert set(filled.xindexes) == set(whole.xindexes)
    with pytest.raises(ValueError, match="already has"):
        fit.fold_in(whole.isel(site=[2]), "site")


@FORMS
def test_coordinates_that_contradict_the_model_are_refused(form):
    area = {"area": (("t", "site"), TRUTH)}
    fit, new = complete(form(grid(GAPPY))), grid(TRUTH[:1], 8)
    for name, wrong in (("code", new[:, ::-1]), ("height", new.assign_coords(height=10.0))):
        with pytest.raises(ValueError, match=f"coordinate '{name}' of the new slices contradicts"):
            fit.fold_in(form(wrong), "t")
    with pytest.raises(ValueError, match="coordinate 'area' of mask contradicts"):
        complete(
            form(grid(TRUTH).assign_coords(area)),
            mask=grid(TRUTH > 0).assign_coords(area=(("t", "site"), -TRUTH)),
        )
    assert fit.fold_in(form(new.assign_coords(height=np.float32(2 + 1e-7))), "t").shape[0] == 9


def test_a_single_slice_of_a_stacked_dimension_is_folded_in():
    whole = KINDS["PandasMultiIndex"][0](grid(GAPPY))
    assert complete(whole[:, :3]).fold_in(whole[:, 3], "site").labels["site"].equals(whole.indexes["site"])


@pytest.mark.parametrize(
    "axis",
    [
        pd.timedelta_range("1h", periods=8),
        pd.interval_range(0, 8),
        pd.period_range("2001", periods=8, freq="M"),
    ],
    ids=type,
)
def test_new_labels_of_another_kind_are_refused(axis):
    fit = complete(pd.DataFrame(GAPPY, axis))
    for other in ([9.5], pd.period_range("2002", periods=1, freq="D")):
        with pytest.raises(ValueError, match="unlike"):
            fit.fold_in(pd.DataFrame(GAPPY[:1], other), 0)


def calendar(name, start="2001-01-30", periods=8):
    return xr.date_range(start, periods=periods, calendar=name, use_cftime=name != "standard", name="day")


@pytest.mark.parametrize("other", ["standard", "360_day"])
@pytest.mark.parametrize(
    "form", [pd.DataFrame, lambda a, days: xr.DataArray(a, {"day": days}, ("day", "columns"))]
)
def test_a_calendar_is_kept_and_another_is_refused(form, other, kept):
    fit = kept(complete(form(GAPPY, calendar("noleap"))))
    np.testing.assert_allclose(fit.predict({"day": "2001-02-01", "columns": 0}), TRUTH[2, :1], rtol=1e-4)
    with pytest.raises(ValueError, match="dates of the noleap calendar"):
        fit.fold_in(form(GAPPY[:1], calendar(other, "2002-01-01", 1)), "day")


@pytest.mark.parametrize(
    "days",
    [
        pd.Index(list(calendar("noleap")), name="day"),
        calendar("standard"),
        calendar("standard").to_period("D"),
        calendar("noleap"),
    ],
    ids=type,
)
def test_text_selects_as_in_pandas(days):
    fit = complete(pd.DataFrame(GAPPY, days))
    np.testing.assert_allclose(fit.predict({"day": "2001-02", "columns": 1}), TRUTH[2:, 1], rtol=1e-4)
    with pytest.raises(ValueError, match="'2001-02' spans several slices"):
        fit.predict({"day": ["2001-02", "2001-01-30"], "columns": 1})
    with pytest.raises(KeyError, match="unknown label"):
        fit.predict({"day": "2001-03", "columns": 1})


def test_a_month_finds_its_only_reading_and_a_day_all_its_hours():
    months = complete(pd.DataFrame(GAPPY, pd.date_range("2001-01", periods=8, freq="ME")))
    np.testing.assert_allclose(
        months.predict({"index": ["2001-03", "2001-01"], "columns": 1}), [9, 3], rtol=1e-4
    )
    hours = complete(pd.DataFrame(GAPPY, pd.date_range("2001-01", periods=8, freq="6h")))
    np.testing.assert_allclose(hours.predict({"index": "2001-01-02", "columns": 1}), TRUTH[4:, 1], rtol=1e-4)


def test_the_levels_of_a_stacked_dimension_go_by_name():
    cube = xr.DataArray(
        np.outer([1.0, 2, 3, 4], [1, 10, 100, 1000]).reshape(2, 2, 4),
        {"y": [0, 1], "x": [0, 1], "s": CODES},
        ("y", "x", "s"),
    )
    ours, theirs = cube.stack(p=("y", "x")), cube.stack(p=("x", "y"))
    fit = complete(ours.where(ours != 20, 99), mask=theirs != 20, variables=False)
    np.testing.assert_allclose(fit.filled(), ours, rtol=1e-4)
    np.testing.assert_allclose(complete(ours[:3]).fold_in(theirs[3:], "s").filled(), ours)
    grown = complete(ours[:, :2]).fold_in(theirs[:, 1::2], "p")
    assert grown.labels["p"].equals(ours.indexes["p"])


def test_what_a_dataset_passes_through_is_matched_checked_and_stays_writable():
    def dataset(array, first, size):
        extras = {"q": (("t", "z"), size * array[:, :2]), "lat": ("site", np.arange(4.0))}
        return (
            grid(array.copy(), first)
            .drop_vars("code")
            .to_dataset(name="v")
            .assign(extras)
            .assign_coords(z=["lo", "hi"])
        )

    old, new = dataset(TRUTH, 0, 1), dataset(TRUTH[:1], 8.5, 100)
    old["v"][2, 0], old.q.encoding, old.t.encoding = np.nan, {"dtype": "int8"}, {"dtype": "int16"}
    fit = complete(old)
    filled = fit.fold_in(new.isel(z=[1, 0]), "t").filled()
    assert filled.q[-1].values.tolist() == [200, 300] and filled.q.encoding == filled.t.encoding == {}
    with pytest.raises(ValueError, match="'lat' of the new slices contradicts"):
        fit.fold_in(new.isel(site=[3, 2, 1, 0]), "t")
    with pytest.raises(ValueError, match=r"already has 8\.5"):
        fit.fold_in(new.isel(t=[0, 0]), "t")
    with pytest.raises(ValueError, match=r"has scale_factor 1\.0, and the new slices 0\.01"):
        fit.fold_in(new.assign(v=new.v.assign_attrs(scale_factor=0.01)), "t")


def test_a_mask_cannot_hide_what_is_passed_through():
    data = grid(GAPPY).to_dataset(name="v").assign(lat=("site", np.arange(4.0)))
    table = pd.DataFrame(GAPPY).assign(note=[None, *"abcdefg"])
    for given, fine, mask in ((data, data.notnull(), data > 0), (table, table.notna(), table != "a")):
        assert complete(given, mask=fine).shape[0] == 8
        with pytest.raises(ValueError, match=r"mask cannot hide values of .* passed through"):
            complete(given, mask=mask)


def test_two_indexes_in_a_query_must_agree():
    fit = complete(grid(GAPPY).assign_coords(site=[5, 6, 7, 8]).set_xindex("code"))
    assert fit.predict({"t": 0, "site": [5, 7], "code": ["a", "c"]}).shape == (2,)
    with pytest.raises(ValueError, match="labels for 'code' contradict"):
        fit.predict({"t": 0, "site": 5, "code": "c"})


def test_floats_match_up_to_rounding_and_categories_stay():
    coords = {"x": np.arange(8) * 0.1, "s": pd.CategoricalIndex(list("dcba"), list("dcba"), ordered=True)}
    array = xr.DataArray(GAPPY, coords, ("x", "s"))
    fit = complete(array[:, :3])
    np.testing.assert_allclose(fit.predict({"x": 0.3, "s": "d"}), TRUTH[3, :1], rtol=1e-4)
    with pytest.raises(ValueError, match="already has"):
        fit.fold_in(array[3:4, :3].assign_coords(x=[0.3]), "x")
    assert fit.fold_in(array[:, 3:], "s").labels["s"].dtype == array.indexes["s"].dtype
