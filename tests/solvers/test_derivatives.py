"""A derivative is right, or says that it is not."""

import warnings

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker._warn import warn_if

pytestmark = pytest.mark.filterwarnings("error")

SHAPE, RANK = (9, 8), (2, 2)
RNG = np.random.default_rng(0)
TRUTH = ref.dense(*ref.orthonormal_parts(RNG, SHAPE, RANK))
NOISY, PROBE = TRUTH + 0.02 * RNG.standard_normal(SHAPE), RNG.standard_normal(SHAPE)
OBS, X0 = jt.Observations.from_dense(NOISY), jt.hosvd(TRUTH + 0.05 * PROBE, RANK)


def difference(function, h=1e-3):
    return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)


def probed(values, weights, step, **options):
    f = jt.completion_loss(OBS.with_values(values).with_weights(weights))
    sol = jt.minimize(f, X0, jt.RGD(step_size=step), max_steps=60, change_tol=0.0, **options)
    return jnp.sum(PROBE * sol.tensor.to_dense())


def test_a_solve_that_is_singular_or_unconverged_says_so_under_jit():
    slope, ones = jax.jit(jax.grad(probed)), np.ones(NOISY.size)
    expected = difference(lambda h: np.sum(PROBE * ref.hosvd(NOISY + h * TRUTH**2, RANK)))
    assert np.asarray(slope(NOISY.ravel(), ones, 1.0)) @ TRUTH.ravel() ** 2 == pytest.approx(
        expected, rel=1e-6
    )
    with pytest.warns(RuntimeWarning, match="is NaN.* not converged"):
        assert np.isnan(slope(NOISY.ravel(), ones, 1e-3)).all()
    assert np.isfinite(jax.grad(probed)(NOISY.ravel(), ones, 1e-3, approximate_derivative=True)).all()
    with pytest.warns(RuntimeWarning, match="is NaN.* empty slice"):
        assert np.isnan(slope(NOISY.ravel(), 1.0 * (np.arange(NOISY.size) >= 8), 1.0)).all()
    assert jax.export.export(slope, platforms=["cuda"])(NOISY.ravel(), ones, 1.0).out_avals[0].shape == (72,)


def test_an_objective_with_a_custom_vjp_and_a_traced_learning_rate():
    @jax.custom_vjp
    def squares(residual):
        return jnp.sum(residual**2)

    squares.defvjp(lambda residual: (squares(residual), residual), lambda residual, g: (2 * g * residual,))

    def size(t, rate):
        sol = jt.minimize(
            lambda x: jnp.log1p(squares(x.to_dense() - t * NOISY)),
            X0,
            jt.Optax(optax.sgd(rate)),
            max_steps=60,
        )
        return sol.tensor.norm()

    slopes = jax.jit(jax.grad(size, (0, 1)))(1.0, 0.4)
    assert slopes == (pytest.approx(np.linalg.norm(ref.hosvd(NOISY, RANK)), rel=1e-6), 0)


@pytest.mark.parametrize("power", [0.0, 1e-9, 0.5, -1.0])
@pytest.mark.parametrize("values", [(2.0, 0.5), (1.0, 1.0)], ids=["distinct", "repeated"])
def test_the_penalty_has_two_derivatives_in_all_its_arguments(power, values):
    x = X0.replace(core=jnp.diag(jnp.array(values)))
    value, first, second = _along(x, power)

    def dense(t):
        moved = ref.dense(*(lambda y: (y.core, y.factors))(jax.tree.map(lambda a, b: a + t * b, x, X0)))
        logs, p, c = np.log1p((np.linalg.svd(moved)[1][:2] / (1 + t)) ** 2) / 2, power + t, 1 + t
        return 2 * (2 + t) * c**2 * np.sum(np.expm1(p * logs) / p if p else logs)

    np.testing.assert_allclose(
        [value, first, second],
        [dense(0), difference(dense), difference(lambda t: difference(lambda h: dense(t + h)))],
        rtol=1e-6,
    )


def _penalty(t, x, power):
    return jt.singular_value_penalty(2 + t, 1 + t, power + t)(jax.tree.map(lambda a, b: a + t * b, x, X0))


@jax.jit
def _along(x, power):
    return tuple(f(0.0, x, power) for f in (_penalty, jax.grad(_penalty), jax.grad(jax.grad(_penalty))))


def test_a_third_derivative_of_the_penalty_is_refused():
    with pytest.raises(NotImplementedError, match="two derivatives"):
        jax.eval_shape(jax.grad(jax.grad(jax.grad(_penalty))), 0.0, X0, 0.5)


@pytest.mark.parametrize("size", [1.0, 0.0])
def test_a_squared_norm_keeps_its_curvature_at_a_zero_residual(size):
    x = jt.TuckerTensor(size * np.eye(2), [np.eye(n, 2) for n in SHAPE])
    curvature = jax.grad(jax.grad(lambda t: (x.replace(core=x.core + t) - x).norm() ** 2))(0.0)
    assert curvature == pytest.approx(2 * 4)


def test_one_program_s_warning_does_not_silence_another_s():
    programs = [jax.jit(lambda flag: warn_if(flag, "the same text")) for _ in range(2)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for program in programs:
            program(True).block_until_ready()
    assert [str(warning.message) for warning in caught] == ["the same text"] * 2


def test_a_derivative_is_nan_until_an_array_beside_a_large_tensor_has_converged():
    """The Newton step is short against the tensor from the start, but the exponential bends along it."""
    large = jt.hosvd(3000 * TRUTH, RANK)

    def bias(rate, gradient_tol):
        def f(params):
            return (params["x"] - large).norm() ** 2 + jnp.exp(params["b"]) - rate * params["b"]

        return jt.minimize(f, {"x": large, "b": 3.0}, jt.RGD(), gradient_tol=gradient_tol).params["b"]

    slope = jax.jit(jax.grad(bias))
    assert slope(1.5, 0.0) == pytest.approx(1 / 1.5, rel=1e-5)
    with pytest.warns(RuntimeWarning, match="is NaN.* not converged"):
        assert np.isnan(slope(1.5, 1e3))
