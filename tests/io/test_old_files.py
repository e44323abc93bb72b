"""The files that each release wrote still open, whole."""

import decimal
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from fixtures import small
from fixtures.small import CORE, DAYS, FACTORS, GAPPY, KNOWN, LARGER, LEVELS, TRUTH
from reference import assert_close

import jaxtucker as jt

# xarray 2025.1 warns of any other unit of time.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Converting non-nanosecond")

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format1"
FORMAT_2, FORMAT_3, FORMAT_4 = (FORMAT_1.with_name(f"format{number}") for number in (2, 3, 4))


def test_format_1_with_arrow_decimals():
    """The release wrote this file, and could not read it."""
    fit = jt.load(FORMAT_1 / "decimals.jt")
    assert list(fit.labels["day"]) == list(map(decimal.Decimal, "12345"))
    assert fit.labels["day"].dtype == pd.ArrowDtype(pa.decimal128(4, 1))
    assert_close(fit.filled().ozone, TRUTH.ravel(), 1e-5)


def test_format_2_table_series_and_dataset():
    table, series, dataset = (
        jt.load(FORMAT_2 / f"{name}.jt").filled() for name in ("table", "series", "dataset")
    )
    pd.testing.assert_frame_equal(
        table, small.wide(TRUTH), atol=1e-4, check_index_type=False, check_column_type=False
    )
    assert_close(series, TRUTH.ravel(), 1e-5)
    assert (series.name, series.index.names) == ("ozone", small.INDEX)
    xr.testing.assert_allclose(dataset, small.dataset(TRUTH), atol=1e-4)


def test_format_1_tram_goes_on():
    rest = jt.minimize(small.loss(), jt.load(FORMAT_1 / "tram.jt"), jt.TRAM())
    assert_close(rest.tensor.to_dense(), TRUTH, 1e-6)


def test_format_1_optax_goes_on_with_its_moments():
    f, solver = small.loss(), jt.Optax(optax.adam(0.05))
    rest = jt.minimize(f, jt.load(FORMAT_1 / "optax.jt"), solver, max_steps=3)
    assert_close(rest.value, np.asarray(jt.minimize(f, small.start(), solver, max_steps=6).value), 1e-8)


