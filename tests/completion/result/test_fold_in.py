"""A fit gives one answer however it is asked, and takes in new slices."""

import jax
import numpy as np
import pandas as pd
import pytest
from fixtures.tables import SHAPE, rmse, smooth, walks

import jaxtucker as jt

pytestmark = pytest.mark.filterwarnings("ignore:slice")


def test_ordered_data_that_fit_no_array_keep_interpolation_and_say_what_was_left_out(
    rng, monkeypatch, tmp_path
):
    monkeypatch.setattr("jaxtucker.sampling.sample._LARGEST_ARRAY", 1000)
    truth, gaps = smooth(rng, 5), rng.random(SHAPE) < 0.25
    data = np.where(gaps, np.nan, truth)
    with pytest.warns(UserWarning, match="kriging was left out"):
        fit = jt.complete(data[:, :9], smoothness={0: 0}, blend=True)
    assert "too large" in fit.summary() and fit.sample(3, indices=[[1, 2]]).shape == (3, 1)
    for needs_a_tensor in (lambda: fit.tensor, lambda: jax.jit(fit.predict)(np.array([[1, 2]]))):
        with pytest.raises(ValueError, match="too large to be one Tucker tensor"):
            needs_a_tensor()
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


@pytest.mark.parametrize("mode", [0, 1])
def test_new_slices_keep_the_limit_on_the_rank_also_after_saving(mode, rng, tmp_path):
    data = np.where(rng.random(SHAPE) < 0.2, np.nan, walks(rng))
    jt.save(tmp_path / "fit.jt", fit := jt.complete(data, max_rank=2))
    grown = jt.load(tmp_path / "fit.jt").fold_in(data[:20] if mode == 0 else data[:, :3], mode)
    assert max(grown.rank) <= max(fit.rank) <= 4


@pytest.mark.slow
def test_a_code_among_new_steps_is_set_aside(rng):
    truth, gaps = walks(rng), rng.random(SHAPE) < 0.2
    data, is_new = np.where(gaps, np.nan, truth), np.indices(SHAPE)[0] >= 240
    is_code = is_new & ~gaps & (rng.random(SHAPE) < 0.2)
    grown = jt.complete(data[:240]).fold_in(np.where(is_code, -9999, data)[240:], 0)
    assert len(grown.wild) == is_code.sum() and rmse(grown.filled(), truth, gaps & is_new) < 0.6


@pytest.mark.parametrize("bounds", [None, (None, 4.5)])
def test_a_new_variable_takes_a_bound_that_was_given_but_none_that_was_guessed(bounds, rng):
    level = smooth(rng, 3)[:, :1]
    data = 1 + np.minimum(level - 1 + 0.05 * rng.normal(size=SHAPE), 0)
    fit = jt.complete(np.where(rng.random(SHAPE) < 0.2, np.nan, data), variables=1, bounds=bounds)
    assert (fit._fitted.scale.high == (4.5 if bounds else 1)).all()
    new, gaps = 3 + level[:, 0].clip(max=1) + 0.05 * rng.normal(size=SHAPE[0]), rng.random(SHAPE[0]) < 0.2
    grown = fit.fold_in(np.where(gaps, np.nan, new), 1)
    assert rmse(grown.filled()[:, -1], new, gaps) < new.std() / 2
    assert grown._fitted.scale.high[-1] == (4.5 if bounds else np.inf)
