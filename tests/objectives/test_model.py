"""The quadratic model and its probes against dense NumPy, however the objective is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker.geometry.point import as_point
from jaxtucker.geometry.projection import project_tensor
from jaxtucker.objectives.base import as_objective
from jaxtucker.objectives.hessian import coordinates, vector
from jaxtucker.objectives.levels import Levels
from jaxtucker.objectives.model import Model
from jaxtucker.objectives.probes import diagonal, fibres_of
from jaxtucker.objectives.unknowns import Direction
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

SPELLINGS = {
    "the library's": 0.5 * jt.completion_loss(OBS) * 2.0,
    "entries": lambda x: OBS.total(squares(x.entries(np.asarray(OBS.indices)) - OBS.values)) / 2,
    "the sum's own core": lambda x: weighted_squares((1.0 * x).to_dense()),
    "only a gradient": lambda x: only_a_gradient(x.to_dense()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_products_with_the_hessian_are_the_dense_ones(name, rng):
    parts, a = ref.random_parts(rng, SHAPE, RANK, complex), ref.normal(rng, SHAPE, complex)
    vectors, change = ([ref.normal(rng, (n, 1), complex) for n in SHAPE] for _ in range(2))
    change = (change[0], 0 * change[1], 0 * change[2])

    @jax.jit
    def measure(x):
        point = as_point(x, RANK)
        model, v = (
            Model(as_objective(SPELLINGS[name]), point),
            Direction.of(project_tensor(point, a, point.rank), None),
        )
        image = vector(point, model.hessian(point.rank)(coordinates(v)))
        return image.to_dense(), fibres_of(model)(tuple(vectors), change), model.curvature(v)[0]

    x, (image, (descent, product), curvature) = ref.dense(*parts), measure(jt.TuckerTensor(*parts))
    v, tol = ref.project_tangent(x, a), 1e-5 if curvature is None else 1e-10
    ref.assert_close(image, ref.project_tangent(x, WEIGHTS * v), tol)
    assert curvature is None or curvature == pytest.approx(np.sum(WEIGHTS * np.abs(v) ** 2))
    moved = ref.dense(np.ones((1, 1, 1)), [change[0], *vectors[1:]])
    for found, array in ((descent, WEIGHTS * (TARGET - x)), (product, WEIGHTS * moved)):
        ref.assert_close(
            found[1], ref.unfold(ref.dense(array, [u.conj().T for u in vectors], skip=1), 1), tol
        )


def test_the_level_of_noise_is_its_variance_and_the_diagonal_counts_the_entries(rng):
    shape, rank = (30, 29, 28), (3, 3, 3)
    parts, seen = ref.orthonormal_parts(rng, shape, rank), rng.random(shape) < 0.2
    noisy = ref.dense(*parts) + 0.1 * rng.standard_normal(shape)

    @jax.jit
    def measure(x):
        model = Model(
            as_objective(lambda y: jnp.sum(1.0 * seen * (y.to_dense() - noisy) ** 2) / 2 + 100),
            as_point(x, rank),
        )
        levels = Levels(*[jnp.zeros(())] * 5).glanced(model.point, fibres_of(model))
        return levels.surveyed(model, model.descent()[0]), diagonal(model).factors[0][:, 0]

    levels, rows = measure(jt.TuckerTensor(*parts))
    assert levels.noise == pytest.approx(0.01, rel=0.2) and levels.curvature == pytest.approx(0.2, rel=0.05)
    assert levels.fitted == pytest.approx((27 + 3 * (87 - 9)) / seen.sum(), rel=0.5)
    np.testing.assert_allclose(rows, seen.mean((1, 2)), rtol=0.02)


def test_the_hints_of_penalties_and_operators_agree_with_autodiff_on_complex_tensors(rng):
    matrices = [m @ m.conj().T for m in (ref.normal(rng, (n, n), complex) for n in SHAPE)]
    x, a = jt.TuckerTensor(*ref.random_parts(rng, SHAPE, RANK, complex)), ref.normal(rng, SHAPE, complex)
    quadratic = jt.smoothness_penalty(2.0, 1) + jt.KroneckerSum(matrices).energy(x)
    penalty = jt.singular_value_penalty(3.0, 5.0)

    @jax.jit
    def measure(x):
        point = as_point(x, RANK)
        v = Direction.of(project_tensor(point, a, point.rank), None)
        plain = [as_objective(lambda y, f=f: f(y)) for f in (quadratic, penalty)]
        curvatures = [Model(f, point).curvature(v)[0] for f in (quadratic, plain[0])]
        both = [quadratic + penalty, plain[0] + plain[1], quadratic + penalty._near(point)]
        return curvatures, [
            jt.geometry.projection.project(point, f.descent(point)[1], point.rank).to_dense() for f in both
        ]

    curvatures, gradients = measure(x)
    ref.assert_close(*curvatures)
    ref.assert_close(gradients[:2], gradients[1:])