def test_format_1_tensor():
    x = jt.load(FORMAT_1 / "tensor.jt")
    assert isinstance(x, jt.TuckerTensor)
    for found, expected in zip((x.core, *x.factors), (CORE, *FACTORS), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_format_1_solution():
    solution = jt.load(FORMAT_1 / "solution.jt")
    assert (solution.status, solution.steps, solution.rank.tolist()) == (jt.Status.MAX_STEPS, 3, [2, 2, 2])
    for row, x in ((0, small.start()), (3, solution.tensor)):
        assert_close(solution.history.value[row], np.nansum((np.asarray(x.to_dense()) - GAPPY) ** 2) / 2)
    assert_close(jt.minimize(small.loss(), solution, jt.RCG()).tensor.to_dense(), TRUTH, 1e-6)


def test_format_1_frame():
    fit = jt.load(FORMAT_1 / "frame.jt")
    filled, expected = fit.filled(), small.frame(TRUTH)
    assert filled[small.INDEX].to_numpy().tolist() == expected[small.INDEX].to_numpy().tolist()
    assert (str(filled.day.dt.tz), filled.level.dtype.ordered) == ("Europe/Paris", True)
    assert_close(filled.ozone, expected.ozone, 1e-5)
    assert_close(fit.predict({"site": "Łódź", "day": "2024-04-01", "level": LEVELS}), TRUTH[5, 3], 1e-5)
    assert (fit.settings["rank"], fit.settings["offsets"], fit.gaps.kind) == ((2, 2, 2), False, "scattered")


def test_format_1_data_array():
    filled = jt.load(FORMAT_1 / "data_array.jt").filled()
    xr.testing.assert_identical(filled.where(KNOWN), small.data_array())
    assert_close(filled, TRUTH, 1e-5)


def test_format_1_has_no_error_bars_and_is_saved_again_whole(tmp_path):
    jt.save(tmp_path / "again.jt", jt.load(FORMAT_1 / "frame.jt"))
    fit = jt.load(tmp_path / "again.jt")
    assert_close(fit.filled().ozone, TRUTH.ravel(), 1e-5)
    grown = fit.fold_in(small.frame(LARGER[6:, :5], (["Wien"], DAYS, LEVELS))[::2], "site")
    assert_close(grown.filled().ozone, LARGER[:, :5].ravel(), 1e-4)
    with pytest.raises(ValueError, match=r"no calibration .* format 1"):
        grown.interval()


def test_format_2_blend():
    fit, (truth, gap) = jt.load(FORMAT_2 / "blend.jt"), small.drifting()
    low, high = fit.interval(0.99)
    assert (fit.variables, fit.wild.tolist(), fit.settings["blend"]) == (1, [[7, 0]], True)
    assert np.abs((fit.filled() - truth) / truth.std(axis=0))[gap].max() < 0.5
    assert ((low <= truth) & (truth <= high))[gap].mean() > 0.9 and (high - low)[gap].min() > 0
    with pytest.raises(ValueError, match="format 2"):
        fit.sample(1)


def test_format_3_solution_with_other_unknowns():
    part = jt.load(FORMAT_3 / "params.jt")
    assert part.steps == 3 and part.params["rest"][0] == 1.5 and part.params["rest"][1].tolist() == [0, 1]
    assert_close(part.value, np.nansum((np.asarray(part.params["x"].to_dense()) - GAPPY) ** 2) / 2)


def test_format_3_completion_draws():
    fit, (truth, gap) = jt.load(FORMAT_3 / "draws.jt"), small.drifting()
    low, high = np.quantile(fit.sample(400), [0.005, 0.995], axis=0)
    assert ((low <= truth) & (truth <= high))[gap].mean() > 0.9 and (high - low)[gap].min() > 0


def test_format_3_blend_takes_in_new_steps():
    fit, (truth, gap) = jt.load(FORMAT_3 / "blend.jt"), small.drifting()
    filled = fit.fold_in(np.where(gap, np.nan, truth)[40:], 0).filled()
    assert "kriging" in fit.summary() and np.abs((filled - truth) / truth.std(axis=0)).max() < 0.15


def test_format_3_state_goes_on():
    rest = jt.minimize(small.loss(), jt.load(FORMAT_3 / "state.jt"), jt.RCG())
    assert_close(rest.tensor.to_dense(), TRUTH, 1e-6)


def test_format_3_tram_goes_on_with_its_other_unknowns():
    rest = jt.minimize(small.loss(), jt.load(FORMAT_3 / "params.jt"), jt.TRAM())
    assert rest.success and rest.steps > 3 and rest.params["rest"][0] == 1.5
    assert_close(rest.tensor.to_dense(), TRUTH, 1e-6)


@pytest.mark.parametrize(("name", "solver"), [("state", jt.RCG()), ("params", jt.TRAM())])
def test_format_4_solves_go_on_with_their_counts(name, solver):
    part = jt.load(FORMAT_4 / f"{name}.jt")
    before, rest = getattr(part, "state", part), jt.minimize(small.loss(), part, solver)
    assert rest.success and rest.history.evaluations[before.steps] == before.evaluations > before.steps
    assert_close(rest.tensor.to_dense(), TRUTH, 1e-6)


def test_format_4_keeps_indexes_masks_and_narrow_types():
    fit = jt.load(Path(__file__).parents[1] / "fixtures/format4/indexes.jt")
    assert_close(fit.predict({"code": "c", "day": "2024-03-30", "level": 1}), TRUTH[2, 1, 1:2], 1e-5)
    attrs = fit.filled().attrs
    assert (attrs["marks"].tolist(), attrs["narrow"].tolist()) == ([1, None], [1.5])
    assert attrs["narrow"].dtype == "bfloat16"
