"""Minibatches of any sum over data, the default optimizer, and the best point by a validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

SHAPE, RANK = (20, 15), (2, 2)
RNG = np.random.default_rng(0)
TRUTH = 10 * ref.dense(np.diag([1.0, 0.6]), ref.orthonormal_parts(RNG, SHAPE, RANK)[1])
CELLS, NOISE = RNG.integers(SHAPE, size=(1200, 2)), RNG.normal(size=1200)
VALUES = TRUTH[tuple(CELLS.T)]
START = jt.random_tucker(jax.random.key(0), SHAPE, RANK)


def squares(x, cells, values):
    return jnp.sum((x.entries(cells) - values) ** 2) / 2


def distance(x, y):
    return float(np.linalg.norm(x.to_dense() - y) / np.linalg.norm(y))


def solve(values, start=START, max_steps=800, **options):
    return jt.minimize(
        jt.data_loss(squares, (CELLS, values)), start, jt.Optax(batch_size=64, **options), max_steps=max_steps
    )


@pytest.mark.parametrize("scale", [1e-2, 1, 1e6])
def test_the_default_optimizer_fits_exact_data_of_any_scale(scale):
    assert distance(solve(scale * VALUES).tensor, scale * TRUTH) < 1e-4


def test_it_starts_from_zero():
    assert distance(solve(VALUES, START * 0.0).tensor, TRUTH) < 1e-4


def test_it_comes_close_to_the_minimum_under_noise_and_a_penalty_keeps_its_weight():
    f = jt.data_loss(squares, (CELLS, VALUES + 0.3 * NOISE)) + jt.singular_value_penalty(1.0, power=2)
    exact = np.asarray(jt.minimize(f, START, jt.RCG()).tensor.to_dense())
    sol = jt.minimize(f, START, jt.Optax(batch_size=64), max_steps=1500)
    assert np.linalg.norm(exact) < 0.75 * np.linalg.norm(TRUTH) and distance(sol.tensor, exact) < 0.06
    assert float(sol.value) == pytest.approx(float(f(sol.tensor)))


def test_a_loss_without_curvature_is_minimized():
    f = jt.data_loss(lambda x, cells, values: jnp.abs(x.entries(cells) - values).sum(), (CELLS, VALUES))
    assert distance(jt.minimize(f, START, jt.Optax(batch_size=64), max_steps=800).tensor, TRUTH) < 1e-2


def test_minibatches_are_unbiased():
    f = jt.data_loss(lambda x, rows: squares(x, **rows), {"cells": CELLS, "values": VALUES})
    estimates = jax.vmap(lambda key: f.minibatch(key, 50)(START))(jax.random.split(jax.random.key(0), 2000))
    assert float(estimates.mean()) == pytest.approx(float(squares(START, CELLS, VALUES)), rel=0.02)
    assert estimates.std() > 0.1 * estimates.mean()


def halfway(x):
    """The steps pass this loss's minimum on their way."""
    return jnp.abs(x.norm() - 6)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.01)], ids=["default", "adam"])
def test_validation_returns_the_best_point_and_stops(optimizer):
    sol = solve(VALUES, optimizer=optimizer, validation_loss=halfway)
    assert sol.success and sol.status == jt.Status.BEST_VALIDATION and 100 < sol.steps < 600
    assert halfway(sol.tensor) < 0.3
    assert float(sol.value) == pytest.approx(float(squares(sol.tensor, CELLS, VALUES)))


def test_a_validation_loss_that_is_never_finite_is_no_success():
    assert solve(VALUES, validation_loss=lambda x: x.norm() * jnp.nan).status == jt.Status.NON_FINITE


def test_a_saved_solve_goes_on_and_another_validation_loss_is_judged_afresh(tmp_path):
    whole = solve(VALUES, validation_loss=halfway)
    jt.save(tmp_path / "part.jt", solve(VALUES, max_steps=20, validation_loss=halfway))
    rest = solve(VALUES, jt.load(tmp_path / "part.jt"), validation_loss=halfway)
    assert rest.steps == whole.steps
    ref.assert_close(rest.tensor.to_dense(), np.asarray(whole.tensor.to_dense()))
    other = solve(VALUES, whole, validation_loss=lambda x: 1e3 + jnp.sum((x.to_dense() - TRUTH) ** 2))
    assert distance(other.tensor, TRUTH) < 1e-4


def test_it_runs_under_jit_and_vmap():
    def fitted(scale):
        held_out = lambda x: jnp.sum((x.to_dense() - scale * TRUTH) ** 2)  # noqa: E731
        return solve(scale * VALUES, validation_loss=held_out).tensor.to_dense() / scale

    ref.assert_close(jax.jit(jax.vmap(fitted))(np.array([1.0, 50.0])), np.stack([TRUTH] * 2), 1e-4)


@pytest.mark.parametrize(
    ("data", "error", "cause"),
    [
        ((CELLS, VALUES[1:]), ValueError, "same number of rows"),
        ((CELLS[:0], VALUES[:0]), ValueError, "at least 1"),
        ((CELLS, 3.0), TypeError, r"data\[1\] must be an array"),
        ((CELLS, VALUES.astype(str)), TypeError, "of numbers"),
        ((CELLS, np.ma.masked_less(VALUES, 0)), ValueError, "masked"),
    ],
)
def test_bad_data_are_refused(data, error, cause):
    with pytest.raises(error, match=cause):
        jt.data_loss(squares, data)
