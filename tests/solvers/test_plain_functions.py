"""A user's own function or solver: solved like the library's, and cached by what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker import Status

SHAPE = (14, 13, 12)
RNG = np.random.default_rng(0)
MATRIX = ref.dense(*ref.orthonormal_parts(RNG, (9, 8), (2, 2)))
X0 = jt.TuckerTensor(*ref.orthonormal_parts(RNG, (9, 8), (2, 2)))


def graded(seed, values=(1, 0.1, 1e-4)):
    rng = np.random.default_rng(seed)
    return ref.dense(*ref.diagonal_parts(rng, SHAPE, 40 * np.array(values))), 1.0 * (rng.random(SHAPE) < 0.5)


def family(x, data, weights, scale, constant, softness):
    """Squares, which turn into absolute values beyond 1/`softness`."""
    squares = (x.to_dense() - data) ** 2
    return scale * jnp.sum(weights * squares / (1 + jnp.sqrt(1 + softness**2 * squares))) + constant


def tram(data, weights, scale=1.0, constant=0.0, softness=0.0, solver=None):
    x0 = jt.random_tucker(jax.random.key(0), SHAPE, 1)
    return jt.minimize(
        family, x0, solver or jt.TRAM(), max_rank=5, args=(data, weights, scale, constant, softness)
    )


def error(sol, truth):
    return np.linalg.norm(ref.dense(sol.tensor.core, sol.tensor.factors) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "form", [{}, {"scale": 1e6}, {"scale": 1e-6}, {"constant": 100.0}, {"softness": 3.0}], ids=str
)
def test_tram_finds_weak_components_however_the_function_is_written(form, seed):
    truth, weights = graded(seed)
    sol = tram(truth, weights, **form)
    assert sol.success and sol.rank.tolist() == [3, 3, 3] and error(sol, truth) < 1e-10


def test_under_noise_neither_scale_nor_constant_changes_the_result(rng):
    truth, weights = graded(0, (1, 0.3))
    data = truth + 0.1 * rng.standard_normal(SHAPE)
    first, *others = (tram(data, weights, *form) for form in [(1.0, 0.0), (1e-6, 0.0), (1.0, 1e9)])
    assert first.rank.tolist() == [2, 2, 2] and error(first, truth) < 0.05
    for sol in (first, *others):
        assert sol.success
        ref.assert_close(sol.tensor.to_dense(), first.tensor.to_dense(), 1e-5)


def test_a_validation_loss_gets_the_args_and_its_best_point_is_returned(rng):
    truth, weights = graded(1, (1, 0.3))
    data = truth + 0.1 * rng.standard_normal(SHAPE)
    solver = jt.TRAM(validation_loss=lambda x, data, weights, *rest: family(x, data, 1 - weights, *rest))
    sol = tram(data, weights, solver=solver)
    assert sol.status == Status.BEST_VALIDATION and sol.success
    assert sol.rank.tolist() == [2, 2, 2] and error(sol, truth) < 0.05
    assert sol.history.evaluations[-1] > sol.history.evaluations[np.argmax(sol.history.value == sol.value)]
    ref.assert_close(
        sol.state.memory.best_loss, np.sum((1 - weights) * (sol.tensor.to_dense() - data) ** 2) / 2
    )
    with pytest.raises(ValueError, match="only one"):
        jt.TRAM(rtol=0.1, validation_loss=family)


def distance_to(target, mask=1.0):
    return lambda x: jnp.sum(mask * (x.to_dense() - target) ** 2) / 2


def solved(f, solver=None, **options):
    sol = jt.minimize(f, X0, solver or jt.RGD(), **options)
    return sol.status, ref.dense(sol.tensor.core, sol.tensor.factors)


def test_an_equal_lambda_compiles_nothing_and_follows_its_own_arrays(compiled):
    ones = np.ones(MATRIX.shape)
    solved(distance_to(MATRIX, ones))
    assert compiled()
    ref.assert_close(solved(distance_to(2 * MATRIX, 3 * ones))[1], 2 * MATRIX)
    assert compiled() == []


def test_arrays_that_were_equal_once_are_not_taken_for_each_other():
    ones = np.ones(MATRIX.shape)
    solved(distance_to(ones, ones.copy()), max_steps=3)
    ref.assert_close(solved(distance_to(MATRIX, ones))[1], MATRIX)


def test_another_host_function_is_another_objective():
    def fetching(fetch):
        like = jax.ShapeDtypeStruct(MATRIX.shape, MATRIX.dtype)
        return lambda x: distance_to(jax.pure_callback(fetch, like))(x)

    for size in (1, 2):
        found = solved(fetching(lambda size=size: size * MATRIX), max_steps=15, change_tol=0.0)[1]
        ref.assert_close(found, size * MATRIX, 1e-6)


def test_a_stall_at_a_kink_is_a_success_only_at_the_minimum():
    def absolute(x, share):
        residual = x.to_dense() - MATRIX
        return share * jnp.abs(residual[0, 0] - residual[1, 1]) + jnp.sqrt(jnp.sum(residual**2))

    status, x = solved(absolute, args=(0.0,))
    assert status in (Status.SMALL_CHANGE, Status.PRECISION_LIMIT) and np.abs(x - MATRIX).max() < 1e-10
    starts = (jt.random_tucker(jax.random.key(seed), MATRIX.shape, 2) for seed in range(6))
    solutions = [jt.minimize(absolute, start, jt.RGD(), args=(100.0,), max_steps=200) for start in starts]
    assert all(sol.value < 1e-10 for sol in solutions if sol.success)
    assert any(sol.value > 1e-4 for sol in solutions)


def test_an_objective_that_depends_on_the_factors_is_told_so():
    with pytest.warns(UserWarning, match="factored differently"):
        status, _ = solved(lambda x: distance_to(MATRIX)(x) + 0.1 * jnp.sum(x.core**2))
    assert status == Status.DEPENDS_ON_FACTORS


class HeavyBall(jt.Solver):
    rate: float = 0.5

    def init(self, f, x0, **options):
        state = super().init(f, x0, **options)
        return state.replace(memory=state.tensor)

    def step(self, f, state):
        x = state.tensor
        v = jt.project_tangent(x, x - state.memory) * 0.1 - jt.riemannian_gradient(f, x) * self.rate
        return self.init(f, jt.retract(v)).replace(memory=x)


def test_a_solver_of_one_s_own_is_driven_and_judged():
    sol = jt.minimize(distance_to(MATRIX), X0, HeavyBall(), gradient_tol=1e-9)
    assert sol.status == Status.SMALL_GRADIENT and 10 < sol.steps < 100
    ref.assert_close(sol.tensor.to_dense(), MATRIX, 1e-8)


def test_a_step_follows_the_args_that_it_is_given():
    def f(x, target):
        return distance_to(target)(x)

    solver, x = jt.RGD(step_size=0.1), np.asarray(X0.to_dense())
    state = solver.step(f, solver.init(f, X0, args=(-MATRIX,)), args=(MATRIX,))
    ref.assert_close(state.tensor.to_dense(), ref.hosvd(x + 0.1 * ref.project_tangent(x, MATRIX - x), (2, 2)))
