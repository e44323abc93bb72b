"""GRAP, rfGRAP and RGD: their steps, their line search, and the history of a solve."""

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from reference import assert_close

import jaxtucker as jt

each_solver = pytest.mark.parametrize("solver", [jt.GRAP, jt.RFGRAP, jt.RGD])
each_cone_solver = pytest.mark.parametrize("solver", [jt.GRAP, jt.RFGRAP])


def iterates(sol):
    return np.asarray(sol.history.metric)[: int(sol.steps) + 1]


def dense(x):
    return ref.dense(x.core, x.factors)


@each_solver
def test_completion_recovers_the_tensor(completion, solver):
    sol = completion.solve(solver())
    assert sol.status == jt.Status.SMALL_ERROR
    assert sol.rank.tolist() == list(completion.rank)
    assert_close(dense(sol.tensor), completion.truth, 1e-8)
    for u in map(np.asarray, sol.tensor.factors):
        assert_close(u.T @ u, np.eye(u.shape[1]), 1e-12)


@each_solver
@pytest.mark.parametrize(("shrink", "decrease"), [(0.5, 1e-4), (0.3, 0.8)], ids=["exact", "backtracking"])
def test_steps_are_the_papers(completion, solver, shrink, decrease):
    """Algorithms 2 to 4 at the bound, with Armijo's rule from the exact step of section 7.1."""
    sol = completion.solve(solver(shrink=shrink, sufficient_decrease=decrease))
    path, sizes = iterates(sol), np.asarray(sol.history.step_size)

    def residual(x):
        return completion.mask * (completion.truth - x)

    for t, x in enumerate(path[:12]):
        g = ref.project_tangent(x, residual(x))
        if solver is jt.RFGRAP:
            g = max(ref.partial_projections(x, residual(x), ref.decompose(x)[1]), key=norm)
        step = np.vdot(g, residual(x)) / norm(completion.mask * g) ** 2
        while True:
            moved = ref.hosvd(x + step * g, completion.rank)
            if (norm(residual(x)) ** 2 - norm(residual(moved)) ** 2) / 2 >= decrease * step * norm(g) ** 2:
                break
            step *= shrink
        assert_close(sizes[t + 1], step, 1e-8)
        assert_close(path[t + 1], moved, 1e-8)


@each_solver
@given(seed=st.integers(0, 1000), rank=st.sampled_from([(3, 3, 2), (2, 3, 2), (2, 2, 1), (1, 1, 1)]))
def test_descent_is_monotone(completion, solver, seed, rank):
    data = np.random.default_rng(seed).standard_normal(completion.shape)
    sol = completion.solve(solver(), data=data, x0=completion.start(rank, seed), change_tol=1e-4)
    values = np.sum((completion.mask * (iterates(sol) - data)) ** 2, axis=(1, 2, 3))
    assert len(values) > 2
    assert (np.diff(values) < 0).all()


@each_cone_solver
@pytest.mark.parametrize("rank", [(1, 1, 1), (2, 3, 2)], ids=str)
def test_a_start_below_the_bound_rises_to_it(completion, solver, rank):
    """With about one key in 150, the random new directions lead rfGRAP to a local minimum."""
    errors = []
    for key in map(jax.random.key, range(3)):
        sol = completion.solve(solver(), x0=completion.start(rank), error_tol=1e-6, key=key)
        assert sol.history.rank[0].tolist() == list(rank)
        assert sol.rank.tolist() == list(completion.rank)
        errors.append(np.abs(dense(sol.tensor) - completion.truth).max() / np.abs(completion.truth).max())
    assert np.median(errors) < 1e-4


def test_grap_starts_from_zero(completion):
    sol = completion.solve(x0=completion.x0 * 0)
    assert sol.history.rank[0].tolist() == [0, 0, 0]
    assert_close(dense(sol.tensor), completion.truth, 1e-8)


def test_rgd_keeps_the_rank_of_its_start(completion):
    sol = completion.solve(jt.RGD(), x0=completion.start((2, 2, 1)), change_tol=1e-6)
    assert sol.steps > 2
    assert {ref.tucker_rank(x) for x in iterates(sol)} == {(2, 2, 1)}


@pytest.mark.parametrize(("solver", "final"), [(jt.GRAP, 0), (jt.RFGRAP, 0), (jt.RGD, 1 / 8)])
def test_an_iterate_may_lose_rank(completion, solver, final):
    """The first step cancels a slice exactly. What is missing then lies in the cone alone."""
    factors = [np.eye(n, r) for n, r in zip(completion.shape, completion.rank, strict=True)]
    core = np.zeros(completion.rank)
    core[0, 0, 0], core[1, 1, 1] = 4, 2
    data = ref.dense(core, factors)
    data[5, 5, 0], core[2, 2, 0] = 0.5, 1
    x0 = completion.padded(core, factors)
    sol = completion.solve(solver(), data=data, mask=np.ones(completion.shape), x0=x0)
    assert np.asarray(sol.history.rank)[:2].tolist() == [[3, 3, 2], [2, 2, 2]]
    assert sol.success
    assert float(sol.value) == pytest.approx(final, abs=1e-12)


def test_the_key_decides_the_path_below_the_bound(completion):
    x0 = completion.start((1, 1, 1))
    first, same, other = (iterates(completion.solve(x0=x0, key=jax.random.key(k))) for k in (1, 1, 2))
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first[1], other[1])


