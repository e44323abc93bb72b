"""The Riemannian Hessian, and the solvers that take second-order steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt

SOLVERS = pytest.mark.parametrize(
    "solver", [jt.GaussNewton(), jt.TrustRegion()], ids=["GaussNewton", "TrustRegion"]
)


def test_the_hessian_leaves_a_taylor_remainder_of_third_order(rng):
    """Away from a minimum the curvature term counts. The curve is a dense HOSVD, which is of second order."""
    shape, rank = (7, 6, 5), (3, 2, 2)
    start, target = jt.TuckerTensor(*ref.orthonormal_parts(rng, shape, rank)), rng.standard_normal(shape)

    vector = jt.project_tangent(start, rng.standard_normal(shape))
    image = jt.riemannian_hessian(lambda x: jnp.sum(jnp.cosh(x.to_dense() - target)), start)(vector)
    v, x = np.asarray(vector.to_dense()), np.asarray(start.to_dense())
    bend = np.sum(v * image.to_dense())

    def slope(bend):
        steps = np.array([1e-3, 1e-4])
        values = np.array([np.cosh(ref.hosvd(x + t * v, rank) - target).sum() for t in steps])
        model = np.cosh(x - target).sum() + steps * np.sum(np.sinh(x - target) * v) + steps**2 * bend / 2
        return -np.diff(np.log10(np.abs(values - model)))[0]

    assert slope(bend) == pytest.approx(3, abs=0.1)
    assert slope(np.sum(np.cosh(x - target) * v**2)) == pytest.approx(2, abs=0.1)


@SOLVERS
def test_completion_takes_few_steps_whatever_the_condition(completion, solver, rng):
    core, factors = ref.orthonormal_parts(rng, completion.shape, completion.rank)
    for weak in (1, 1e-5):
        truth = ref.dense(core * np.array([1, 1, weak])[:, None, None], factors)
        x0 = jt.hosvd(truth + 0.01 * weak * rng.standard_normal(truth.shape), completion.rank)
        sol = completion.solve(solver, data=truth, x0=x0, error_tol=1e-13)
        assert sol.success and sol.steps <= 10 and (np.diff(sol.history.value) <= 0).all()
        ref.assert_close(sol.tensor.to_dense(), truth, 1e-11)


def test_trust_region_takes_weights_over_four_powers_of_ten(completion, rng):
    def f(x, weights):
        residual = x.to_dense() - completion.truth
        return jnp.sum(weights * (residual**2 + residual**4))

    for weights in (
        10 ** rng.uniform(-4, 0, (12, 11, 10)),
        np.geomspace(1, 1e-4, 12).repeat(110).reshape(12, 11, 10),
    ):
        sol = jt.minimize(f, completion.x0, jt.TrustRegion(), args=(weights,))
        assert sol.success and sol.steps <= 40
        ref.assert_close(sol.tensor.to_dense(), completion.truth, 1e-9)


@SOLVERS
def test_weights_and_penalties_under_jit_vmap_and_grad(solver, rng):
    parts = ref.orthonormal_parts(rng, (9, 8), (2, 2))
    data, weights = ref.dense(*parts) + 0.02 * rng.standard_normal((9, 8)), rng.uniform(0.2, 1, (9, 8))
    loss = jt.completion_loss(jt.Observations.from_dense(data, weights=weights))

    def solve(weight):
        sol = jt.minimize(
            loss + jt.smoothness_penalty(weight, 0), jt.TuckerTensor(*parts), solver, change_tol=0.0
        )
        return sol.tensor.to_dense()[0, 0], (sol.tensor.to_dense(), sol.success)

    found = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(np.array([0.1, 0.099, 0.101]))
    (corners, (tensors, success)), slopes = jax.device_get(found)
    assert success.all()
    assert slopes[0] == pytest.approx((corners[2] - corners[1]) / 0.002, rel=1e-3)
    differences = np.diff(np.eye(9), axis=0)
    gradient = weights * (tensors[0] - data) + 0.1 * differences.T @ differences @ tensors[0]
    assert np.abs(ref.project_tangent(tensors[0], gradient)).max() < 1e-7


@SOLVERS
def test_a_saved_solve_goes_on_as_if_it_had_not_stopped(completion, solver, tmp_path):
    whole = completion.solve(solver)
    jt.save(tmp_path / "part.jt", completion.solve(solver, callback=lambda progress: progress.steps == 3))
    rest = completion.solve(solver, x0=jt.load(tmp_path / "part.jt"))
    assert rest.steps == whole.steps > 3
    np.testing.assert_array_equal(rest.tensor.core, whole.tensor.core)
