"""The oracles and their probes against dense NumPy, however the objective is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker.geometry.spaces import space_at
from jaxtucker.objectives.hessian import curvature, hessian, model_oracle
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.probes import as_columns, as_rows, diagonal, fibres_of, probe_oracle
from jaxtucker.objectives.problem import Problem
from jaxtucker.solvers.tram.levels import glance
from jaxtucker.solvers.tram.scores import Significance
from jaxtucker.solvers.tram.survey import surveyed
from jaxtucker.tensor.modes import squares

SHAPE, RANK = (7, 6, 5), (2, 2, 2)
RNG = np.random.default_rng(0)
TARGET, WEIGHTS = ref.normal(RNG, SHAPE, complex), RNG.random(SHAPE) * (RNG.random(SHAPE) < 0.7)
OBS = jt.Observations.from_dense(TARGET, weights=WEIGHTS)


def weighted_squares(array):
    return jnp.sum(WEIGHTS * squares(array - TARGET)) / 2


@jax.custom_vjp
def only_a_gradient(array):
    return weighted_squares(array)


only_a_gradient.defvjp(
    lambda a: (weighted_squares(a), a),
    lambda a, g: (g.astype(complex) * (WEIGHTS + 0j) * (a - TARGET).conj(),),
)


def by_entries(x):
    return OBS.total(squares(x.entries(np.asarray(OBS.indices)) - OBS.values)) / 2


SPELLINGS = {
    "the library's": 0.5 * jt.completion_loss(OBS) * 2.0,
    "entries": by_entries,
    "entries of a sum, under jit": jax.jit(lambda x: by_entries(2.0 * x - x)),
    "the large core": lambda x: weighted_squares(x.mode_product(np.eye(7, dtype=complex), 0).to_dense()),
    "only a gradient": lambda x: only_a_gradient(x.to_dense()),
}


def tangent_vector(space, array):
    return space.project(jax.tree.map(jnp.conj, jax.grad(lambda x: jt.inner(x, array).real)(space.params)))


@pytest.mark.parametrize("name", SPELLINGS)
def test_products_with_the_hessian_are_the_dense_ones(name, rng):
    parts, a = ref.random_parts(rng, SHAPE, RANK, complex), ref.normal(rng, SHAPE, complex)
    anchors, z = (tuple(ref.normal(rng, (n, 1), complex) for n in SHAPE) for _ in range(2))
    f, space = Problem.of(SPELLINGS[name]), space_at(jt.TuckerTensor(*parts), [RANK])
    # Only the objective without a forward mode may fall back to differences of gradients.
    assert f.is_smooth(space.params) == (name != "only a gradient")
    tol = 1e-5 if name == "only a gradient" else 1e-10

    @jax.jit
    def measure(model, probes, space):
        v = tangent_vector(space, a)
        image = space.unflatten(hessian(model, space)(v)).to_dense()
        return image, curvature(model, space, v), fibres_of(probes, space)(as_rows(anchors), as_rows(z))

    image, bend, (descent, product) = measure(model_oracle(f, space), probe_oracle(f, space, 0), space)
    x = ref.dense(*parts)
    v = ref.project_tangent(x, a)
    ref.assert_close(image, ref.project_tangent(x, WEIGHTS * v), tol)
    ref.assert_close(bend, np.sum(WEIGHTS * np.abs(v) ** 2), tol)
    moved = ref.dense(np.ones((1, 1, 1)), z)
    for found, array in ((descent, WEIGHTS * (TARGET - x)), (product, WEIGHTS * moved)):
        expected = ref.unfold(ref.dense(array, [u.conj().T for u in anchors], skip=1), 1)
        ref.assert_close(as_columns(found, SHAPE)[1], expected, tol)


def test_the_level_of_noise_is_its_variance_and_the_diagonal_counts_the_entries(rng):
    shape, rank = (30, 29, 28), (3, 3, 3)
    parts, seen = ref.orthonormal_parts(rng, shape, rank), rng.random(shape) < 0.2
    noisy = ref.dense(*parts) + 0.1 * rng.standard_normal(shape)
    f = Problem.of(lambda y: jnp.sum(1.0 * seen * (y.to_dense() - noisy) ** 2) / 2 + 100)
    state = jt.TRAM().init(f, jt.TuckerTensor(*parts))

    levels, probe, _ = glance(probe_oracle(f, state.space, 0), state.space, state.memory.levels, 0)
    search = state.memory.noted(levels=levels)
    levels = surveyed(f, Significance(1.0), jt.RGD(), search, state, probe, np.True_)[0]
    assert levels.noise == pytest.approx(0.01, rel=0.2) and levels.curvature == pytest.approx(0.2, rel=0.05)
    assert levels.fitted == pytest.approx((27 + 3 * (87 - 9)) / seen.sum(), rel=0.5)
    rows = diagonal(probe_oracle(f, state.space, 0), state.space).factors[0][:, 0]
    np.testing.assert_allclose(rows, seen.mean((1, 2)), rtol=0.02)


def test_the_short_cuts_of_penalties_and_operators_agree_with_autodiff_on_complex_tensors(rng):
    matrices = [m @ m.conj().T for m in (ref.normal(rng, (n, n), complex) for n in SHAPE)]
    x, a = jt.TuckerTensor(*ref.random_parts(rng, SHAPE, RANK, complex)), ref.normal(rng, SHAPE, complex)
    quadratic = jt.smoothness_penalty(2.0, 1) + jt.KroneckerSum(matrices).energy(x)
    penalty, space = jt.singular_value_penalty(3.0, 5.0), space_at(x, [RANK])

    def bend(f):
        return curvature(model_oracle(Problem.of(f), space), space, tangent_vector(space, a))

    def downhill(f):
        return space.project(Problem.of(f).oracle(stay, space.params).descent(space)[1])

    ref.assert_close(bend(quadratic), bend(lambda y: quadratic(y)))
    expected = downhill(lambda y: quadratic(y) + penalty(y))
    ref.assert_close(downhill(quadratic + penalty), expected)
    ref.assert_close(downhill(quadratic + penalty.near(space.parts[0].point)), expected)