@pytest.mark.parametrize(("solver", "angle"), [(jt.GRAP, 0.9), (jt.RFGRAP, 0.45)])
def test_the_angle_condition(approximation, rng, solver, angle):
    """With one mode below its bound the metric projection is known, and random columns miss it."""
    core, factors = ref.decompose(approximation.truth)
    x0 = approximation.padded(core[:2], [factors[0][:, :2], *factors[1:]])
    x, step = dense(x0), 1e-6
    target = approximation.truth + 1e-3 * rng.standard_normal(approximation.shape)
    exact = norm(ref.project_cone_exactly(x, target - x, 0, 3))

    def cosines(angle):
        for seed in range(5):
            method, key = solver(angle=angle, step_size=step), jax.random.key(seed)
            sol = approximation.solve(method, target=target, x0=x0, key=key)
            g = (iterates(sol)[1] - x) / step
            yield np.vdot(target - x, g) / (exact * norm(g))

    assert min(cosines(0.0)) < angle <= min(cosines(angle))


def test_a_constant_step_is_taken_without_search(approximation):
    path = iterates(approximation.solve(jt.GRAP(angle=0.0, step_size=2.5)))
    moved = path[0] + 2.5 * ref.project_tangent(path[0], approximation.truth - path[0])
    assert_close(path[1], ref.hosvd(moved, approximation.rank))


def test_any_function_is_an_objective(approximation):
    sol = approximation.solve(quartic=50)
    assert sol.success
    assert (np.diff(sol.history.value) <= 0).all()
    assert_close(dense(sol.tensor), approximation.truth)


@pytest.mark.parametrize(("scale", "size"), [(1e-12, 1), (1e12, 1), (1, 1e-8), (1, 1e8)])
def test_steps_on_a_plain_function_are_scale_free(approximation, scale, size):
    plain = approximation.solve(quartic=50)
    target, x0 = size * approximation.truth, approximation.x0 * size
    scaled = approximation.solve(target=target, x0=x0, scale=scale, quartic=50 / size**2)
    assert_close(iterates(scaled)[:6] / size, iterates(plain)[:6], 1e-8)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_completion_is_scale_free(completion, size):
    scaled = completion.solve(data=size * completion.truth, x0=completion.x0 * size)
    assert_close(iterates(scaled) / size, iterates(completion.solve()), 1e-8)


def test_history_describes_each_iterate(completion):
    sol = completion.solve(x0=completion.start((2, 2, 1)), error_tol=1e-4)
    history, path = jax.tree.map(np.asarray, sol.history), iterates(sol)
    assert_close(path[0], dense(completion.start((2, 2, 1))))
    assert_close(path[-1], dense(sol.tensor))
    for t, x in enumerate(path):
        residual = completion.mask * (completion.truth - x)
        assert_close(history.value[t], norm(residual) ** 2 / 2, 1e-8)
        assert tuple(history.rank[t]) == ref.tucker_rank(x)
        for k, r in enumerate(completion.rank):
            assert_close(history.singular_values[k][t], ref.singular_values(x, k)[:r])
        if t > 0:
            assert_close(history.stationarity[t], norm(ref.project_tangent(x, residual)), 1e-8)
    assert history.step_size[0] == 0
    assert history.seconds is None
    for column in jax.tree.leaves(history):
        assert len(column) == completion.max_steps + 1
        assert (column[len(path) :] == column[len(path) - 1]).all()


def test_new_data_and_tolerances_do_not_compile_again(completion, caplog):
    completion.solve()
    with jax.log_compiles():
        completion.solve(jt.GRAP(shrink=0.7), data=completion.noisy, error_tol=0.1, key=jax.random.key(5))
        jax.jit(lambda: 0)()
    assert sum(record.getMessage().startswith("Compiling") for record in caplog.records) == 1


def test_float32_on_sparse_data_with_a_test_error(rng):
    """Also the defaults, and a start that is narrower than the bound and of another precision."""
    shape = (50, 45, 40)
    truth = ref.dense(*ref.orthonormal_parts(rng, shape, (2, 2, 2))).astype(np.float32)
    mask = rng.random(shape) < 0.1
    train, test = (jt.Observations.from_dense(truth, m) for m in (mask, ~mask))
    x0 = jt.spectral_start(train, 1).astype(np.float64)
    sol = jt.minimize(jt.completion_loss(train), x0, max_rank=2, metric=test.relative_error)
    error = norm((dense(sol.tensor) - truth)[~mask]) / norm(truth[~mask])
    assert sol.success
    assert sol.tensor.dtype == sol.value.dtype == np.float32
    assert error < 1e-5
    assert sol.history.metric[0] > 0.1
    assert float(sol.history.metric[-1]) == pytest.approx(error, abs=3e-7)


def test_matrices_under_vmap_reach_the_truncated_svd(rng):
    x0 = jt.TuckerTensor(*ref.random_parts(rng, (8, 7), (2, 2)))
    targets = rng.standard_normal((2, 8, 7))
    sol = jax.vmap(lambda a: jt.minimize(lambda x: x.norm() ** 2 - 2 * jt.inner(x, a), x0))(targets)
    assert sol.success.all()
    assert_close(
        jax.vmap(jt.TuckerTensor.to_dense)(sol.tensor), [ref.hosvd(a, (2, 2)) for a in targets], 1e-5
    )


def test_order_4_by_init_and_step_with_a_rank_equal_to_its_dimension(rng):
    shape, rank = (8, 2, 7, 6), (2, 2, 2, 2)
    truth = ref.dense(*ref.orthonormal_parts(rng, shape, rank))
    f, solver = jt.completion_loss(jt.Observations.from_dense(truth, rng.random(shape) < 0.7)), jt.GRAP()
    state = solver.init(f, jt.TuckerTensor(*ref.orthonormal_parts(rng, shape, (1, 1, 1, 1))), max_rank=rank)
    for _ in range(60):
        state = solver.step(f, state)
    assert state.steps == 60
    assert_close(dense(state.tensor), truth, 1e-8)
