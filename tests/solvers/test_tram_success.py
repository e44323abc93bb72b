"""When TRAM reports success, the rank and the accuracy are what it says. Otherwise its status says why."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
import scipy.linalg

import jaxtucker as jt
from jaxtucker import Status
from jaxtucker.geometry.spaces import space_at
from jaxtucker.objectives.probes import as_rows
from jaxtucker.objectives.problem import Problem
from jaxtucker.solvers.tram.outliers import _linear_data
from jaxtucker.solvers.tram.slices import Lone
from jaxtucker.solvers.tram.survey import _tangent_share

SMALL, CUBE, SIDE = (8, 7, 6), (20, 18, 16), 24
SEEN = np.random.default_rng(0).random(SMALL) < 0.6


def low_rank(seed, shape, rank):
    truth = ref.dense(*ref.orthonormal_parts(np.random.default_rng(seed), shape, (rank,) * len(shape)))
    return truth / truth.std()


def misfit(x, data, weights, delta=100.0):
    return jnp.sum(weights * optax.huber_loss(x.to_dense() - data, delta=delta))


def fit(data, bound, weights=1.0, solver=None, delta=100.0, start=None):
    """All solves of one shape and bound share their programs."""
    start = start or jt.random_tucker(jax.random.key(1), data.shape, 1)
    args = data, weights * np.ones(data.shape), np.float64(delta)
    return jt.minimize(misfit, start, solver or jt.TRAM(), max_rank=bound, args=args)


def error(sol, truth):
    return np.linalg.norm(sol.tensor.to_dense() - truth) / np.linalg.norm(truth)


def some_entries(seed, count, shape=CUBE):
    return np.random.default_rng(seed).permutation(np.prod(shape)).reshape(shape) < count


@pytest.mark.parametrize("seed", range(12))
def test_small_exact_tensors_are_not_taken_for_noise(seed):
    sol = fit(truth := low_rank(seed, SMALL, 3), 4)
    assert sol.success and sol.rank.tolist() == [3, 3, 3] and error(sol, truth) < 1e-9


def test_new_data_are_judged_afresh():
    old = low_rank(0, SMALL, 2)
    new = old + 0.3 * low_rank(20, SMALL, 1)
    sol = fit(new, 4, SEEN, start=fit(old, 4, SEEN).state)
    assert sol.success and error(sol, new) < 1e-9


def test_a_stored_validation_loss_does_not_outlive_its_data(rng):
    old = low_rank(0, SMALL, 2) + 1e-3 * rng.normal(size=SMALL)
    solver = jt.TRAM(validation_loss=lambda x, data, weights, delta: misfit(x, data, 1 - weights))
    assert error(fit(2 * old, 4, SEEN, solver, start=fit(old, 4, SEEN, solver).state), 2 * old) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_three_entries_for_each_parameter_are_enough(seed):
    truth, seen = low_rank(seed, CUBE, 3), some_entries(seed, 3 * 162 + 60)
    sol = fit(truth, 5, seen)
    assert sol.success and error(sol, truth) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_residual_that_could_be_signal_is_no_success(seed):
    """Half of the data's energy is in components that are too many and too weak to be found."""
    rest = np.random.default_rng(seed).normal(size=CUBE)
    sol = fit(1 + 0.6 * rest, 5, some_entries(seed, 400))
    assert sol.status == Status.TOO_FEW_DATA and not sol.success


def test_noise_that_the_data_can_show_to_be_noise_is_a_success(rng):
    truth = low_rank(0, CUBE, 2)
    sol = fit(truth + rng.normal(size=CUBE), 5, some_entries(0, 4000))
    assert sol.success and sol.rank.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("count", "is_determined"), [(0, False), (1, False), (4, True)])
def test_an_exact_fit_is_a_success_only_if_every_slice_is_determined(count, is_determined):
    truth, seen = low_rank(0, CUBE, 2), some_entries(0, 3000)
    seen[5] = some_entries(1, count, CUBE[1:])
    sol = fit(truth, 5, seen)
    assert sol.value < 1e-20 and (error(sol, truth) < 1e-9) == is_determined
    assert sol.success if is_determined else sol.status == Status.TOO_FEW_DATA


