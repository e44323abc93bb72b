"""What the author of a solver is given: the line search, the cone's gradient, the Hessian and the counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt

RNG = np.random.default_rng(0)
SHAPE, RANK = (7, 6, 5), (3, 2, 2)
TARGET, WEIGHTS = ref.dense(*ref.random_parts(RNG, SHAPE, RANK)), 0.5 + RNG.random(SHAPE)
START, LOW = (jt.random_tucker(jax.random.key(0), SHAPE, rank) for rank in (RANK, 1))


def loss(x, target=TARGET):
    return jnp.sum(WEIGHTS * (x.to_dense() - target) ** 2) / 2


class LimitedMemory(jt.LineSearchSolver):
    """The mean of the last few antigradients. Its integer field sizes an array."""

    length: int = 2

    def init(self, f, x0, **options):
        state = super().init(f, x0, **options)
        return state.replace(memory=jnp.zeros((self.length, state.space.size)))

    def step(self, f, state):
        past = jnp.vstack([state.downhill, state.memory[:-1]])
        v = past[0] + 0.1 * past[1:].mean(axis=0)
        new = self.search(f, state, jnp.where(v @ state.downhill > 0, v, state.downhill))
        return new.replace(memory=jax.vmap(lambda w: new.space.transport(w, state.space))(past))


class Steepest(jt.LineSearchSolver):
    def step(self, f, state):
        return self.search(f, state, state.downhill)


def test_a_user_can_write_grap_in_one_line():
    own, grap = (jt.minimize(loss, LOW, s, max_rank=RANK, max_steps=8) for s in (Steepest(), jt.GRAP()))
    for name in ("value", "stationarity", "step_size", "evaluations", "rank"):
        np.testing.assert_allclose(getattr(own.history, name), getattr(grap.history, name), rtol=1e-7)
    assert grap.history.evaluations.tolist()[:3] == [1, 3, 5]


def test_an_own_solver_gets_args_arrays_and_a_static_field():
    def shifted(params, shift):
        return loss(params["x"], TARGET + shift - params["bias"])

    sol = jt.minimize(shifted, {"x": START, "bias": 0.0}, LimitedMemory(3), args=(0.7,))
    assert sol.success and sol.state.memory.shape[0] == 3
    assert sol.params["bias"] == pytest.approx(0.7, abs=1e-6)


def test_an_own_loop_counts_the_steps_and_draws_new_keys():
    solver, draws = Steepest(), set()
    state = solver.init(loss, START, args=(TARGET,), key=jax.random.key(5))
    for steps in range(1, 4):
        before, state = state, solver.step(loss, state, args=(TARGET,))
        draws.add(float(jax.random.uniform(state.step_key)))
        assert state.steps == steps == len(draws) and state.value < before.value


def test_a_step_that_returns_no_state_is_told_what_to_return():
    class Careless(jt.Solver):
        def step(self, f, state):
            return state.tensor

    with pytest.raises(TypeError, match="must return a State"):
        jt.minimize(loss, START, Careless())


def test_the_search_backs_off_from_too_long_a_first_step_until_armijo_holds():
    solver = Steepest(sufficient_decrease=0.3)
    state = solver.init(loss, START)
    new = solver.search(loss, state, -jt.riemannian_gradient(loss, state.tensor), first_step=64.0)
    assert new.step_size in 64.0 / 2 ** np.arange(3, 12)
    assert state.value - loss(new.tensor) >= 0.3 * new.step_size * state.stationarity**2


@pytest.mark.parametrize("x", [LOW, START], ids=["below the bound", "at the bound"])
def test_the_cone_gradient_is_the_projection_of_the_dense_one(x):
    key, dense = jax.random.key(3), WEIGHTS * (np.asarray(x.to_dense()) - TARGET)
    expected = jt.project_cone(x, dense, RANK, key=key).to_dense()
    ref.assert_close(jt.cone_gradient(loss, x, RANK, key=key).to_dense(), np.asarray(expected), 1e-10)
    turned = jt.cone_gradient(loss, x, RANK, key=key, sweeps=4)
    assert np.vdot(turned.to_dense(), dense) == pytest.approx(float(turned.norm()) ** 2)
    assert turned.norm() >= (1 - 1e-10) * np.linalg.norm(expected)


def test_the_hessian_is_the_projected_change_of_the_riemannian_gradient():
    v, h = jt.project_tangent(START, RNG.normal(size=SHAPE)), 1e-5
    ahead, behind = (jt.riemannian_gradient(loss, jt.retract(v, t)).to_dense() for t in (h, -h))
    expected = np.asarray(jt.project_tangent(START, (ahead - behind) / (2 * h)).to_dense())
    ref.assert_close(jt.riemannian_hessian(loss, START)(v).to_dense(), expected, 1e-6)

    state = jt.RGD().init(loss, START)
    flat = state.space.flatten(jt.project_tangent(state.tensor, v.to_tucker()))
    assert flat @ jt.riemannian_hessian(loss, state)(flat) == pytest.approx(np.vdot(v.to_dense(), expected))


def test_a_step_from_a_mixin_is_compiled_and_each_move_has_its_own_size():
    class Shrinking:
        def step(self, f, state):
            size = 1e-5 / (1 + state.steps).astype(float)
            return self.move(f, state, state.space.retract(state.downhill, size).params)

    class Mixed(Shrinking, jt.Solver):
        pass

    sizes = jt.minimize(loss, START, Mixed(), max_steps=3).history.step_size
    np.testing.assert_allclose(sizes, [0, 1e-5, 1e-5 / 2, 1e-5 / 3], rtol=1e-2)
