"""Optax optimizers on the manifold."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

SHAPE, RANK, STEPS = (12, 10), (3, 3), 400
RNG = np.random.default_rng(0)
BASES = ref.orthonormal_parts(RNG, SHAPE, RANK)[1]
NOISE, MASK = RNG.standard_normal(SHAPE), RNG.random(SHAPE) < 0.85
ADAM = jt.Optax(optax.adam(optax.cosine_decay_schedule(0.05, STEPS)))


def matrix(*singular_values):
    return ref.dense(np.diag(singular_values), BASES)


TRUTH = matrix(3.0, 2.0, 1.0)
X0 = jt.hosvd(TRUTH + 0.2 * NOISE, RANK)


def solve(solver, truth=TRUTH, x0=X0, steps=STEPS):
    f = jt.completion_loss(jt.Observations.from_dense(truth, MASK))
    return jt.minimize(f, x0, solver, max_steps=steps)


def error(result, truth=TRUTH):
    return np.linalg.norm(result.tensor.to_dense() - truth) / np.linalg.norm(truth)


def distance(x, target):
    return jnp.sum((x.to_dense() - target) ** 2) / 2


def test_sgd_is_grap_with_a_constant_step(completion):
    f = jt.completion_loss(jt.Observations.from_dense(completion.truth, completion.mask))
    ours, grap = (
        jt.minimize(f, completion.x0, solver, max_steps=10)
        for solver in (jt.Optax(optax.sgd(0.7)), jt.GRAP(step_size=0.7))
    )
    ref.assert_close(ours.tensor.to_dense(), grap.tensor.to_dense())
    ref.assert_close(ours.history.value, grap.history.value)
    ref.assert_close(ours.history.step_size, grap.history.step_size)


@pytest.mark.parametrize("truth", [TRUTH, matrix(2.0, 2.0, 2.0)], ids=["distinct", "repeated"])
def test_adam_with_a_schedule_converges(truth):
    assert error(solve(ADAM, truth), truth) < 1e-6


def test_adam_rises_from_a_start_below_the_bound():
    low = jt.hosvd(TRUTH, 1)
    assert error(solve(ADAM, x0=jt.TuckerTensor(*ref.pad(low.core, low.factors, RANK)))) < 1e-6


def test_momentum_keeps_its_direction_while_singular_values_cross():
    """Within fixed subspaces the manifold is flat, so the iterates are those of plain momentum."""
    optimizer = optax.sgd(0.1, momentum=0.9)
    solver, dense = jt.Optax(optimizer), matrix(1.0, 2.0, 3.0)
    state, moments = solver.init(distance, jt.hosvd(dense, RANK), args=(TRUTH,)), optimizer.init(dense)
    for step in range(20):
        target = TRUTH + ref.dense(0.3 * np.random.default_rng(step).standard_normal(RANK), BASES)
        state = solver.step(distance, state, args=(target,))
        update, moments = optimizer.update(dense - target, moments)
        dense = dense + update
        ref.assert_close(state.tensor.to_dense(), dense)


def test_minibatches_converge():
    solution = solve(jt.Optax(optax.sgd(0.2), batch_size=40), steps=2000)
    assert error(solution) < 1e-4
    assert (np.diff(solution.history.value[:50]) > 0).sum() > 5


def test_minibatches_need_a_sum_over_data():
    with pytest.raises(TypeError, match="batch_size needs a sum over data"):
        jt.minimize(distance, X0, jt.Optax(optax.sgd(0.1), batch_size=4), args=(TRUTH,))


def test_weight_decay_shrinks_the_tensor():
    solver = jt.Optax(optax.adamw(0.1, weight_decay=0.5))
    state = solver.step(lambda x: 0 * x.core.sum(), solver.init(distance, X0, args=(TRUTH,)))
    ref.assert_close(state.tensor.to_dense(), 0.95 * X0.to_dense())


def test_clipping_is_in_the_units_of_the_tensor():
    solver = jt.Optax(optax.chain(optax.clip_by_global_norm(1e-4), optax.sgd(1.0)))
    state = solver.step(distance, solver.init(distance, X0, args=(TRUTH,)), args=(TRUTH,))
    np.testing.assert_allclose(np.linalg.norm(state.tensor.to_dense() - X0.to_dense()), 1e-4, rtol=1e-3)


def test_lbfgs_converges_in_few_steps():
    assert error(solve(jt.Optax(optax.lbfgs()), steps=60)) < 1e-7


def test_nan_ends_the_solve_at_the_last_finite_iterate():
    def walled(x):
        return jnp.where(jt.inner(x, x) < 100, distance(x, 10 * TRUTH), jnp.nan)

    solution = jt.minimize(walled, X0, jt.Optax(optax.sgd(0.05)))
    assert solution.status == jt.Status.NON_FINITE and solution.steps > 2
    np.testing.assert_allclose(solution.value, distance(solution.tensor, 10 * TRUTH))


def test_refuses_what_is_no_optimizer():
    with pytest.raises(TypeError, match="expected an Optax optimizer"):
        jt.Optax(optax.adam)


def test_a_list_in_a_schedule_that_changes_between_solves_takes_effect():
    boundaries = [1]
    rates = optax.join_schedules([optax.constant_schedule(0.5), optax.constant_schedule(0.0)], boundaries)
    solver = jt.Optax(optax.sgd(rates))
    for boundaries[0] in (1, 3):
        assert np.count_nonzero(solve(solver, steps=4).history.step_size) == boundaries[0]