@pytest.mark.parametrize(("share", "outliers", "delta"), [(1, 0.1, 0.1), (0.6, 0.1, 1), (1, 0.005, 0.01)])
def test_outliers_under_a_huber_loss_are_no_components(share, outliers, delta, rng):
    truth, seen = low_rank(0, CUBE, 2), rng.random(CUBE) < share
    data = truth + 10 * (rng.random(CUBE) < outliers) * rng.normal(size=CUBE)
    sol, told = fit(data, 5, seen, delta=delta), fit(data, 2, seen, jt.RCG(), delta, jt.hosvd(truth, 2))
    assert sol.success and sol.rank.tolist() == [2, 2, 2] and error(sol, truth) < 1.1 * error(told, truth)


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_loss_that_is_linear_on_most_data_loses_no_true_component(seed):
    """Its curvature shows only a few of the data, so every component seems to lie on few."""
    rng, truth = np.random.default_rng(seed), low_rank(seed, CUBE, 2)
    data = truth + 10 * (rng.random(CUBE) < 0.02) * rng.normal(size=CUBE)
    sol = fit(data, 5, rng.random(CUBE) < (0.5 if seed % 2 else 1), delta=0.02)
    assert sol.success and sol.rank.tolist() == [2, 2, 2] and error(sol, truth) < 0.01


@pytest.mark.parametrize(("delta", "ridge"), [(0.01, 0.0), (0.01, 0.1), (1e9, 0.1)])
def test_the_data_of_a_robust_loss_are_counted_whatever_the_penalty(delta, ridge):
    data, seen = low_rank(0, CUBE, 2), 1.0 * some_entries(0, 1500)
    f = Problem.of(lambda x, *args: misfit(x, data, seen, args[0]) + args[1] * jt.inner(x, x), (delta, ridge))
    space = space_at(jt.hosvd(data, 2), [(5, 5, 5)])
    count = _linear_data(f, space, 0)[0]
    assert count == pytest.approx(1500, rel=0.3) if delta < 1 else count < 100


@pytest.mark.slow
def test_a_rebuild_that_grows_into_the_outliers_again_is_purged():
    """On these data a component settles on one slice's outliers, and returns when it is cut."""
    rng, shape = np.random.default_rng(201), (30, 30, 30)
    truth = np.asarray(jt.random_tucker(jax.random.key(rng.integers(2**31)), shape, 3).to_dense())
    truth, seen = truth / truth.std(), rng.random(shape) < 0.3
    data = truth + 10 * (rng.random(shape) < 0.1) * rng.standard_normal(shape)
    sol = fit(data, 6, seen, delta=0.1, start=jt.random_tucker(jax.random.key(201), shape, 1))
    assert sol.success and sol.rank.tolist() == [3, 3, 3] and error(sol, truth) < 0.01


def test_under_a_sum_of_squares_one_large_entry_is_a_component():
    truth = low_rank(0, CUBE, 2)
    truth[3, 4, 5] += 20
    sol = fit(truth, 5)
    assert sol.success and sol.rank.tolist() == [3, 3, 3] and error(sol, truth) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_lone_part_is_a_spike_even_beside_a_component_of_its_size(dtype, rng):
    rest = ref.dense(*ref.orthonormal_parts(rng, CUBE, (2, 2, 2), dtype))
    spike = np.zeros_like(rest)
    spike[3, 4, 5] = np.linalg.svd(rest.reshape(len(rest), -1))[1][1]
    point = jt.GRAP().init(lambda x: x.norm(), jt.hosvd(rest + spike, 3)).space.parts[0].point
    lone = Lone.of(point)
    part = np.asarray(point.tensor.replace(core=lone.core).to_dense())
    assert lone.isolation > 1 and np.linalg.norm(part - spike) < 0.25 * np.linalg.norm(spike)

    z = [ref.normal(rng, (n, 1), dtype) for n in CUBE]
    probe = jt.TuckerTensor(np.ones((1, 1, 1), dtype), z)
    share = (jt.project_tangent(point.tensor, probe).norm() / probe.norm()) ** 2
    ref.assert_close(_tangent_share(point, as_rows(z)), np.asarray(share))


