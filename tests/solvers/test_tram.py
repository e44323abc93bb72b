"""TRAM finds ranks, in our form and in the paper's two."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from experiments.problems import conditioned

SHAPE, BOUND = (36, 35, 34), (7, 7, 7)
MASK = np.random.default_rng(0).random(SHAPE) < 0.3


def low_rank(rank, seed, shape=SHAPE):
    return ref.dense(*ref.orthonormal_parts(np.random.default_rng(seed), shape, rank))


def start(rank, seed=99, shape=SHAPE, bound=BOUND):
    return jt.TuckerTensor(*ref.pad(*ref.orthonormal_parts(np.random.default_rng(seed), shape, rank), bound))


def complete(data, x0, solver=None):
    return jt.minimize(jt.completion_loss(jt.Observations.from_dense(data, MASK)), x0, solver or jt.TRAM())


def error(sol, truth):
    return np.linalg.norm(sol.tensor.to_dense() - truth) / np.linalg.norm(truth)


def reversals(sol):
    moves = np.sign(np.diff(sol.history.rank, axis=0)).T
    return max(np.count_nonzero(np.diff(mode[mode != 0])) for mode in moves)


@pytest.mark.parametrize("first", [(1, 1, 1), (7, 7, 7), (7, 3, 3)])
@pytest.mark.parametrize("rank", [(4, 4, 4), (2, 3, 6), (7, 4, 3)])
def test_it_finds_the_rank_from_anywhere(rank, first):
    truth = low_rank(rank, sum(first))
    sol = complete(truth, start(first))
    assert sol.success and tuple(sol.rank) == rank and error(sol, truth) < 1e-10
    assert reversals(sol) <= 2
    ranks = np.asarray(sol.history.rank)
    assert (ranks**2 <= ranks.prod(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("first", [(1, 1, 1), (7, 7, 7)])
def test_scale_has_no_effect(scale, first):
    truth = scale * low_rank((4, 4, 4), 1)
    sol = complete(truth, start(first))
    assert tuple(sol.rank) == (4, 4, 4) and error(sol, truth) < 1e-10


@pytest.mark.parametrize("first", [(1, 1, 1), (7, 7, 7)])
@pytest.mark.parametrize("mean", [0, 100])
def test_it_stops_at_the_true_rank_under_noise_and_a_large_mean(first, mean, rng):
    signal = low_rank((3, 4, 5), 2)
    truth = signal + mean * signal.std()
    sol = complete(truth + 0.01 * signal.std() * rng.standard_normal(SHAPE), start(first))
    assert sol.success and tuple(sol.rank) == ref.tucker_rank(truth)
    assert np.linalg.norm(sol.tensor.to_dense() - truth) < 0.005 * np.linalg.norm(signal)


def test_significance_zero_keeps_what_fits_the_noise(rng):
    data = low_rank((3, 3, 3), 3) + 1e-3 * rng.standard_normal(SHAPE)
    assert tuple(complete(data, start((1, 1, 1)), jt.TRAM(significance=0.0)).rank) == BOUND


def test_zero_data_and_a_zero_start():
    assert complete(np.zeros(SHAPE), start(BOUND)).tensor.norm() < 1e-12
    truth = low_rank((2, 2, 2), 4)
    assert error(complete(truth, 0 * start(BOUND)), truth) < 1e-10


def distance(x, target):
    return jnp.sum((x.to_dense() - target) ** 2) / 2


@pytest.mark.parametrize("first", [(1, 1, 1, 1), (4, 4, 4, 4), (4, 2, 2, 1)])
def test_any_objective_of_order_four(first):
    shape, bound = (8, 7, 6, 5), (4, 4, 4, 4)
    truth = low_rank((2, 3, 4, 2), 5, shape)
    sol = jt.minimize(distance, start(first, 6, shape, bound), jt.TRAM(), args=(truth,))
    assert sol.success and tuple(sol.rank) == (2, 3, 4, 2) and error(sol, truth) < 1e-10


def diagonal(*values):
    return np.einsum("a,ai,aj,ak->ijk", np.array(values, float), *[np.eye(3, 5)] * 3)


def test_grap_falls_into_the_apocalypse_and_tram_escapes():
    target, x0 = diagonal(1, 0, 1), jt.hosvd(diagonal(1, 1, 0), 2)
    fallen = jt.minimize(distance, x0, jt.GRAP(step_size=0.5), args=(target,), max_steps=20)
    ref.assert_close(fallen.tensor.to_dense(), diagonal(1, 0.5**20, 0))
    assert fallen.history.stationarity[-1] < 1e-6

    def f(x):
        return distance(x, target)

    assert jt.stationarity(f, fallen.tensor, threshold=0.0) < 1e-6
    assert jt.stationarity(f, fallen.tensor) == pytest.approx(1, abs=1e-6)
    for x in (x0, fallen.tensor):
        escaped = jt.minimize(distance, x, jt.TRAM(), args=(target,))
        assert escaped.success and error(escaped, target) < 1e-10
    assert jt.stationarity(f, escaped.tensor) < 1e-9


def test_the_practical_preset_finds_the_rank_from_both_sides():
    shape, bound = (8, 7, 6), (3, 3, 3)
    truth = low_rank((2, 2, 2), 7, shape)
    for first in [(1, 1, 1), bound]:
        sol = jt.minimize(distance, start(first, 9, shape, bound), jt.TRAM.practical(), args=(truth,))
        assert tuple(sol.rank) == (2, 2, 2) and error(sol, truth) < 1e-10


def test_only_algorithm_7_restarts_when_one_mode_is_at_its_bound():
    shape, bound = (8, 7, 6), (3, 3, 3)
    truth, x0 = low_rank(bound, 8, shape), start((3, 2, 2), 9, shape, bound)
    stuck = jt.minimize(distance, x0, jt.TRAM.practical(), args=(truth,))
    assert tuple(stuck.rank) == (3, 2, 2)
    sol = jt.minimize(distance, x0, jt.TRAM.paper(threshold=1e-6), args=(truth,))
    assert tuple(sol.rank) == bound and error(sol, truth) < 1e-8
    assert (np.diff(sol.history.value) <= 0).all()
    # A true component below the threshold cannot be dropped, and there Algorithm 7 breaks off.
    target = ref.dense(diagonal(1, 1, 1e-3)[:3, :3, :3], [np.eye(n, 3) for n in shape])
    near = jt.hosvd(target + 1e-5 * truth, 3)
    broken = jt.minimize(distance, near, jt.TRAM.paper(threshold=0.01), args=(target,))
    assert broken.status == jt.Status.RANK_DEFICIENT and not broken.success


def test_rcg_needs_fewer_steps_than_rgd(completion):
    cg, gd = completion.solve(jt.RCG()), completion.solve(jt.RGD())
    assert cg.success and cg.steps < gd.steps and error(cg, completion.truth) < 1e-8
    assert (np.diff(cg.history.value) <= 0).all()


def test_decrease_rank_follows_algorithm_5():
    x = jt.hosvd(diagonal(1, 0.004, 0.001), 3)
    ref.assert_close(jt.decrease_rank(x).to_dense(), diagonal(1, 0, 0))
    assert jax.jit(jt.decrease_rank)(x, 0.002).trim().rank == (2, 2, 2)
    checked = jt.decrease_rank(x, f=lambda y: distance(y, diagonal(1, 0.004, 0)))
    ref.assert_close(checked.to_dense(), diagonal(1, 0.004, 0))


def test_increase_rank_follows_algorithm_6():
    target = low_rank((4, 4, 4), 10, (9, 8, 7))
    x = jt.hosvd(target, 2)

    def f(y):
        return distance(y, target)

    drawn, turned = jt.increase_rank(f, x), jt.increase_rank(f, x, (1, 0, 0), sweeps=4)
    assert ref.tucker_rank(np.asarray(drawn.to_dense())) == (3, 3, 3) and f(drawn) < f(x)
    for mode, u in enumerate(x.factors):
        assert np.abs(ref.multiply(np.asarray((drawn - x).to_dense()), np.asarray(u).T, mode)).max() < 1e-12
    assert ref.tucker_rank(np.asarray(turned.to_dense())) == (3, 2, 2) and f(turned) < f(x)
    with pytest.raises(ValueError, match="above the dimension"):
        jt.increase_rank(f, x, 6)


@pytest.mark.slow
def test_the_compact_parametrization_has_the_fewest_columns(rng):
    x = jt.TuckerTensor(*ref.random_parts(rng, (9, 8, 7), (2, 2, 2)))
    a = x + jt.TuckerTensor(*ref.random_parts(rng, x.shape, (1, 1, 1)))
    v = jt.project_cone(x, a, 5, sweeps=3)
    small = jt.compact(v)
    assert small.core.shape == (3, 3, 3)
    ref.assert_close(small.to_dense(), v.to_dense())
    assert jt.compact(jt.project_tangent(x, a)).core.shape == (2, 2, 2)


@pytest.mark.parametrize("kind", ["dense", "tucker", "sparse"])
@pytest.mark.parametrize("bound", [4, 8])
def test_the_exact_projection_for_matrices(kind, bound, rng):
    x = jt.TuckerTensor(*ref.random_parts(rng, (9, 8), (2, 2)))
    a = rng.standard_normal(x.shape) * (rng.random(x.shape) < 0.7)
    given = {"dense": a, "tucker": jt.hosvd(a, 8), "sparse": jt.Observations.from_dense(a, a != 0)}[kind]
    expected = ref.project_matrix_cone(np.asarray(x.to_dense()), a, bound)
    ref.assert_close(jt.project_cone_matrix(x, given, bound).to_dense(), expected)


def test_a_tangent_vector_keeps_its_factor_terms_under_a_bound_as_large_as_the_shape(rng):
    parts = ref.orthonormal_parts(rng, (5, 4, 3), (2, 2, 2))
    x, a = jt.TuckerTensor(*ref.pad(*parts, (5, 4, 3))), rng.standard_normal((5, 4, 3))
    ref.assert_close(jt.project_tangent(x, a).to_dense(), ref.project_tangent(ref.dense(*parts), a))


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e9])
def test_it_finds_weak_components(condition):
    core = np.einsum("a,ai,aj,ak->ijk", np.geomspace(1, 1 / condition, 4), *[np.eye(4)] * 3)
    truth = ref.dense(core, ref.orthonormal_parts(np.random.default_rng(0), SHAPE, core.shape)[1])
    sol = complete(truth, start((1, 1, 1)))
    assert sol.success and tuple(sol.rank) == (4, 4, 4) and error(sol, truth) < 1e-11 and sol.steps < 60


@pytest.mark.slow
def test_a_component_grows_in_all_its_modes_at_once():
    """On so few entries, the modes see different noise. Growth in two of them alone would fit that."""
    for seed in range(4):
        train, test = conditioned((40, 40, 40), 3, 6, 1e3, seed=seed)
        sol = jt.minimize(jt.completion_loss(train), jt.spectral_start(train, 1), jt.TRAM(), max_rank=5)
        assert tuple(sol.rank) == (3, 3, 3) and test.relative_error(sol.tensor) < 1e-11 and sol.steps < 60


def test_a_spike_between_the_entries_does_not_pass_for_a_solution():
    truth = low_rank((3, 3, 3), 0)
    wrong = truth.copy()
    wrong[tuple(np.argwhere(~MASK)[5000])] += truth.std() * 100
    sol = complete(truth, jt.hosvd(wrong + 1e-8 * low_rank((3, 3, 3), 1), BOUND))
    assert sol.success and tuple(sol.rank) == (3, 3, 3) and error(sol, truth) < 1e-10


def test_a_solve_that_is_cut_off_in_a_trial_returns_the_best_iterate(rng):
    data = low_rank((3, 3, 3), 3) + 5e-3 * rng.standard_normal(SHAPE)
    f, trials = jt.completion_loss(jt.Observations.from_dense(data, MASK)), 0
    sol = jt.minimize(f, start((3, 3, 3)), jt.TRAM(), max_steps=1)
    while sol.status == jt.Status.MAX_STEPS:
        before, sol = sol, jt.minimize(f, sol, jt.TRAM(), max_steps=1)
        if sol.state.memory.is_behind:
            trials += bool(sol.state.memory.trial.value < before.value)
            assert sol.value == before.value and (sol.rank == before.rank).all()
            ref.assert_close(sol.value, np.sum((sol.tensor.to_dense() - data)[MASK] ** 2) / 2)
    assert trials
