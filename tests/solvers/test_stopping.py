"""Each stopping rule and status, and solves that meet NaN."""

import itertools
import math
import time

import numpy as np
import pytest
import reference as ref
from numpy.linalg import norm
from reference import assert_close

import jaxtucker as jt
from jaxtucker import Status


def rows(sol, name):
    return np.asarray(getattr(sol.history, name))[: int(sol.steps) + 1]


def training_errors(completion, sol, data):
    return np.array([norm((x - data)[completion.mask]) for x in rows(sol, "metric")]) / norm(
        data[completion.mask]
    )


def assert_stopped_at_first(sol, status, holds):
    assert sol.status is status
    assert sol.success
    assert holds[-1]
    assert not holds[:-1].any()


@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_small_training_error(completion, tol):
    sol = completion.solve(error_tol=tol)
    assert_stopped_at_first(sol, Status.SMALL_ERROR, training_errors(completion, sol, completion.truth) < tol)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_small_change_of_the_training_error(completion, tol):
    sol = completion.solve(data=completion.noisy, change_tol=tol)
    errors = training_errors(completion, sol, completion.noisy)
    assert_stopped_at_first(sol, Status.SMALL_CHANGE, np.abs(np.diff(errors)) < tol * errors[:-1])


def test_small_gradient(completion):
    sol = completion.solve(data=completion.noisy, gradient_tol=1e-5)
    assert_stopped_at_first(sol, Status.SMALL_GRADIENT, rows(sol, "stationarity") <= 1e-5)


def test_a_plain_function_stops_once_it_has_settled(approximation):
    sol = approximation.solve(target=approximation.noisy)
    x = rows(sol, "metric")[-1]
    assert sol.status in (Status.SMALL_CHANGE, Status.PRECISION_LIMIT)
    assert norm(ref.project_tangent(x, approximation.noisy - x)) < 1e-7


@pytest.mark.parametrize("data", ["truth", "noisy"])
def test_without_tolerances_the_precision_is_the_limit(completion, data):
    sol = completion.solve(data=getattr(completion, data), error_tol=0.0)
    assert sol.status is Status.PRECISION_LIMIT
    assert sol.success
    assert rows(sol, "stationarity")[-1] < 1e-7


def test_a_start_at_the_solution_takes_no_step(completion):
    sol = completion.solve(x0=completion.padded(*ref.decompose(completion.truth)))
    assert (sol.status, sol.steps) == (Status.SMALL_ERROR, 0)


def test_a_constant_function_takes_no_step(approximation):
    sol = approximation.solve(scale=0)
    assert (sol.status, sol.steps) == (Status.SMALL_GRADIENT, 0)


def test_data_that_are_all_zero(completion):
    sol = completion.solve(data=0 * completion.truth, x0=completion.x0 * 0)
    assert sol.success
    assert sol.value == 0


def test_max_steps(completion):
    sol = completion.solve(jt.GRAP(sufficient_decrease=0.999))
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, completion.max_steps)
    assert not sol.success


@pytest.fixture
def timed(rng, monkeypatch):
    """A solve with the default tolerances, on a clock that gains 0.75 s at each reading."""
    ticks = itertools.count(10**15, 750_000_000)
    monkeypatch.setattr(time, "monotonic_ns", lambda: next(ticks))
    truth, x0 = ref.dense(*ref.random_parts(rng, (12, 10), (1, 1))), ref.random_parts(rng, (12, 10), (1, 1))
    mask, noise = rng.random(truth.shape) < 0.8, rng.standard_normal(truth.shape)

    def solve(seconds, noise_level=0):
        obs = jt.Observations.from_dense(truth + noise_level * noise, mask)
        sol = jt.minimize(jt.completion_loss(obs), jt.TuckerTensor(*x0), jt.RGD(), max_seconds=seconds)
        return sol, np.sqrt(2 * rows(sol, "value")) / norm(obs.values)

    return solve


@pytest.mark.parametrize(("seconds", "steps"), [(0.0, 0), (2.0, 3)])
def test_max_seconds(timed, seconds, steps):
    sol, _ = timed(seconds)
    assert (sol.status, sol.steps) == (Status.MAX_SECONDS, steps)
    assert not sol.success
    np.testing.assert_allclose(rows(sol, "seconds"), 0.75 * np.arange(steps + 1), atol=1e-5)


def test_the_default_tolerances_are_the_papers(timed):
    sol, errors = timed(math.inf)
    assert_stopped_at_first(sol, Status.SMALL_ERROR, errors < 1e-12)
    sol, errors = timed(math.inf, noise_level=0.1)
    assert_stopped_at_first(sol, Status.SMALL_CHANGE, np.abs(np.diff(errors)) < 1e-8 * errors[:-1])


def test_a_wrong_gradient_fails_the_line_search(approximation):
    sol = approximation.solve(slope=-1)
    assert sol.status is Status.LINE_SEARCH_FAILED
    assert not sol.success
    assert_close(sol.tensor.to_dense(), approximation.x0.to_dense())


@pytest.mark.parametrize("fault", [{"radius": 0}, {"scale": np.inf}], ids=["nan", "infinite"])
def test_a_start_that_is_not_finite_is_returned(approximation, fault):
    sol = approximation.solve(**fault)
    assert (sol.status, sol.steps) == (Status.NON_FINITE, 0)
    assert not sol.success
    assert_close(sol.tensor.to_dense(), approximation.x0.to_dense())


@pytest.mark.parametrize("solver", [jt.GRAP(), jt.GRAP(angle=0.0, step_size=0.1)], ids=["search", "constant"])
def test_nan_on_the_way_returns_the_last_finite_iterate(approximation, solver):
    target, radius = 10 * approximation.truth, 5 * norm(approximation.truth)
    sol = approximation.solve(solver, target=target, radius=radius)
    x, values = np.asarray(sol.tensor.to_dense()), rows(sol, "value")
    assert sol.status is Status.NON_FINITE
    assert not sol.success
    assert 0.8 * radius < norm(x) <= (1 + 1e-12) * radius
    assert_close(sol.value, norm(x - target) ** 2 / 2)
    assert sol.value == values.min() < values[0]


def test_nan_in_a_rejected_trial_does_not_stop_the_solve(approximation):
    """The first trial is as long as the start, and leaves the domain."""
    core, factors = ref.decompose(approximation.truth)
    x0 = approximation.padded(0.9 * core, factors)
    sol = approximation.solve(x0=x0, radius=1.2 * norm(core), gradient_tol=1e-9)
    assert sol.success
    assert_close(sol.tensor.to_dense(), approximation.truth, 1e-8)


def test_each_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)
