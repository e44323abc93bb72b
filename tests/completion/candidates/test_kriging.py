"""Kriging against dense linear algebra, and what it learns of seasons."""

import numpy as np
import pytest
from fixtures.series import rms
from scipy.ndimage import gaussian_filter1d

from jaxtucker.completion.basics.options import Gaps
from jaxtucker.completion.candidates.kriging import covariance, em, grid
from jaxtucker.completion.candidates.kriging.candidate import VARIANTS, fit_kriging
from jaxtucker.completion.candidates.kriging.spectrum import smoothed
from jaxtucker.completion.holdout.folds import hold_out
from jaxtucker.completion.scaling.scale import Scale, ScaledData
from jaxtucker.sampling.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")


def estimated(data, levelling):
    model = covariance.first_guess(data, (1,))
    for _ in range(5):
        model = covariance.estimate(data, model, levelling)
    return model


def dense(model):
    shape = model.variances.shape
    basis = np.stack([model.compose(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], axis=1)
    return basis * model.variances.ravel() @ basis.T


def test_diagonals(rng):
    model = estimated(np.float32(rng.normal(size=(3, 16, 2)).cumsum(axis=1) * [1, 5]), 1.0)
    for inverse, matrix in ((False, dense(model)), (True, np.linalg.inv(dense(model)))):
        expected = np.diag(matrix).reshape(3, 16, 2).mean(axis=1, keepdims=True)
        np.testing.assert_allclose(model.diagonal(model.variances, inverse), expected, rtol=1e-4)


@pytest.mark.parametrize("levelling", [0.0, 1.0])
@pytest.mark.parametrize("own", [1, 1e-3], ids=["distinct series", "sites that share a gauge"])
def test_the_gaps_get_their_conditional_mean(own, levelling, rng):
    data = rng.normal(size=(4, 120, 3)).cumsum(axis=1) * [1, 1, own] + rng.normal(size=(1, 120, 3)).cumsum(
        axis=1
    )
    data = np.float32(data / data.std(axis=(0, 1)))
    model, gap = estimated(data, levelling), np.repeat(rng.random((4, 12, 3)) < 0.3, 10, axis=1)
    matrix, missing = dense(model), gap.ravel()
    expected = matrix[missing][:, ~missing] @ np.linalg.solve(matrix[~missing][:, ~missing], data[~gap])
    found = em.most_likely(model, data * ~gap, gap, model.draw(rng), 150, 1e-6)
    np.testing.assert_allclose(found[gap], expected, atol=0.02)


@pytest.mark.parametrize("series", [1, 20])
def test_a_spectrum_keeps_its_peaks_and_loses_its_noise(series, rng):
    truth, counts = np.where(np.isin(np.arange(2000), [300, 302, 900]), 1e4, 1), np.full(2000, series)
    found = smoothed(truth * rng.chisquare(series, 2000), counts, counts, series)
    assert found[truth > 1].min() > 100
    assert np.quantile(np.abs(np.log(found[truth == 1])), 0.95) < 0.5


@pytest.mark.parametrize("period", [24, 52.18])
def test_a_season_is_carried_through_long_gaps_and_past_the_end(period, rng):
    angle = 2 * np.pi * np.arange(2400) / period
    season = np.sin(angle) + np.cos(2 * angle + 1) / 2
    gap = np.repeat((rng.random(40) < 0.2) | (np.arange(40) == 39), 60)
    cells, positions = np.argwhere(~gap[None]).astype(np.int32), {1: np.arange(2400.0)}
    known = Sample(cells, (season + 0.3 * rng.normal(size=2400))[~gap], np.ones(len(cells)), (1, 2400))
    scale, holdout = Scale.of(known, None), hold_out(known, Gaps("scattered"), 0.3, rng)
    given = ScaledData(scale.standard(known), positions, scale)
    model = fit_kriging(VARIANTS[0], given, holdout, grid.Grid.of(given), 0, lambda: False).refit()
    means = model.mean(given, np.argwhere(np.ones((1, 2400))))
    # Two thirds of the noise, and a quarter of the season.
    assert rms((means * scale.spread + scale.centre - season)[gap]) < 0.2


@pytest.mark.parametrize("curve", [np.positive, np.exp, np.sign, np.zeros_like])
def test_a_long_chain_on_noiseless_series_stays_accurate(curve, rng):
    data = np.float32(np.outer([1, 2, 3, 5], curve(np.linspace(-1, 1, 36))))
    gap = (np.arange(36) + np.arange(4)[:, None]) % 5 == 0
    start = data * ~gap
    chain = em.Chain((covariance.first_guess(start, (1,)),), start)
    for _ in range(6):
        chain = em.learn(chain, start, gap, 0.0, rng, lambda: False)
    np.testing.assert_allclose(em.means(chain.covariances, start, gap), data, atol=0.02)


@pytest.mark.parametrize("steps", [1500, 2049])
def test_windows_fill_as_well_as_one_grid_and_have_no_seams(steps, rng, monkeypatch):
    truth = gaussian_filter1d(rng.normal(size=(6, steps)), 6, axis=1) * 5 + 0.03 * rng.normal(size=(6, steps))
    seen = rng.random(truth.shape) < 0.25
    known = Sample(np.argwhere(seen).astype(np.int32), truth[seen], np.ones(seen.sum()), truth.shape)
    scale, holdout = Scale.of(known, None), hold_out(known, Gaps("scattered"), 0.2, rng)
    given = ScaledData(scale.standard(known), {1: np.arange(float(steps))}, scale)

    def errors(cells):
        monkeypatch.setattr(grid, "WINDOW", cells)
        model = fit_kriging(VARIANTS[2], given, holdout, grid.Grid.of(given), 0, lambda: False).refit()
        assert model.grid.length == min(cells // 6, steps)
        return model.mean(given, np.argwhere(~seen)) * scale.spread + scale.centre - truth[~seen]

    whole, windows = errors(2**21), errors(6 * 400)
    assert rms(windows) < 1.15 * rms(whole) and np.abs(windows).max() < 1.5 * np.abs(whole).max()
