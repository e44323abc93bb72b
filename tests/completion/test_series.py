"""`complete` on measurements over time: units, what is local, wild readings, bounds and error bars."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.series import SHAPE, SITES, STEPS, complete, lines, patterns, rms, runs, walks
from fixtures.small import without_x64

import jaxtucker as jt

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*its neighbours")

UNITS, LEVELS = np.array([900, 8, 3e-8, 0.2]), np.array([101_000, 12, 2e-6, -1])
NOISE = np.array([0.05, 0.05, 0.3, 0.05])


@functools.cache
def drawn_station(seed):
    """Shared patterns and each series' own drift, in four units, with short gaps and long ones."""
    rng = np.random.default_rng(seed)
    truth = LEVELS + UNITS * (patterns(rng) + walks(rng) / 2 + NOISE * rng.normal(size=SHAPE))
    gap = runs(rng, 0.15, 1) | runs(rng, 0.15, 12)
    return truth, gap, complete(truth, gap)


@pytest.fixture
def station():
    return drawn_station(5)


def test_every_variable_beats_interpolation(station):
    truth, gap, fit = station
    assert fit.variables == 2
    for k in range(4):
        ours, theirs = (rms((f - truth)[..., k][gap[..., k]]) for f in (fit.filled(), lines(truth, gap)))
        assert ours < 0.8 * theirs
    assert fit.validation_error == pytest.approx(
        rms(((fit.filled() - truth) / truth.std((0, 1)))[gap]), rel=0.35
    )


def test_the_tensor_is_the_model(station):
    truth, gap, fit = station
    np.testing.assert_array_equal(fit.filled()[~gap], truth[~gap])
    np.testing.assert_allclose(fit.tensor.to_dense()[gap], fit.filled()[gap], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(np.argwhere(gap)), fit.filled()[gap], rtol=1e-9)


@pytest.mark.slow
def test_a_change_of_units_changes_nothing_else(station):
    truth, gap, fit = station
    factors = np.array([1e-2, 1, 1e9, 1e3])
    assert rms((complete(truth * factors, gap).filled() / factors - fit.filled()) / UNITS) < 0.02


def test_the_summary_sets_each_variable_beside_the_baselines(station):
    truth, gap, fit = station
    header, *rows = (line.split() for line in fit.summary().split("held out")[1].splitlines())
    assert header == ["RMSE", "model", "mean", "interpolation"] and [row[0] for row in rows] == list("0123")
    fills = fit.filled(), truth.mean(axis=(0, 1)), lines(truth, gap)
    actual = [[rms((f - truth)[..., k][gap[..., k]]) for f in fills] for k in range(4)]
    # Each variable has only a few long runs among its held-out entries.
    assert np.abs(np.log(np.float64([row[1:] for row in rows]) / actual)).max() < np.log(2.1)


@pytest.mark.parametrize(("level", "slack"), [(0.5, 0.05), (0.9, 0.035), (0.99, 0.015)])
def test_intervals_cover_as_often_as_they_say(level, slack):
    """The level holds on average. The cover of a 90% bar varies by 2% from one data set to the next."""
    covers = []
    for truth, gap, fit in map(drawn_station, (5, 6, 7)):
        low, high = fit.interval(level)
        covers.append(((low <= truth) & (truth <= high))[gap].mean())
        assert (low <= fit.filled()).all() and (fit.filled() <= high).all()
        np.testing.assert_array_equal(low[~gap], high[~gap])
        np.testing.assert_allclose(fit.interval(level, np.argwhere(gap)), (low[gap], high[gap]))
    assert np.mean(covers) == pytest.approx(level, abs=slack)


def test_intervals_are_wider_in_long_gaps_and_for_noisy_variables(station):
    _, gap, fit = station
    low, high = fit.interval()
    width = (high - low) / UNITS
    deep = np.all([np.roll(gap, shift, 1) for shift in range(-3, 4)], axis=0)
    single = gap & ~np.roll(gap, 1, 1) & ~np.roll(gap, -1, 1)
    assert width[deep].mean() > 1.3 * width[single].mean()
    assert width[..., 2][single[..., 2]].mean() > 1.5 * width[..., 0][single[..., 0]].mean()


@pytest.mark.parametrize("level", [0, 1, 90, np.nan])
def test_a_level_is_a_probability(station, level):
    with pytest.raises(ValueError, match="level must be in"):
        station[2].interval(level)


def test_settings_repeat_a_blend(station):
    truth, gap, fit = station
    again = complete(truth, gap, **fit.settings)
    assert fit.settings["blend"] and again.settings == fit.settings
    assert rms(((again.filled() - fit.filled()) / UNITS)[gap]) < 0.05


def test_a_blend_is_saved_whole(station, tmp_path):
    fit = station[2]
    jt.save(tmp_path / "fit.jt", fit)
    loaded = jt.load(tmp_path / "fit.jt")
    np.testing.assert_array_equal(loaded.filled(), fit.filled())
    np.testing.assert_array_equal(loaded.interval(), fit.interval())
    assert (loaded.summary(), loaded.settings) == (fit.summary(), fit.settings)


