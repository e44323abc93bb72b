"""The pieces that objectives are built from, against dense NumPy, and `check_gradient`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.sparse

import jaxtucker as jt
from experiments.examples.poisson import laplacian
from jaxtucker.geometry.projection import keep_term
from jaxtucker.geometry.spaces import space_at
from jaxtucker.objectives.hessian import curvature, model_oracle
from jaxtucker.objectives.problem import Problem

SHAPE, RANK = (7, 6, 5), (3, 2, 2)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def draw(rng, dtype=np.float64):
    """A tensor whose factors are not orthonormal, and its dense array."""
    core, factors = ref.random_parts(rng, SHAPE, RANK)
    x = jt.TuckerTensor(core.astype(dtype), [u.astype(dtype) for u in factors])
    return x, ref.dense(core, factors).astype(dtype)


def positive_matrices(rng):
    return [m @ m.T + np.eye(len(m)) for m in (rng.standard_normal((n, n)) for n in SHAPE)]


def apply(matrices, a):
    return sum(ref.multiply(a, m, k) for k, m in enumerate(matrices))


def test_arithmetic_has_the_dense_value_and_gradient(rng):
    (x, a), (y, b), m = draw(rng), draw(rng), rng.standard_normal((4, 6))
    c = rng.standard_normal((7, 4, 5))

    def f(x):
        return jt.inner((2 * x - y / 4).mode_product(m, 1), c) + jt.inner(x + y, x)

    value, partials = jax.jit(jax.value_and_grad(f))(x)
    ref.assert_close(value, np.sum(ref.multiply(2 * a - b / 4, m, 1) * c) + np.sum((a + b) * a))
    gradient = 2 * ref.multiply(c, m.T, 1) + 2 * a + b
    ref.assert_close(partials.core, ref.dense(gradient, [np.asarray(u).T for u in x.factors]))


def test_objectives_add_and_scale(rng):
    (x, a), (_, b) = draw(rng), draw(rng)
    loss, rough = jt.completion_loss(jt.Observations.from_dense(b)), jt.smoothness_penalty(3.0, 1)
    f = sum([np.float64(2) * loss, rough * 0.5]) + (lambda x: jt.inner(x, b))
    expected = np.sum((a - b) ** 2) + 0.75 * np.sum(np.diff(a, axis=1) ** 2) + np.sum(a * b)
    ref.assert_close(jax.jit(lambda f, x: f(x))(f, x), expected)


def test_kronecker_sum_matches_dense(rng):
    (x, a), (y, b) = draw(rng), draw(rng)
    matrices = [rng.standard_normal((n, n)) for n in SHAPE]
    figures = jax.jit(lambda op: (op(x).to_dense(), op.quadratic(x), op.energy(y)(x)))
    image, quadratic, energy = figures(jt.KroneckerSum(matrices))
    expected = apply(matrices, a)
    ref.assert_close(image, expected)
    ref.assert_close(quadratic, np.sum(a * expected))
    assert np.isnan(energy), "a traced operator that is not symmetric has no energy"
    symmetric = [m + m.T for m in matrices]
    ref.assert_close(figures(jt.KroneckerSum(symmetric))[2], np.sum(a * (apply(symmetric, a) / 2 - b)))


@pytest.mark.parametrize("kind", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_the_energy_refuses_a_little_convection_on_a_fine_grid(kind):
    n = 1000
    second, first = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n, k=1) - np.eye(n, k=-1)
    b = jt.TuckerTensor([[1.0]], [np.ones((n, 1))] * 2)
    assert jt.KroneckerSum([kind(second)] * 2).energy(b)(b) < 0
    with pytest.raises(ValueError, match="matrix 1 must be symmetric or Hermitian"):
        jt.KroneckerSum([kind(second), kind(second + first / (2 * n))]).energy(b)


def test_kronecker_sum_refuses_bad_input(rng):
    x, _ = draw(rng)
    with pytest.raises(ValueError, match="must be square"):
        jt.KroneckerSum([np.eye(3), np.ones((3, 2))])
    small = jt.KroneckerSum([np.eye(3)] * 3)
    for method in (small, small.quadratic, small.energy):
        with pytest.raises(ValueError, match="different shapes"):
            method(x)
    with pytest.raises(ValueError, match="matrix 1 must be symmetric"):
        jt.KroneckerSum([np.eye(3), np.tri(3)]).preconditioner()
    with pytest.raises(ValueError, match="positive definite"):
        jt.KroneckerSum([np.eye(3), -2 * np.eye(3)]).preconditioner()


def test_the_curvature_of_an_energy_is_its_operator(rng):
    (x, _), matrices = draw(rng), positive_matrices(rng)
    space, f = space_at(x, [RANK]), Problem.of(jt.KroneckerSum(matrices).energy(x))
    flat = space.project(draw(rng)[0])
    v = np.asarray(space.unflatten(flat).to_dense())
    ref.assert_close(curvature(model_oracle(f, space), space, flat), np.sum(v * apply(matrices, v)))


@pytest.mark.parametrize("singular", [False, True])
def test_preconditioner_is_symmetric_positive_and_inverts_each_term(rng, singular):
    (x, _), matrices = draw(rng), positive_matrices(rng)
    if singular:  # As with Neumann conditions in one mode.
        matrices[0] = np.diff(np.eye(7), axis=0).T @ np.diff(np.eye(7), axis=0)
    inverse = jt.KroneckerSum(matrices).preconditioner()
    vectors, images = map(np.asarray, preconditioned_terms(inverse, x, rng.standard_normal((12, *SHAPE))))
    gram = np.einsum("isabc,jtabc->ij", vectors, images)
    ref.assert_close(gram, gram.T)
    assert np.linalg.eigvalsh(gram).min() > 0
    for term in range(4):
        lifted = np.stack([apply(matrices, z) for z in images[:, term]])
        tests = vectors[:, term].reshape(12, -1)
        ref.assert_close(tests @ lifted.reshape(12, -1).T, tests @ tests.T)


@jax.jit
def preconditioned_terms(inverse, x, arrays):
    """The d + 1 dense terms of each array's projection, before and after `inverse`."""

    def terms(a):
        v = jt.project_tangent(x, a)
        return [jax.vmap(lambda k, w=w: keep_term(w, k).to_dense())(jnp.arange(4)) for w in (v, inverse(v))]

    return jax.vmap(terms)(arrays)


