"""Error bars and draws agree with the errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fixtures.tables import SHAPE, coverage, rmse, smooth

import jaxtucker as jt
from jaxtucker.completion.uncertainty.dependence import Dependence

pytestmark = pytest.mark.filterwarnings("ignore:slice")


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

    def covered(draws):
        low, high = np.quantile(draws.reshape(-1, 30, 12, 10).mean(axis=2), [0.05, 0.95], axis=0)
        means = truth.reshape(30, 12, 10).mean(axis=1)
        return np.mean(((low <= means) & (means <= high))[gaps[::12]])

    # There are about 80 runs, so a coverage is known to about 0.04.
    assert covered(np.random.default_rng(0).permuted(draws, axis=0)) < 0.6 < 0.75 < covered(draws) < 0.99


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


def test_bars_hold_if_every_other_step_is_missing_and_the_summary_says_why(rng):
    truth, gaps = smooth(rng, 3) + 0.05 * rng.standard_normal(SHAPE), np.indices(SHAPE)[0] % 2 == 1
    fit = jt.complete(np.where(gaps, np.nan, truth))
    low, high = fit.interval(0.9)
    assert np.mean(((low <= truth) & (truth <= high))[gaps]) > 0.85 and "no two entries" in fit.summary()


def test_draws_without_a_key_differ(outages):
    first, second = (outages[0].sample(1)[0].to_numpy()[outages[2]] for _ in range(2))
    assert (first != second).all()


@pytest.mark.parametrize("ceiling", [np.inf, 0.8])
def test_draws_of_rain_have_the_size_of_the_errors_and_stay_within_reach(ceiling, rng):
    truth, gaps = (
        (smooth(rng, 2) + 0.5 * rng.normal(size=SHAPE) - 0.8).clip(0, ceiling),
        rng.random(SHAPE) < 0.25,
    )
    fit = jt.complete(np.where(gaps, np.nan, truth))
    draws = np.array(fit.sample(200, key=0))
    assert draws.min() == 0 and draws.max() <= min(2 * truth.max(), ceiling)
    held_out = fit.validation_error * np.sqrt(np.mean(truth**2))
    # The ratio rests on a few large errors. Over ten seeds it ran from 1.1 to 1.4.
    assert 0.7 < np.sqrt(draws.var(axis=0)[gaps].mean()) / held_out < 1.5
    assert coverage(fit, truth, gaps) > 0.86 and np.mean(draws[:, gaps] == 0) > 0.6


@pytest.mark.parametrize("seasons", [0, 2])
@pytest.mark.parametrize(
    "way", ["end", *(pytest.param(way, marks=pytest.mark.slow) for way in ("start", "fold_in"))]
)
def test_a_forecast_has_the_error_that_a_trend_gives_all_series(way, seasons, rng):
    steps = np.indices(SHAPE)[0]
    truth = 0.05 * steps - 9 + seasons * np.sin(steps * np.pi / 12) + 0.1 * rng.normal(size=SHAPE)
    gaps = steps < 24 if way == "start" else steps >= 336
    data = np.where(gaps, np.nan, truth)
    fit = jt.complete(data[:336]).fold_in(data[336:], 0) if way == "fold_in" else jt.complete(data)
    (low, high), error = fit.interval(0.9), (fit.filled() - truth)[gaps]
    assert coverage(fit, truth, gaps) > 0.8 and np.mean((high - low)[gaps]) < 6 * np.sqrt(np.mean(error**2))
    totals = np.array(pickle.loads(pickle.dumps(fit)).sample(200, key=0))[:, gaps].sum(axis=1)
    assert abs(error.sum()) < 2 * totals.std()
