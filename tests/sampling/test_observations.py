"""Building `Observations`, the completion loss, and the spectral start."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import assert_close

import jaxtucker as jt

SHAPE, RANK, COUNT = (6, 5, 4), (3, 2, 2), 50
GAPS = np.array([[False, True, False], [False, False, True]])
DATA = np.array([[1.0, 2, 0], [4, 5, 6]])


@pytest.fixture
def sample(rng):
    """Observations, a Tucker tensor, and its entries at their positions."""
    indices, parts = ref.random_indices(rng, SHAPE, COUNT), ref.random_parts(rng, SHAPE, RANK)
    obs = jt.Observations.from_coo(indices, rng.standard_normal(COUNT), SHAPE)
    return obs, jt.TuckerTensor(*parts), ref.dense(*parts)[tuple(indices.T)]


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, np.float64])
def test_from_coo_keeps_the_order(rng, dtype):
    indices, values = ref.random_indices(rng, SHAPE, COUNT), rng.standard_normal(COUNT)
    obs = jt.Observations.from_coo(indices.astype(dtype), values, SHAPE)
    assert (obs.shape, obs.count) == (SHAPE, COUNT)
    np.testing.assert_array_equal(obs.indices, indices)
    np.testing.assert_array_equal(obs.values, values)


def test_later_changes_to_the_input_have_no_effect():
    indices, values = np.array([[0, 1], [1, 0]], np.int32), np.array([1.0, 2.0])
    obs = jt.Observations.from_coo(indices, values, (2, 2))
    indices[:], values[:] = 0, 0
    assert (obs.indices.tolist(), obs.values.tolist()) == ([[0, 1], [1, 0]], [1, 2])


@pytest.mark.parametrize(
    ("array", "mask"),
    [
        pytest.param(np.where(GAPS, np.nan, DATA), None, id="nan"),
        pytest.param(np.where(GAPS, np.nan, DATA), np.ones_like(GAPS), id="nan under the mask"),
        pytest.param(np.where(GAPS, np.inf, DATA), ~GAPS, id="infinity in a gap"),
        pytest.param(DATA, 1 - GAPS, id="ones and zeros"),
        pytest.param(np.ma.array(DATA, mask=GAPS), None, id="masked array"),
        pytest.param([[1, None, 0], [4, 5, None]], None, id="list"),
    ],
)
def test_from_dense_finds_the_gaps(array, mask):
    obs = jt.Observations.from_dense(array, mask)
    assert obs.shape == (2, 3)
    np.testing.assert_array_equal(obs.indices, np.argwhere(~GAPS))
    np.testing.assert_array_equal(obs.values, DATA[~GAPS])


def test_from_dense_broadcasts_weights():
    assert jt.Observations.from_dense(DATA, ~GAPS, weights=[1, 2, 3]).weights.tolist() == [1, 3, 1, 2]


@pytest.mark.parametrize(
    ("given", "kept"), [("float32", "float32"), ("float64", "float64"), (int, "float64")]
)
def test_precision_follows_the_values(given, kept):
    assert jt.Observations.from_dense(DATA.astype(given)).dtype == kept


@pytest.mark.parametrize(("how", "merged"), [("sum", 9), ("mean", 3), ("first", 1), ("last", 6)])
def test_duplicates_are_merged_on_request(how, merged):
    obs = jt.Observations.from_coo([[1, 1], [0, 1], [1, 1], [1, 1]], [1, 7, 2, 6], (2, 2), duplicates=how)
    assert (obs.indices.tolist(), obs.values.tolist()) == ([[1, 1], [0, 1]], [merged, 7])


def test_the_mean_of_duplicates_is_weighted():
    obs = jt.Observations.from_coo([[1, 1], [1, 1]], [2, 6], (2, 2), weights=[3, 1], duplicates="mean")
    assert (obs.values.tolist(), obs.weights.tolist()) == ([3], [4])


def test_positions_that_agree_modulo_2_to_the_64_are_no_duplicates():
    obs = jt.Observations.from_coo([[0, 0, 0], [16, 0, 0]], [1, 2], (2**30,) * 3)
    assert obs.count == 2


@pytest.mark.parametrize("weighted", [False, True])
def test_loss_and_relative_error(rng, sample, weighted):
    obs, x, entries = sample
    weights, values = rng.random(COUNT) if weighted else 1, np.asarray(obs.values)
    obs = obs.with_weights(weights) if weighted else obs
    squares = np.sum(weights * (entries - values) ** 2)
    assert_close(jt.completion_loss(obs)(x), squares / 2)
    assert_close(obs.relative_error(x), np.sqrt(squares / np.sum(weights * values**2)))


def test_relative_error_to_zeros_is_the_norm(sample):
    obs, x, entries = sample
    assert_close(obs.with_values(np.zeros(COUNT)).relative_error(x), np.linalg.norm(entries))


def test_values_can_be_traced(sample):
    obs, x, entries = sample
    indices = np.asarray(obs.indices)
    for build in (obs.with_values, lambda values: jt.Observations.from_coo(indices, values, SHAPE)):
        gradient = jax.jit(jax.grad(lambda values, build=build: jt.completion_loss(build(values))(x)))
        assert_close(gradient(obs.values), np.asarray(obs.values) - entries)


def test_spectral_start_is_exact_on_full_data(rng):
    a = ref.dense(*ref.random_parts(rng, SHAPE, RANK))
    x = jt.spectral_start(jt.Observations.from_dense(a), RANK)
    assert x.rank == RANK
    assert_close(x.to_dense(), a)


def test_spectral_start_from_a_sample_is_close_and_scale_free(rng):
    a = ref.dense(*ref.orthonormal_parts(rng, (40, 40, 40), (2, 2, 2)))
    mask = rng.random(a.shape) < 0.3
    x, scaled = (jt.spectral_start(jt.Observations.from_dense(s * a, mask), 2).to_dense() for s in (1, 1e-9))
    assert np.linalg.norm(x - a) < 0.25 * np.linalg.norm(a)
    assert_close(scaled, 1e-9 * np.asarray(x), 1e-8)


def test_spectral_start_does_not_densify(rng):
    """The data are one small full block of a tensor with 10¹² entries."""
    a = np.ones((4, 4, 4)) * np.arange(1, 5)
    indices = 2000 * np.argwhere(a)
    x = jt.spectral_start(jt.Observations.from_coo(indices, a.ravel(), (10_000,) * 3), 1)
    found = ref.entries(np.asarray(x.core), [np.asarray(u) for u in x.factors], indices)
    assert np.linalg.norm(found - a.ravel()) < 0.25 * np.linalg.norm(a)


def test_spectral_start_of_zeros_is_zero():
    x = jt.spectral_start(jt.Observations.from_dense(np.zeros(SHAPE)), RANK)
    np.testing.assert_array_equal(x.to_dense(), 0)