def test_the_plot_of_a_series(station):
    truth, gap, fit = station
    (axes,) = jt.plot.series(fit, (3, None, 1), level=0.8, truth=truth[3, :, 1]).axes
    filled, measured, hidden = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(filled, fit.filled()[3, :, 1])
    np.testing.assert_array_equal(np.isnan(measured), gap[3, :, 1])
    np.testing.assert_array_equal(np.isnan(hidden), ~gap[3, :, 1])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(fit.interval(0.8)[1][3, :, 1].max())
    with pytest.raises(ValueError, match=r"all modes .* but one"):
        jt.plot.series(fit, (3, None, None))


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_a_blend_folds_in_slices_with_their_error_bars(station, mode, rng):
    truth, _, fit = station
    more = np.take(truth, [1, 3], mode) + 0.05 * rng.normal(size=np.take(truth, [1, 3], mode).shape) * (
        UNITS[[1, 3]] if mode == 2 else UNITS
    )
    more, units = (1e4 * more + 7e6, 1e4 * UNITS[[1, 3]]) if mode == 2 else (more, UNITS)
    gap, new = rng.random(more.shape) < 0.3, (slice(None),) * mode + (slice(SHAPE[mode], None),)
    grown = fit.fold_in(np.where(gap, np.nan, more), mode)
    low, high = (bound[new] for bound in grown.interval())
    assert rms(((grown.filled()[new] - more) / units)[gap]) < 0.4
    assert ((low <= more) & (more <= high))[gap].mean() > 0.75
    np.testing.assert_allclose(grown.filled()[tuple(map(slice, SHAPE))], fit.filled(), rtol=1e-6)


@pytest.mark.parametrize("options", [{"max_rank": 3}, {"rank": (3, 3, 3), "offsets": False}], ids=str)
def test_a_rank_still_holds(options, rng):
    data, gap = walks(rng), runs(rng, 0.3, 1)
    fit = complete(data, gap, **options)
    assert max(fit.rank) <= 3 + 2 * fit.settings["offsets"]
    np.testing.assert_allclose(fit.tensor.to_dense()[gap], fit.filled()[gap], atol=1e-9)


@pytest.mark.parametrize(("length", "across"), [(1, ()), (8, (2,)), (1, (0, 2))], ids=str)
@pytest.mark.slow
def test_random_walks_are_filled_as_well_as_by_lines_which_are_ideal(length, across, rng):
    data, gap = walks(rng), runs(rng, 0.25, length, across)
    assert rms((complete(data, gap).filled() - data)[gap]) < 1.07 * rms((lines(data, gap) - data)[gap])


def test_uneven_dates_in_any_order(rng):
    hours = rng.permutation(np.cumsum(rng.choice([1, 1, 2, 30], STEPS)))
    data = np.sin(hours[:, None] / 25 + rng.uniform(0, 6, (SITES, 1, 4))) + np.take(
        rng.normal(size=(SITES, hours.max() + 1, 4)).cumsum(axis=1) / 5, hours, axis=1
    )
    gap = runs(rng, 0.2, 1)
    array = xr.DataArray(
        data, {"time": pd.Timestamp("2024") + pd.to_timedelta(hours, "h")}, ("site", "time", "what")
    )
    fit = complete(array, gap)
    ours, real, even = (
        rms((f - data)[gap])
        for f in (fit.filled().values, lines(data, gap, hours), lines(data, gap, hours.argsort().argsort()))
    )
    assert ours < 1.05 * real < 0.9 * even
    xr.testing.assert_identical(fit.interval()[0].where(~gap), array.where(~gap))
    assert (
        np.diff(jt.plot.series(fit, {"site": 1, "what": 0}).axes[0].lines[0].get_xdata())
        > np.timedelta64(0, "s")
    ).all()


@pytest.mark.parametrize("empty", [[79], [80], [1, 30, 31, 118]], ids=["before a break", "after", "several"])
@pytest.mark.slow
def test_empty_steps_on_straight_lines_lie_on_them(empty, rng):
    """Lines lose at the ends of a series, which must not count against them inside it."""
    days = np.arange(STEPS) + 500 * (np.arange(STEPS) >= 80)
    data = rng.uniform(1, 5, (SITES, 1, 4)) * (10 + days[:, None]) + rng.uniform(0, 50, (SITES, 1, 4))
    gap = np.broadcast_to(np.isin(np.arange(STEPS), empty)[:, None], SHAPE)
    dates = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    array = xr.DataArray(data, {"time": dates}, ("site", "time", "what"))
    # A low-rank model that is held back leaves the choice to the others, and takes no search.
    fit = complete(array, gap, penalty=0.25, power=0, smoothness={1: 0}, offsets=False, blend=True)
    np.testing.assert_allclose(fit.filled().values, data, rtol=1e-4)