def bumps(n):
    """Three Gaussian bumps, damped to 0 at the boundary. Their sum has rank (3, 3, 3)."""
    t = np.arange(1, n + 1)[:, None] / (n + 1)
    centres = np.array([[0.3, 0.5, 0.7], [0.6, 0.25, 0.8], [0.75, 0.4, 0.2]])
    core = np.zeros((3, 3, 3))
    np.fill_diagonal(core, [1.0, -0.7, 0.5])
    return jt.TuckerTensor(core, [t * (1 - t) * np.exp(-30 * (t - c) ** 2) for c in centres])


def test_preconditioned_steps_do_not_grow_with_the_grid():
    def steps(n):
        operator, truth = laplacian(n), bumps(n)
        start = truth.replace(factors=tuple(np.asarray(u) ** 2 for u in truth.factors))
        solution = jt.minimize(
            operator.energy(operator(truth)),
            start,
            jt.RCG(preconditioner=operator.preconditioner()),
            max_steps=60,
            metric=lambda x: (x - truth).norm() / truth.norm(),
        )
        assert solution.history.metric[-1] < 1e-4
        return np.argmax(np.asarray(solution.history.metric) < 1e-4)

    coarse, fine = steps(25), steps(400)
    assert 0 < fine <= coarse + 3


def linear(x, b):
    return jt.inner(x, b)


def expanded_distance(x, b):
    """Its terms cancel at the minimum, so rounding is far above eps times the value."""
    return jt.inner(x, x) - 2 * jt.inner(x, b) + jnp.sum(b**2)


def custom_cosine(x, factor):
    """Σ cos X, with a derivative that is right only for `factor` 1."""

    @jax.custom_jvp
    def cosine(a, factor):
        return jnp.cos(a)

    cosine.defjvp(lambda p, t: (cosine(*p), -p[1] * jnp.sin(p[0]) * t[0]))
    return cosine(x.to_dense(), factor).sum()


@both_precisions
def test_check_gradient_gives_two_for_right_gradients(rng, dtype):
    (x, a), (_, b), mask = draw(rng, dtype), draw(rng, dtype), rng.random(SHAPE) < 0.5

    def penalized(data, weight):
        penalties = jt.singular_value_penalty(weight) + jt.smoothness_penalty(weight, 0)
        return jt.completion_loss(jt.Observations.from_dense(data, mask)) + penalties

    slopes = {
        "completion": jt.check_gradient(penalized(b, 0.0), x),
        "completion at its minimum": jt.check_gradient(penalized(a, 0.0), x),
        "penalties": jt.check_gradient(penalized(a, 1.0), x),
        "linear": jt.check_gradient(linear, x, args=(b,)),
        "cancelling at its minimum": jt.check_gradient(expanded_distance, x, args=(a,)),
    }
    assert slopes == pytest.approx(dict.fromkeys(slopes, 2), abs=0.2)


@both_precisions
def test_check_gradient_gives_one_for_wrong_gradients(rng, dtype):
    x = draw(rng, dtype)[0] / 10
    slopes = {c: jt.check_gradient(custom_cosine, x, args=(dtype(c),)) for c in (1, 0, -1, 2, 1.1)}
    assert slopes == pytest.approx({1: 2, 0: 1, -1: 1, 2: 1, 1.1: 1}, abs=0.3)


def _flawed(x, which):
    return jnp.stack([jnp.sum(x.core**2), jnp.sum(x.factors[0] ** 2), x.norm() / x.rank[0]]) @ which


@pytest.mark.parametrize(("which", "change"), [(0, "mixed and scaled"), (1, "factorization"), (2, "padded")])
def test_check_gradient_refuses_dependence_on_the_factorization(rng, which, change):
    with pytest.raises(ValueError, match=change):
        jt.check_gradient(_flawed, draw(rng)[0], args=(np.eye(3)[which],))


def test_check_gradient_at_the_edges(rng):
    x, a = draw(rng)
    assert jt.check_gradient(linear, x, args=(0 * a,)) == np.inf
    with pytest.raises(ValueError, match="not finite"):
        jt.check_gradient(linear, x, args=(np.nan * a,))
    with pytest.raises(ValueError, match="x is 0"):
        jt.check_gradient(linear, 0 * x, args=(a,))
