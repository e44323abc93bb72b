"""Each figure draws the numbers that it stands for."""

import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.figure
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def solution(completion):
    return completion.solve(x0=completion.start((1, 1, 1)))


def curves(axes):
    return np.array([line.get_ydata() for line in axes.lines])


def test_the_history_is_drawn_up_to_the_last_step(solution):
    rows, history = int(solution.steps) + 1, solution.history
    objective, stationarity = jt.plot.convergence(solution).axes
    ref.assert_close(curves(objective)[0], history.value[:rows])
    ref.assert_close(curves(stationarity)[0], history.stationarity[:rows])
    np.testing.assert_array_equal(curves(jt.plot.ranks(solution).axes[0]).T, history.rank[:rows])
    for axes, values in zip(jt.plot.singular_values(solution).axes, history.singular_values, strict=True):
        ref.assert_close(np.nan_to_num(curves(axes)).T, values[:rows])


def test_singular_values_of_a_tensor(rng):
    parts = ref.random_parts(rng, (6, 5, 4), (3, 2, 2))
    figure = jt.plot.singular_values(jt.TuckerTensor(*parts))
    expected = np.linalg.svd(ref.dense(*parts).reshape(6, -1), compute_uv=False)[:3]
    ref.assert_close(curves(figure.axes[0])[0], expected)


def test_slices_share_one_scale_and_show_the_gaps(rng):
    truth = rng.standard_normal((5, 4, 3, 2))
    sample = np.where(truth > 0, truth, np.nan)
    figure = jt.plot.slices(truth, sample, 2 * truth, index=(1, 0), mode=(2, 3))
    images = [axes.images[0] for axes in figure.axes[:3]]
    assert len({image.get_clim() for image in images}) == 1
    np.testing.assert_array_equal(images[1].get_array().mask, truth[:, :, 1, 0] <= 0)
    np.testing.assert_array_equal(images[2].get_array(), 2 * truth[:, :, 1, 0])
    with pytest.raises(ValueError, match="needs 2 modes"):
        jt.plot.slices(None, sample, truth)


def test_a_missing_extra_is_named(solution, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        jt.plot.ranks(solution)


def test_named_runs_and_batches_are_compared_on_given_axes(solution):
    axes = matplotlib.figure.Figure().subplots()
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), solution)
    assert jt.plot.convergence({"one": solution, "two": batch}, ax=axes) is axes.figure
    ref.assert_close(curves(axes), np.tile(solution.history.value[: int(solution.steps) + 1], (3, 1)))
    assert [text.get_text() for text in axes.get_legend().texts] == ["one", "two"]
