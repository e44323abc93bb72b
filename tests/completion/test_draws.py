"""Draws, forecasts, and the kinds of data that need more than a low rank. Shapes are shared."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import jaxtucker as jt
from jaxtucker.completion.draws import Dependence
from jaxtucker.completion.holdout import empty_by_chance
from jaxtucker.sklearn import TuckerImputer

pytestmark = pytest.mark.filterwarnings("ignore:slice")

SHAPE = (360, 10)


def smooth(rng, width):
    x = gaussian_filter1d(rng.standard_normal(SHAPE), width, axis=0, mode="wrap")
    return x / x.std()


def rmse(a, b, where):
    return np.sqrt(np.mean((a - b)[where] ** 2))


@pytest.fixture(scope="module")
def outages():
    rng = np.random.default_rng(0)
    truth = smooth(rng, 3) + 0.3 * rng.standard_normal(SHAPE)
    gaps = np.repeat(rng.random((30, 10)) < 0.25, 12, axis=0)
    return jt.complete(pd.DataFrame(np.where(gaps, np.nan, truth))), truth, gaps


def test_draws_give_the_error_bar_of_a_mean_where_independent_ones_would_not(outages):
    fit, truth, gaps = outages
    frames = fit.sample(300, key=1)
    draws = np.array(frames)
    assert isinstance(frames[0], pd.DataFrame) and (draws[:, ~gaps] == truth[~gaps]).all()
    assert rmse(draws.mean(axis=0), fit.filled().to_numpy(), gaps) < 0.1

    def coverage(draws):
        low, high = np.quantile(draws.reshape(-1, 30, 12, 10).mean(axis=2), [0.05, 0.95], axis=0)
        means = truth.reshape(30, 12, 10).mean(axis=1)
        return np.mean(((low <= means) & (means <= high))[gaps[::12]])

    # There are about 80 runs, so a coverage is known to about 0.04.
    assert coverage(np.random.default_rng(0).permuted(draws, axis=0)) < 0.6 < 0.75 < coverage(draws) < 0.99


def test_draws_at_indices_repeat_with_their_key_and_after_saving(outages, tmp_path):
    _, truth, gaps = outages
    fit = jt.complete(np.where(gaps, np.nan, truth))
    cells = np.vstack([np.argwhere(gaps)[[0, 0, 5]], np.argwhere(~gaps)[:1]])
    jt.save(tmp_path / "fit.jt", fit)
    draws = np.asarray(fit.sample(50, key=3, indices=cells))
    np.testing.assert_array_equal(jt.load(tmp_path / "fit.jt").sample(50, key=3, indices=cells), draws)
    assert draws.shape == (50, 4) and (draws[:, 0] == draws[:, 1]).all() and draws[:, 0].std() > 0.1
    assert (draws[:, 3] == truth[tuple(cells[3])]).all()
    assert (fit.sample(50, key=4, indices=cells)[:, 0] != draws[:, 0]).all()
    assert fit.fold_in(np.where(gaps, np.nan, truth)[:24], 0).sample(1)[0].shape == (384, 10)
    with pytest.raises(ValueError, match="n must"):
        fit.sample(0)


def test_the_variances_of_random_effects_are_recovered(rng):
    cells = np.argwhere(rng.random((200, 30, 8)) < 0.3)
    effects = rng.standard_normal(200)[cells[:, 0]], rng.standard_normal((200, 30))[cells[:, 0], cells[:, 1]]
    deviates = 0.5 * sum(effects) + 0.5**0.5 * rng.standard_normal(len(cells))
    found = Dependence.of(np.pad(cells, [(0, 0), (0, 1)]), deviates, rng.uniform(0.5, 2, len(cells)), {})
    variances = dict(zip(map(tuple, found.sides[:, :3]), found.variances, strict=True))
    wanted = [(1, np.inf, np.inf), (1, 1, np.inf), (1, 1, 1)]
    np.testing.assert_allclose([variances[side] for side in wanted], [0.25, 0.25, 0.5], atol=0.05)


@pytest.mark.parametrize("binary", [False, True])
def test_counts_and_yes_or_no_are_drawn_as_such_and_their_totals_are_right(binary, rng):
    rates = np.exp(smooth(rng, 8))
    truth = 1.0 * (rng.poisson(rates) > 0 if binary else rng.poisson(rates))
    gaps = np.repeat(rng.random((30, 10)) < 0.25, 12, axis=0)
    fit = jt.complete(np.where(gaps, np.nan, truth))
    fills, draws = fit.filled()[gaps], np.array(fit.sample(100))[:, gaps]
    assert (draws % 1 == 0).all() and draws.min() == 0 and (draws.max() == 1) == binary
    assert fills.min() >= 0 and (fills.max() <= 1) == binary
    assert draws.sum(axis=1).mean() == pytest.approx(fills.sum(), rel=0.03)
    assert abs(fills.sum() - truth[gaps].sum()) < 3 * draws.sum(axis=1).std()


@pytest.mark.parametrize("steps", [12, 40])
def test_a_forecast_finds_a_jagged_week_despite_a_holiday(steps, rng):
    days = np.where(np.arange(30) % 7 < 5, 0, 1)
    days[2] = 1
    clean = rng.standard_normal((2, 12, 10))[days].reshape(SHAPE)
    truth, gaps = clean + 0.1 * rng.standard_normal(SHAPE), np.indices(SHAPE)[0] >= 360 - steps
    fit = jt.complete(np.where(gaps, np.nan, truth))
    assert rmse(fit.filled(), truth, gaps) < 1.1 * rmse(np.roll(truth, 84, axis=0), truth, gaps)
    assert "seasons" in fit.summary()


def test_bars_hold_if_every_other_step_is_missing_and_the_summary_says_why(rng):
    truth, gaps = smooth(rng, 3) + 0.05 * rng.standard_normal(SHAPE), np.indices(SHAPE)[0] % 2 == 1
    fit = jt.complete(np.where(gaps, np.nan, truth))
    low, high = fit.interval(0.9)
    assert np.mean(((low <= truth) & (truth <= high))[gaps]) > 0.85 and "no two entries" in fit.summary()


def test_a_column_that_repeats_another_is_filled_from_it(rng):
    truth, gaps = rng.standard_normal(SHAPE), rng.random(SHAPE) < 0.25
    truth[:, 3] = 100 - 7 * truth[:, 8]
    filled = jt.complete(np.where(gaps, np.nan, truth)).filled()
    assert rmse(filled[:, 8], truth[:, 8], gaps[:, 8] & ~gaps[:, 3]) < 0.05


def test_series_that_start_late_are_filled_to_the_noise(rng):
    for _ in range(3):
        truth = 3 + rng.standard_normal((28, 2)) @ rng.standard_normal((2, 22))
        gaps = np.arange(22) < np.r_[np.zeros(6), rng.integers(14, size=22)][:, None]
        data = np.where(gaps, np.nan, truth + 0.05 * rng.standard_normal(truth.shape))
        assert rmse(jt.complete(data).filled(), truth, gaps) < 0.1


@pytest.mark.filterwarnings("ignore:.*no observed entry")
def test_a_feature_that_was_empty_in_training_misleads_no_other(rng):
    truth = np.outer(rng.standard_normal(28), rng.uniform(1, 2, 22))
    training, row = truth.copy(), truth[:1].copy()
    training[:, 0], row[0, :2] = np.nan, (1e4, np.nan)
    np.testing.assert_allclose(
        TuckerImputer().fit(training).transform(row)[0, :2], [1e4, truth[0, 1]], atol=0.01
    )


def test_whole_pixels_are_told_from_scattered_gaps_when_few_are_known():
    assert not empty_by_chance(9000, 10_000, 3, 0.1) and empty_by_chance(7400, 10_000, 3, 0.1)


def test_ordered_data_that_fit_no_array_keep_interpolation_and_say_what_was_left_out(
    rng, monkeypatch, tmp_path
):
    monkeypatch.setattr("jaxtucker.sampling.sample._LARGEST_ARRAY", 1000)
    truth, gaps = smooth(rng, 5), rng.random(SHAPE) < 0.25
    data = np.where(gaps, np.nan, truth)
    with pytest.warns(UserWarning, match="kriging was left out"):
        fit = jt.complete(data[:, :9], smoothness={0: 0}, blend=True)
    assert "too large" in fit.summary() and fit.sample(3, indices=[[1, 2]]).shape == (3, 1)
    jt.save(tmp_path / "fit.jt", fit)
    grown = jt.load(tmp_path / "fit.jt").fold_in(data[:, 9], 1)
    np.testing.assert_allclose(grown.filled()[:, :9], fit.filled())
    np.testing.assert_allclose(grown.predict(np.argwhere(gaps)), grown.filled()[gaps])
    lines = pd.DataFrame(data).interpolate(limit_direction="both").to_numpy()
    assert rmse(grown.filled(), truth, gaps) < 1.05 * rmse(lines, truth, gaps)


def test_new_steps_are_kriged_by_the_stored_model(rng, tmp_path):
    truth, gaps = smooth(rng, 4) + 0.01 * rng.standard_normal(SHAPE), rng.random(SHAPE) < 0.5
    data, new = np.where(gaps, np.nan, truth), gaps & (np.indices(SHAPE)[0] >= 240)
    jt.save(tmp_path / "fit.jt", fit := jt.complete(data[:240]))
    filled = fit.fold_in(data[240:], 0).filled()
    np.testing.assert_allclose(
        jt.load(tmp_path / "fit.jt").fold_in(data[240:], 0).filled(), filled, atol=1e-9
    )
    lines = pd.DataFrame(data).interpolate(limit_direction="both").to_numpy()
    assert rmse(filled, truth, new) < 0.5 * rmse(lines, truth, new)