def with_spectrum(values):
    return ref.dense(
        np.diag(values), ref.orthonormal_parts(np.random.default_rng(0), (SIDE,) * 2, (SIDE,) * 2)[1]
    )


FLAT, HALVING = np.r_[1, np.full(SIDE - 1, 0.003)], 0.5 ** np.arange(SIDE)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize(
    "values", [FLAT, HALVING, np.arange(1.0, SIDE + 1) ** -2], ids=["flat", "halving", "slow"]
)
def test_rtol_counts_the_whole_tail(values, rtol):
    sol = fit(truth := with_spectrum(values), SIDE, solver=jt.TRAM(rtol=rtol))
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)) / np.linalg.norm(values)
    assert sol.success and error(sol, truth) <= rtol and int(sol.rank[0]) <= np.sum(tails > rtol / 6) + 1


def test_a_tighter_rtol_is_judged_afresh():
    rough = fit(truth := with_spectrum(HALVING), SIDE, solver=jt.TRAM(rtol=0.1))
    sol = fit(truth, SIDE, solver=jt.TRAM(rtol=1e-4), start=rough)
    assert error(rough, truth) > 1e-2 and sol.success and error(sol, truth) <= 1e-4


def test_at_the_bound_rtol_is_met_or_the_bound_is_blamed():
    """Whole Gauss-Newton steps would swing to and fro among the equal singular values of the flat tail."""
    short, long = (
        fit(with_spectrum(v), 4, solver=jt.TRAM(rtol=1e-2)) for v in (HALVING * (HALVING > 0.1), FLAT)
    )
    assert short.success and long.status == Status.RANK_LIMIT


def equation(speed, rtol, n=128):
    """Least squares of convection and diffusion, and the error."""
    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    a, b = second + speed * (np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) / 2, np.ones((n, 1))
    hump = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))[:, None]
    solver = jt.TRAM(rtol=rtol, preconditioner=jt.KroneckerSum([second] * 2).preconditioner())
    left, right = jt.KroneckerSum([a, a]), jt.TuckerTensor([[1.0]], [b, b])
    f = (lambda u: (left(u) - right).norm() ** 2) if speed else left.energy(right)
    sol = jt.minimize(f, jt.TuckerTensor([[0.01]], [hump] * 2), solver, max_rank=16)
    return sol, error(sol, scipy.linalg.solve_sylvester(a, a.T, b @ b.T))


@pytest.mark.parametrize(("speed", "rtol"), [(100, 1e-2), (100, 1e-3), (0, 1e-3), (0, 1e-6)])
def test_rtol_is_met_under_a_poor_condition(speed, rtol):
    sol, found = equation(speed, rtol)
    assert sol.success and found <= rtol


@pytest.mark.parametrize("rtol", [1e-13, 1e-12, 1e-11])
def test_an_rtol_that_rounding_hides_is_unverified(rtol):
    sol, found = equation(0, rtol)
    # The error may by luck be below `rtol`, but the objective's values cannot show that.
    assert sol.status == Status.UNVERIFIED and found < 1e-7


def test_a_rebuild_that_finds_the_best_point_again_does_not_start_the_search_anew(rng):
    sol = fit(low_rank(0, SMALL, 4) + 0.1 * rng.normal(size=SMALL), 4)
    assert sol.success and sol.rank.tolist() == [4, 4, 4] and sol.steps < 40


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_a_rank_that_uses_up_the_data_does_not_pass_for_a_better_fit(seed):
    """At rank 5 there are 225 parameters for 300 entries, and the residual no longer shows the noise."""
    rng, truth = np.random.default_rng(seed), jt.random_tucker(jax.random.key(seed), (30, 20), 2).to_dense()
    truth = np.asarray(truth / truth.std())
    sol = fit(truth + 0.5 * rng.normal(size=truth.shape), 5, rng.random(truth.shape) < 0.5)
    assert sol.rank.tolist() == [2, 2]
