"""The penalties, their sums and multiples, and the diagonal preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.flatten_util import ravel_pytree

import jaxtucker as jt
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.spaces import space_at
from jaxtucker.objectives.base import value_and_descent
from jaxtucker.objectives.hessian import curvature, model_oracle
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem

SHAPE, RANK = (6, 5, 4), (3, 3, 2)
WEIGHT, SCALE = np.array([0.5, 2.0, 1.0]), np.array([1.5, 0.7, 3.0])
KINDS = ["skew", "repeated", "zero values", "zero tensor", "padded", "over-wide"]


def tensor(kind):
    rng = np.random.default_rng(1)
    core, factors = ref.orthonormal_parts(rng, SHAPE, RANK)
    diagonal = np.zeros(RANK)
    diagonal[0, 0, 0] = diagonal[1, 1, 1] = 2
    parts = {
        "skew": ref.random_parts(rng, SHAPE, RANK),
        "repeated": (diagonal, factors),
        "zero values": (np.pad(core[:1, :2], [(0, 2), (0, 1), (0, 0)]), factors),
        "zero tensor": (0 * core, factors),
        "padded": ref.pad(*ref.random_parts(rng, SHAPE, (2, 2, 2)), RANK),
        "over-wide": ref.random_parts(rng, SHAPE, (3, 7, 2)),
    }
    return jt.TuckerTensor(*parts[kind])


def dense(x):
    return ref.dense(x.core, x.factors)


def spectrum(a, weight=WEIGHT, scale=SCALE, power=0.0):
    total = 0
    for k in range(a.ndim):
        base = 1 + (ref.singular_values(a, k) / scale[k]) ** 2
        phi = (base ** (power / 2) - 1) / power if power else np.log(base) / 2
        total += weight[k] * scale[k] ** 2 * phi.sum()
    return total


def roughness(a, weight, mode, order=1):
    return weight * np.sum(np.diff(a, order, mode) ** 2) / 2


def spectrum_case(power):
    return jt.singular_value_penalty(WEIGHT, SCALE, power), lambda a: spectrum(a, power=power)


def roughness_case(mode, order):
    return jt.smoothness_penalty(0.7, mode, order), lambda a: roughness(a, 0.7, mode, order)


def case(name):
    """A penalty, and the same function of a dense array."""
    return roughness_case(1, 2) if name == "smoothness" else spectrum_case(name)


def slope(function, h=1e-5):
    return (function(h) - function(-h)) / (2 * h)


@jax.jit
def derivatives(f, x, direction):
    """The value, the gradient and the Hessian-vector product."""
    (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(f), (x,), (direction,))
    return value, gradient, product


@jax.jit
def descents(f, x):
    """The value and the projected antigradient, by `descent` and by autodiff, up to the bound."""
    space = space_at(x, [RANK])
    point = space.parts[0].point
    pairs = Problem.of(f).oracle(stay, space.params).descent(space), value_and_descent(f, point.tensor)
    return [(value, project(point, partials, point.bound).to_dense()) for value, partials in pairs]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [-1.0, 0.0, 1.0, 2.0, "smoothness"])
def test_value_gradient_and_hessian(name, kind, rng):
    (f, expected), x = case(name), tensor(kind)
    flat, unravel = ravel_pytree(x)
    v, w = rng.standard_normal((2, len(flat)))
    value, gradient, product = derivatives(f, x, unravel(v))

    def along_v(at):
        return slope(lambda h: expected(dense(unravel(at + h * v))), 3e-5)

    assert value == pytest.approx(expected(dense(x)), rel=1e-10)
    assert ravel_pytree(gradient)[0] @ v == pytest.approx(along_v(flat), rel=1e-6, abs=1e-6)
    second = slope(lambda h: along_v(flat + h * w), 3e-5)
    assert ravel_pytree(product)[0] @ w == pytest.approx(second, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("mode", "order"), [(0, 1), (-1, 3)])
def test_smoothness_in_other_modes_and_orders(mode, order):
    (f, expected), x = roughness_case(mode, order), tensor("skew")
    assert jax.jit(f)(x) == pytest.approx(expected(dense(x)), rel=1e-10)


def test_a_mode_too_short_for_differences_costs_nothing(rng):
    x = jt.TuckerTensor(*ref.random_parts(rng, (2, 4), (2, 2)))
    assert jax.jit(jt.smoothness_penalty(1.0, 0, 2))(x) == 0


def test_gradients_in_the_parameters(rng):
    x, (dw, dc) = tensor("skew"), rng.standard_normal((2, 3))

    def total(weight, scale, smoothness):
        return (jt.singular_value_penalty(weight, scale, 0.5) + jt.smoothness_penalty(smoothness, 0))(x)

    by_weight, by_scale, by_smoothness = jax.jit(jax.grad(total, (0, 1, 2)))(WEIGHT, SCALE, 0.7)
    assert by_weight @ dw == pytest.approx(slope(lambda h: spectrum(dense(x), WEIGHT + h * dw, SCALE, 0.5)))
    assert by_scale @ dc == pytest.approx(slope(lambda h: spectrum(dense(x), WEIGHT, SCALE + h * dc, 0.5)))
    assert by_smoothness == pytest.approx(roughness(dense(x), 1, 0))


@pytest.mark.parametrize("kind", ["skew", "repeated", "zero values"])
@pytest.mark.parametrize("name", [0.0, 1.0, "smoothness"])
def test_descent_agrees_with_autodiff(name, kind):
    fast, slow = descents(case(name)[0], tensor(kind))
    assert fast[0] == pytest.approx(float(slow[0]), rel=1e-10)
    ref.assert_close(fast[1], slow[1])


@pytest.mark.parametrize("kind", ["skew", "zero values"])
def test_curvature_of_smoothness_is_exact(kind, rng):
    f = Problem.of(2 * jt.smoothness_penalty(0.7, 1) + jt.smoothness_penalty(0.3, 0, 2))
    space = space_at(tensor(kind), [RANK])._cone(np.uint32(0))
    flat = space.project(jt.TuckerTensor(*ref.random_parts(rng, SHAPE, RANK)))
    actual, v = curvature(model_oracle(f, space), space, flat), space.unflatten(flat).to_dense()
    assert actual == pytest.approx(2 * (roughness(v, 1.4, 1) + roughness(v, 0.3, 0, 2)), rel=1e-10)


def test_sums_and_multiples_with_plain_functions():
    def plain(x):
        return jnp.sum(jnp.sin(x.to_dense()))

    x, (low, _), (smooth, _) = tensor("skew"), spectrum_case(0.0), roughness_case(0, 1)
    f = sum([plain + np.float64(2) * low, (smooth + plain) * 3])
    fast, slow = descents(f, x)
    a = dense(x)
    assert fast[0] == pytest.approx(2 * spectrum(a) + 3 * roughness(a, 0.7, 0) + 4 * np.sin(a).sum())
    assert slow[0] == pytest.approx(float(fast[0]))
    ref.assert_close(fast[1], slow[1])
    for bad in (lambda: low + 1.0, lambda: low * smooth, lambda: low * np.ones(2)):
        with pytest.raises(TypeError):
            bad()


@pytest.mark.parametrize(
    ("penalty", "arguments", "message"),
    [
        (jt.singular_value_penalty, (-1.0,), "weight"),
        (jt.singular_value_penalty, (np.nan,), "weight"),
        (jt.singular_value_penalty, ([1.0, 1.0],), "each of 3 modes"),
        (jt.singular_value_penalty, (1.0, 0.0), "scale"),
        (jt.singular_value_penalty, (1.0, 1.0, 2.5), "power"),
        (jt.smoothness_penalty, (-1.0, 0), "weight"),
        (jt.smoothness_penalty, (np.ones(3), 0), "one number"),
        (jt.smoothness_penalty, (1.0, 3), "mode"),
        (jt.smoothness_penalty, (1.0, 0, 0), "order"),
    ],
)
def test_bad_parameters(penalty, arguments, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(penalty(*arguments), tensor("skew"))


def test_the_diagonal_preconditioner_saves_steps_on_uneven_rows(rng):
    shape = (40, 80, 80)
    core, factors = ref.random_parts(rng, shape, (2, 2, 2))
    seen = rng.random(shape) < np.geomspace(1, 0.003, 40)[:, None, None]
    f = jt.completion_loss(jt.Observations.from_dense(ref.dense(core, factors), seen))
    x0 = jt.TuckerTensor(core, [u + 0.1 * rng.standard_normal(u.shape) for u in factors])
    plain, scaled = (jt.minimize(f, x0, jt.RCG(preconditioner=p)) for p in (None, "diagonal"))
    ref.assert_close(scaled.tensor.to_dense(), ref.dense(core, factors), 1e-8)
    assert plain.success and int(scaled.steps) < 0.75 * int(plain.steps)
