"""Data that need more than a low rank: seasons, repeated columns, exact relations and late starts."""

import numpy as np
import pytest
from fixtures.tables import SHAPE, coverage, rmse, smooth, walks

import jaxtucker as jt
from jaxtucker.completion.candidates.relations import Relations

pytestmark = pytest.mark.filterwarnings("ignore:slice")


@pytest.mark.parametrize("steps", [12, 40])
def test_a_forecast_finds_a_jagged_week_despite_a_holiday(steps, rng):
    days = np.where(np.arange(30) % 7 < 5, 0, 1)
    days[2] = 1
    clean = rng.standard_normal((2, 12, 10))[days].reshape(SHAPE)
    truth, gaps = clean + 0.1 * rng.standard_normal(SHAPE), np.indices(SHAPE)[0] >= 360 - steps
    fit = jt.complete(np.where(gaps, np.nan, truth))
    assert rmse(fit.filled(), truth, gaps) < 1.1 * rmse(np.roll(truth, 84, axis=0), truth, gaps)
    assert "seasons" in fit.summary()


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


@pytest.mark.parametrize("is_series", [False, True])
def test_a_total_and_its_parts_determine_each_other(is_series, rng):
    truth, gaps = (
        walks(rng) if is_series else rng.normal(size=SHAPE) * np.arange(1, 11),
        rng.random(SHAPE) < 0.15,
    )
    truth[:, 3] = truth[:, :3].sum(axis=1) + 7
    fit = jt.complete(np.where(gaps, np.nan, truth))
    is_alone = gaps & (np.arange(10) < 4) & (gaps[:, :4].sum(axis=1, keepdims=True) == 1)
    assert (
        rmse(fit.filled(), truth, is_alone) < 1e-9
        and np.ptp(fit.interval(0.9), axis=0)[is_alone].max() < 1e-8
    )
    assert coverage(fit, truth, gaps & ~is_alone) > 0.84


def test_rounded_shares_are_filled_to_their_rounding(rng):
    truth, gaps = (100 * rng.dirichlet(np.ones(10), SHAPE[0])).round(1), rng.random(SHAPE) < 0.1
    is_alone = gaps & (gaps.sum(axis=1, keepdims=True) == 1)
    assert rmse(jt.complete(np.where(gaps, np.nan, truth)).filled(), truth, is_alone) < 0.12


@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_does_not_shrink_the_level_of_rare_counts(seed):
    rng = np.random.default_rng(seed)
    truth, gaps = 1.0 * rng.poisson(0.3, SHAPE), rng.random(SHAPE) < 0.2
    assert jt.complete(np.where(gaps, np.nan, truth)).filled()[gaps].mean() == pytest.approx(0.3, rel=0.15)


def test_relations_that_smooth_series_nearly_obey_do_not_replace_a_better_blend(rng, monkeypatch):
    truth, gaps = smooth(rng, 5), rng.random(SHAPE) < 0.2
    truth[:, 3] = truth[:, 0] + 0.3 * rng.normal(size=SHAPE[0])
    rough = Relations(1, np.array([[1.0, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0]]), np.array([1e-3]))
    monkeypatch.setattr(Relations, "of", lambda given: rough)
    fit = jt.complete(np.where(gaps, np.nan, truth))
    assert "relations" not in fit.summary() and rmse(fit.filled()[:, 0], truth[:, 0], gaps[:, 0]) < 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("blend", "noise", "seed", "most"), [(None, 0, 3, 1e-8), (False, 0, 0, 1e-8), (None, 0.01, 1, 0.1)]
)
def test_smooth_series_that_start_late_follow_the_low_rank_model(blend, noise, seed, most):
    """Kriging wins on the inner gaps, but is hardly better than the mean before a series begins."""
    rng, waves = np.random.default_rng(seed), np.sin(np.arange(SHAPE[0])[:, None] / [7, 13, 3.3])
    truth, gaps = waves @ rng.normal(size=(3, SHAPE[1])), rng.random(SHAPE) < 0.1
    gaps[:150, :3] = True
    data = np.where(gaps, np.nan, truth + noise * rng.normal(size=SHAPE))
    assert rmse(jt.complete(data, blend=blend).filled(), truth, gaps) < most
