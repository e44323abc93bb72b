"""Derivatives through `evolve`, against closed forms and autodiff through a dense Runge-Kutta method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import bump, dense, error, second_differences

import jaxtucker as jt
from jaxtucker.evolution import derivatives, replay

SHAPE = (15, 14)
X, B, WEIGHTS = bump(SHAPE, 0.5), bump(SHAPE, -1.0), np.random.default_rng(0).standard_normal(SHAPE)


def in_both_modes(function, at):
    """The derivative of a tensor in a number, and that of its sum with `WEIGHTS` of full rank."""
    forward = jax.jvp(lambda a: function(a).to_dense(), (at,), (1.0,))[1]
    return forward, jax.grad(lambda a: jnp.sum(WEIGHTS * function(a).to_dense()))(at)


def supplied(source=1.0, on=-1.0, size=1.0, rate=-2.0, times=(0, 1), **options):
    def field(t, x, source, on, rate):
        return rate * x + B * jnp.where(t >= on, source, 0.0)

    return jt.evolve(field, X * size, times, max_rank=4, args=(source, on, rate), **options)


@pytest.mark.parametrize(("source", "size"), [(0.0, 0.0), (0.0, 1.0), (1e-9, 1e3)])
def test_the_derivative_in_a_source_does_not_depend_on_the_state(source, size):
    forward, backward = in_both_modes(lambda a: supplied(a, size=size)[-1], source)
    exact = dense(B) * (1 - np.exp(-2)) / 2
    assert error(forward, exact) < 1e-4 and backward == pytest.approx(np.sum(WEIGHTS * exact), rel=1e-3)


def test_a_jump_at_a_fixed_time_has_a_derivative():
    forward, backward = in_both_modes(lambda a: supplied(a, on=0.4)[-1], 1.0)
    exact = dense(B) * (1 - np.exp(-1.2)) / 2
    assert error(forward, exact) < 1e-4 and backward == pytest.approx(np.sum(WEIGHTS * exact), rel=1e-3)


@pytest.mark.slow
def test_the_derivative_in_a_switching_time_is_nan_from_then_on():
    def at(place):
        return in_both_modes(lambda on: supplied(1e-6, on, times=(0, 0.2, 1))[place], 0.4)

    with pytest.warns(RuntimeWarning, match="a switch that moves"):
        assert all(np.isnan(a).all() for a in at(2)) and not any(np.any(a) for a in at(1))


@pytest.mark.parametrize(
    "heats",
    [
        lambda t, x, a: jnp.where(x.sum() < 2 * a * X.sum(), 1.0, 0.0),
        lambda t, x, a: jax.lax.map(lambda on: jnp.heaviside(t - on, 1.0), a * jnp.array([0.5, 2])).sum(),
        lambda t, x, a: t % (a / 3),
    ],
    ids=["thermostat", "loop", "sawtooth"],
)
def test_other_switches_that_move_are_found(heats):
    def end(a):
        return jt.evolve(lambda t, x: X * (3 * heats(t, x, a)), X, [0, 1], max_rank=4)[-1].sum()

    with pytest.warns(RuntimeWarning, match="a switch that moves"):
        value, slope = jax.jvp(end, (1.0,), (1.0,))
    assert np.isfinite(value) and np.isnan(slope)


def test_a_derivative_that_rounding_spoils_is_nan_though_the_state_is_exact():
    """The state is 0. Its derivative is a constant, which the stiff L keeps only as far as it is rounded."""
    insulated = [second_differences(n) for n in SHAPE]
    insulated = [np.float32(1e4 * (a - np.diag(a.sum(axis=1)))) for a in insulated]
    level = jt.TuckerTensor(np.float32([[1]]), [np.ones((n, 1), np.float32) for n in SHAPE])

    def end(size):
        return jt.evolve(None, level * size, [0, 1], max_rank=2, linear=jt.KroneckerSum(insulated))[-1].sum()

    with pytest.warns(RuntimeWarning, match="float64"):
        assert np.isnan(jax.jvp(end, (np.float32(0),), (np.float32(1),))[1])


@pytest.mark.slow
def test_a_path_longer_than_the_stored_steps_is_replayed():
    def end(rate):
        path = supplied(0.0, rate=rate, max_step=1 / (2 * replay.SLOTS))
        return jt.inner(X, path[-1])

    assert jax.grad(end)(-2.0) == pytest.approx(np.exp(-2) * np.sum(dense(X) ** 2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("begin", [0.5, 0.97])
def test_the_replay_widens_where_a_late_source_raises_the_rank(begin):
    start, source = (jt.random_tucker(0, (40, 30), rank) for rank in (1, 16))

    def end(rate):
        def field(t, u):
            return rate * u + 1e3 * jnp.maximum(t - begin, 0) * source

        return jt.inner(source, jt.evolve(field, 1e-3 * start, [0, 1], rtol=1e-3, max_rank=20)[-1])

    # At a rate of 0, the derivative is the integral of the state over time.
    integral = 1e-3 * dense(start) + 1e3 * (1 - begin) ** 3 / 6 * dense(source)
    assert jax.grad(end)(0.0) == pytest.approx(np.sum(dense(source) * integral), rel=5e-3)


def test_a_gradient_in_a_python_number_runs_stage_by_stage(monkeypatch):
    """As one program it compiles every width, which takes minutes."""
    monkeypatch.setattr(derivatives, "stage", lambda function: pytest.fail(f"{function} is compiled whole"))
    assert jax.grad(lambda a: supplied(a)[-1].sum())(1.0) > 0


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda a: supplied(rate=a)[-1].sum())), 1.0)


def dense_path(field, start, times, steps=100):
    """The classical Runge-Kutta method on an array."""

    def step(a, row):
        t, h = row
        first = field(t, a)
        second = field(t + h / 2, a + first * (h / 2).astype(a.dtype))
        third = field(t + h / 2, a + second * (h / 2).astype(a.dtype))
        fourth = field(t + h, a + third * h.astype(a.dtype))
        return (a + (first + 2 * second + 2 * third + fourth) * (h / 6).astype(a.dtype),) * 2

    grid = jnp.linspace(times[:-1], times[1:], steps + 1, axis=1)
    return jax.lax.scan(step, start, (grid[:, :-1].ravel(), jnp.diff(grid).ravel()))[1][steps - 1 :: steps]


@pytest.mark.parametrize("unit", [1.0, pytest.param(0.6 + 0.8j, marks=pytest.mark.slow)])
def test_derivatives_in_everything_agree_with_a_dense_method(unit):
    """The start has rank 1 and the profile is 0, so the state's rank says nothing of the derivative's."""
    kind, matrices = type(unit), [second_differences(n) / 100 for n in SHAPE]

    def readings(p, is_dense):
        times, start = p["times"], X.astype(kind).with_factor(0, p["factor"])
        diffusion, profile = [p["diffusion"] * a.astype(kind) for a in matrices], jnp.diag(p["profile"])
        if is_dense:

            def field(t, a):
                return diffusion[0] @ a + a @ diffusion[1] + profile @ (a * a.conj()) * (1 + t).astype(kind)

            states = dense_path(field, start.to_dense(), times)
        else:

            def field(t, x):
                return (x * x.conj()).mode_product(profile, 0) * (1 + t)

            path = jt.evolve(field, start, times, rtol=1e-6, max_rank=12, linear=jt.KroneckerSum(diffusion))
            states = jax.vmap(jt.TuckerTensor.to_dense)(path.tensors)[1:]
        return states

    p = {"factor": X.factors[0].astype(kind) * unit, "profile": np.zeros(SHAPE[0], kind), "diffusion": unit}
    p = jax.tree.map(jnp.asarray, p | {"times": np.array([0.1, 0.5, 1.0])})
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda a: jnp.asarray(rng.standard_normal(a.shape), a.dtype), p)
    found, exact = (
        jax.jvp(lambda p, flag=flag: readings(p, flag), (p,), (direction,))[1] for flag in (False, True)
    )
    assert error(found, exact) < 1e-5

    def misfit(p, is_dense):
        return jnp.sum(jnp.abs(readings(p, is_dense) - WEIGHTS[None].astype(kind)) ** 2)

    found, exact = (jax.grad(misfit)(p, flag) for flag in (False, True))
    assert all(error(found[name], exact[name]) < 1e-4 for name in p)


def coupled(rate):
    """V is driven by a product of U, with a coefficient that the field closes over."""
    return jt.evolve(lambda t, s: (-s[0], rate * s[0] * s[0]), (X, 0 * X), [0, 1], max_rank=2)[-1][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "transformed", [jax.jacfwd, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))]
)
def test_derivatives_of_coupled_fields_under_transformations(transformed):
    slope = transformed(lambda rate: coupled(rate).sum())(0.0)
    assert slope == pytest.approx((1 - np.exp(-2)) / 2 * np.sum(dense(X) ** 2), rel=1e-3)