def test_small_changes_on_large_levels_survive_float32(rng):
    changes, gap = 0.01 * patterns(rng, smooth=False), runs(rng, 0.2, 1)
    truth = changes + np.array([5.4e6, 4e5, 30, -7e7])
    with without_x64():
        fit = complete(truth, gap)
        cells = np.argwhere(gap)
        for reading in (fit.predict(cells), *fit.interval(0.9, cells), *fit.sample(2, indices=cells)):
            assert np.abs(reading - truth[gap]).max() < 1e-3
        for needs_a_tensor in (lambda: fit.tensor, lambda: jax.jit(fit.predict)(cells)):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                needs_a_tensor()
    assert np.abs(fit.filled() - truth).max() < 2e-5


def test_noiseless_variables_give_the_exact_rank(rng):
    truth, gap = UNITS * patterns(rng), runs(rng, 0.3, 1)
    fit = complete(truth, gap)
    assert (fit.variables, fit.rank, len(fit.wild)) == (2, (2, 2, 2), 0)
    assert np.abs((fit.filled() - truth) / UNITS).max() < 1e-7


def test_wild_readings_are_kept_counted_and_left_out(rng):
    truth, gap = 20 + patterns(rng), runs(rng, 0.25, 1)
    data = truth + 0.05 * rng.normal(size=SHAPE)
    wild = (rng.random(SHAPE) < 0.01) & ~gap
    data[wild] = rng.choice([9999, -999, 200, 26], wild.sum())
    fit = complete(data, gap)
    assert rms((fit.filled() - truth)[gap]) < 0.03
    np.testing.assert_array_equal(fit.filled()[~gap], data[~gap])
    assert sorted(fit.wild.tolist()) == np.argwhere(wild).tolist()
    assert f"wild        {wild.sum()} readings" in fit.summary()


@pytest.mark.parametrize("sites", [slice(2, 3), slice(2, 5)], ids=["one site", "three sites"])
def test_a_storm_is_not_flattened(sites, rng):
    truth, gap = 10 + patterns(rng) + 0.1 * rng.normal(size=SHAPE), runs(rng, 0.2, 1).copy()
    truth[sites, :, 0] += 30 * np.exp(-(((np.arange(STEPS) - 60) / 3) ** 2))
    gap[2, 57:64, 0] = np.arange(57, 64) == 60
    fit = complete(truth, gap)
    assert len(fit.wild) == 0 and fit.filled()[2, 60, 0] - 10 > 0.75 * 30


def test_fills_and_bars_keep_the_sign_and_the_bounds(rng):
    signal = patterns(rng) + 0.2 * rng.normal(size=SHAPE)
    data = np.stack(
        [
            np.maximum(signal[..., 0], 0),
            1e3 * signal[..., 1],
            (50 + 60 * signal[..., 2]).clip(0, 100),
            signal[..., 3],
        ],
        2,
    )
    gap = runs(rng, 0.3, 1)
    fit = complete(data, gap, variables=2, bounds=(None, [None, None, 100, None]))
    for array in (fit.filled(), *fit.interval(0.99), np.round(fit.tensor.to_dense(), 2)):
        assert array[..., [0, 2]].min() >= 0 and array[..., 2].max() <= 100 and array[..., 1].min() < -1000
    assert fit.settings["bounds"] == ([None] * 4, [None, None, 100, None])


@pytest.mark.parametrize("never", ["scattered sites", "late starts"])
@pytest.mark.slow
def test_what_was_never_measured_does_not_spoil_the_other_gaps(never, rng):
    truth = 15 + rng.normal(size=(SITES, 4, 2)).dot(rng.normal(size=(2, STEPS))).transpose(0, 2, 1)
    data, cloud = truth + 0.05 * rng.normal(size=SHAPE), runs(rng, 0.1, 1)
    if never == "late starts":
        absent = np.arange(STEPS)[:, None] < rng.integers(-20, 100, (SITES, 1, 4))
    else:
        absent = np.broadcast_to(np.add.outer(np.arange(SITES), np.arange(4))[:, None] % 5 < 2, SHAPE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = complete(data, cloud | absent)
    assert ["cannot be inferred" in str(w.message) for w in caught] == [True] * (never != "late starts")
    assert rms((fit.filled() - truth)[cloud & ~absent]) < 0.06
    assert rms((fit.filled() - truth)[absent]) < 1.1 * truth[absent].std()
    low, high = fit.interval()
    assert ((low <= data) & (data <= high))[absent].mean() > 0.7


@pytest.mark.parametrize("modes", [(0, 1), (2, 1), (1, 0)], ids=str)
def test_a_blend_grows_along_one_mode_after_another(station, modes, rng):
    truth, _, fit = station
    for mode in modes:
        more = np.take(truth, [-1], mode)
        truth, gap = np.concatenate([truth, more], mode), rng.random(more.shape) < 0.3
        fit = fit.fold_in(np.where(gap, np.nan, more), mode)
    assert rms(((np.take(fit.filled(), [-1], mode) - more) / truth.std(axis=(0, 1)))[gap]) < 0.4


def test_offsets_are_tried_where_levels_dwarf_the_signal_even_behind_kriging(station):
    last = station[2].path[-1]
    assert last.offsets and last.error < 1
