"""The geometry's derivatives, its complex values, and what it does with NaN, scale and mixed points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from slopes import slope_check

import jaxtucker as jt

SHAPE = (7, 6, 5)


def points(rng, dtype, shape=SHAPE):
    """One with factors far from orthonormal, and one with equal singular values."""
    parts = (
        ref.random_parts(rng, shape, (2,) * len(shape), dtype),
        ref.diagonal_parts(rng, shape, [1, 1], dtype),
    )
    return [(jt.TuckerTensor(*p), ref.dense(*p)) for p in parts]


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_projection_and_a_step_along_it_have_their_derivatives(dtype, rng):
    def step(x, a, size):
        v = jt.project_tangent(x, a)
        return jnp.stack([v.to_dense(), jt.retract(v, size).to_dense(), a * v.norm().astype(a.dtype)])

    check, a = slope_check(step), ref.normal(rng, SHAPE, dtype)
    for x, array in points(rng, dtype):
        v = ref.project_tangent(array, a)
        for size in (0.0, 0.1):
            expected = [v, ref.hosvd(array + size * v, (2, 2, 2)), a * np.linalg.norm(v)]
            ref.assert_close(check(x, a, size), expected)


def test_a_vector_of_the_cone_is_the_slope_of_its_retraction(rng):
    x, a = points(rng, float)[1][0], rng.standard_normal(SHAPE)

    @jax.jit
    def both(x, a):
        v = jt.project_cone(x, a, 3)
        return v.to_dense(), jax.jvp(lambda s: jt.retract(v, s).to_dense(), (0.0,), (1.0,))[1]

    ref.assert_close(*both(x, a))


def test_swept_and_exact_projections_onto_the_cone_have_their_derivatives(rng):
    def project(x, a):
        vectors = jt.project_cone(x, a, 3, sweeps=1), jt.project_cone_matrix(x, a, 3)
        return jnp.stack([v.to_dense() for v in vectors])

    check, a = slope_check(project), ref.normal(rng, (6, 5), complex)
    for x, array in points(rng, complex, (6, 5)):
        tangent = ref.project_tangent(array, a)
        ref.assert_close(check(x, a)[1], tangent + ref.hosvd(a - tangent, (1, 1)))


def test_the_riemannian_gradient_is_the_projected_dense_one(rng):
    def f(x, target):
        residual = x.to_dense() - target
        return jnp.sum((residual * residual.conj()).real ** 2) / 4

    check = slope_check(lambda x, target: jt.riemannian_gradient(f, x, (target,)).to_dense())
    target = ref.normal(rng, SHAPE, complex)
    for x, array in points(rng, complex):
        gradient = np.abs(array - target) ** 2 * (array - target)
        ref.assert_close(check(x, target), ref.project_tangent(array, gradient))


def test_a_tall_factor_has_the_same_derivatives(rng):
    """Its QR is taken in blocks."""
    x, a = points(rng, float, (5000, 3))[1][0], rng.standard_normal((5000, 3))
    slope_check(lambda x: jt.project_tangent(x, a).to_dense())(x, step=1e-7)


def test_nan_is_passed_on_and_scale_has_no_effect(rng):
    (x, array), a = points(rng, float)[0], rng.standard_normal(SHAPE).astype("float32")
    norm = jax.jit(lambda s: jt.project_tangent(x.astype("float32") * s, s * a).norm() / s)
    for scale in np.float32([1e-25, 1, 1e25]):
        assert norm(scale) == pytest.approx(np.linalg.norm(ref.project_tangent(array, a)), rel=1e-4)
    assert np.isnan(norm(np.float32("nan")))


@pytest.mark.slow
def test_vectors_add_at_one_point_however_it_is_factored_and_not_at_two(rng):
    (x, array), (other, _) = points(rng, float)
    a, b = rng.standard_normal((2, *SHAPE))
    flipped = jt.TuckerTensor(x.core[::-1], [x.factors[0][:, ::-1], *x.factors[1:]])
    v, w, foreign = jt.project_tangent(x, a), jt.project_tangent(flipped, b), jt.project_tangent(other, b)
    ref.assert_close((v + w).to_dense(), ref.project_tangent(array, a + b))
    assert v.inner(foreign) == pytest.approx(np.vdot(v.to_dense(), foreign.to_dense()))
    with pytest.raises(ValueError, match="different points"):
        v + foreign
    assert np.isnan(jax.jit(lambda v, w: (v + w).core)(v, foreign)).all()
    ref.assert_close((v + x).to_dense(), ref.project_tangent(array, a) + array)
