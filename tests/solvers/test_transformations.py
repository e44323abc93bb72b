"""`minimize` under jit, vmap and grad, with callbacks, and stopped and resumed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

SHAPE, RANK, STEPS = (9, 8), (3, 3), 150
RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.standard_normal((n, 8)))[0] for n in SHAPE)
PROBE, DIRECTION = RNG.standard_normal((2, *SHAPE))
MASK = RNG.random(SHAPE) < 0.85


def matrix(*singular_values):
    return LEFT * np.pad(singular_values, (0, 8 - len(singular_values))) @ RIGHT.T


def start(seed, rank=RANK):
    parts = ref.orthonormal_parts(np.random.default_rng(seed), SHAPE, rank)
    return jt.TuckerTensor(*ref.pad(*parts, RANK))


DATA = matrix(3, 2, 1.5, 0.05, 0.03)
OBS = jt.Observations.from_dense(DATA, MASK, weights=1.0)
X0 = jt.hosvd(DATA + 0.1 * PROBE, RANK)


def ridge(x, obs, weight):
    return jt.completion_loss(obs)(x) + weight * jt.inner(x, x) / 2


def fit(x0=X0, values=OBS.values, weight=0.1, solver=None, **options):
    options = {"max_steps": STEPS, "change_tol": 0.0} | options
    return jt.minimize(ridge, x0, solver or jt.RCG(), args=(OBS.with_values(values), weight), **options)


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def score(solution):
    return jnp.sum(PROBE * solution.tensor.to_dense()) + 3 * solution.value


def difference(function, h=1e-3):
    return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)


def test_jit_gives_the_plain_result():
    plain, compiled = fit(), jax.jit(fit)(X0, OBS.values, 0.1)
    assert plain.success and compiled.success
    ref.assert_close(compiled.tensor.to_dense(), plain.tensor.to_dense(), 1e-7)


def test_vmap_over_starts_values_and_weights_gives_the_separate_runs():
    def run(*case):
        return fit(*case, jt.TRAM(), gradient_tol=1e-6)

    cases = [
        (X0, OBS.values, 0.1),
        (start(1, (1, 1)), matrix(2, 1)[MASK], 0.0),
        (start(2), matrix(4)[MASK], 1e-3),
    ]
    together = jax.vmap(run)(*stack(cases))
    for lane, case in enumerate(cases):
        one, alone = jax.tree.map(lambda a, lane=lane: a[lane], together), run(*case)
        assert (one.steps, one.status) == (alone.steps, alone.status)
        np.testing.assert_array_equal(one.history.rank, alone.history.rank)
        ref.assert_close(one.history.value, alone.history.value, 1e-8)
        ref.assert_close(one.tensor.to_dense(), alone.tensor.to_dense(), 1e-7)
    assert len(set(together.steps.tolist())) > 1


def test_new_numbers_do_not_compile_again(compiled):
    def run(x0, obs, weight, tol, shrink, steps):
        options = {"gradient_tol": tol, "key": jax.random.key(steps), "max_steps": steps}
        return jt.minimize(ridge, x0, jt.GRAP(shrink=shrink), args=(obs, weight), **options)

    first, x0 = run(X0, OBS, 0.1, 1e-3, 0.5, 100), start(1)
    other = OBS.with_values(2 * OBS.values).with_weights(np.linspace(1, 2, OBS.count))
    assert compiled()
    assert float(run(x0, other, 0.3, 1e-5, 0.4, 77).value) > 2 * float(first.value)
    assert compiled() == []


def test_gradient_in_the_data_and_in_args():
    values, weight = jax.grad(lambda v, w: score(fit(X0, v, w)), (0, 1))(OBS.values, 0.1)
    along = difference(lambda h: score(fit(values=OBS.values + h * DIRECTION[MASK])))
    np.testing.assert_allclose(values @ DIRECTION[MASK], along, rtol=1e-4)
    np.testing.assert_allclose(weight, difference(lambda h: score(fit(weight=0.1 + h))), rtol=1e-4)


def test_gradient_in_a_closed_over_value_under_jit_and_vmap():
    def outer(weight):
        solution = jt.minimize(lambda x: ridge(x, OBS, weight), X0, jt.RCG(), max_steps=STEPS, change_tol=0.0)
        return score(solution)

    weights = [0.1, 0.4]
    expected = [difference(lambda h, w=w: score(fit(weight=w + h))) for w in weights]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(outer)))(jnp.array(weights)), expected, rtol=1e-4)


def distance(x, target):
    return jnp.sum((x.to_dense() - target) ** 2) / 2


def truncated_score(target, rank):
    u, s, vt = np.linalg.svd(target, full_matrices=False)
    return np.sum(PROBE * (u[:, :rank] * s[:rank] @ vt[:rank])) + 3 * np.sum(s[rank:] ** 2) / 2


@jax.jit
def derivatives(x0, target):
    def outer(t):
        solution = jt.minimize(distance, x0, jt.RGD(), args=(target + t * DIRECTION,), change_tol=0.0)
        return score(solution), solution.rank

    first, second, rank = jax.jvp(jax.grad(outer, has_aux=True), (0.0,), (1.0,), has_aux=True)
    return first, second, rank


@pytest.mark.parametrize("leading", [(2, 2, 2), (3, 1), (2, 2)], ids=["repeated", "below the bound", "both"])
def test_first_and_second_derivatives_where_the_svd_has_none(leading):
    target, rank = matrix(*leading, 0.3, 0.2), len(leading)
    near = jt.hosvd(target + 0.01 * PROBE, rank)
    first, second, found = derivatives(jt.TuckerTensor(*ref.pad(near.core, near.factors, RANK)), target)

    def slope(t):
        return difference(lambda h: truncated_score(target + (t + h) * DIRECTION, rank))

    assert found.tolist() == [rank, rank]
    np.testing.assert_allclose([first, second], [slope(0), difference(slope)], rtol=1e-5)


def test_gradient_of_a_penalized_completion_where_tram_ends_below_the_bound():
    shape, rng = (8, 7, 6), np.random.default_rng(1)
    truth = ref.dense(*ref.orthonormal_parts(rng, shape, (2, 2, 2)))
    obs = jt.Observations.from_dense(truth + 0.01 * rng.standard_normal(shape), rng.random(shape) < 0.8)
    x0, direction = jt.hosvd(truth, 2), rng.standard_normal(obs.count)

    def outer(t):
        f = jt.completion_loss(obs.with_values(obs.values + 0.1 * t * direction))
        f += jt.singular_value_penalty(0.02 + 0.1 * t)
        solution = jt.minimize(f, x0, jt.TRAM(significance=3.0), max_rank=3, change_tol=0.0)
        return jnp.sum((solution.tensor.to_dense() - truth) ** 2), solution.rank

    run = jax.jit(jax.value_and_grad(outer, has_aux=True))
    (_, rank), slope = run(0.0)
    assert rank.tolist() == [2, 2, 2]
    np.testing.assert_allclose(slope, difference(lambda h: run(h)[0][0], 3e-3), rtol=1e-3)


def test_callback_sees_each_step_and_can_stop():
    seen = []
    solution = fit(callback=lambda progress: seen.append(progress) or progress.steps == 4)
    assert (solution.status, solution.steps) == (jt.Status.STOPPED, 4)
    assert [(p.steps, p.value) for p in seen] == list(enumerate(solution.history.value.tolist()))[1:5]
    assert seen[-1].rank == RANK
    np.testing.assert_array_equal(seen[-1].tensor.core, solution.tensor.core)


def test_callback_is_not_called_for_finished_lanes():
    seen = []
    steps = jax.vmap(lambda tol: fit(gradient_tol=tol, callback=seen.append).steps)(jnp.array([1e-1, 1e-6]))
    assert 0 < steps[0] < steps[1]
    assert sorted(p.steps for p in seen) == sorted(s + 1 for n in steps.tolist() for s in range(n))


def test_progress_bar_counts_the_steps(capsys):
    solution = fit(progress=True)
    assert f"{solution.steps}/{STEPS}" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize(
    "solver", [jt.RCG(), jt.Optax(optax.adam(optax.linear_schedule(0.1, 0.01, 20)))], ids=["RCG", "Optax"]
)
def test_resuming_gives_the_result_and_history_of_one_run(solver):
    whole = fit(start(1), solver=solver, callback=lambda progress: progress.steps == 16)
    first = fit(start(1), solver=solver, callback=lambda progress: progress.steps == 7)
    rest = fit(first, solver=solver, max_steps=9)
    assert (first.steps, rest.steps, rest.status) == (7, 16, jt.Status.MAX_STEPS)
    ref.assert_close(rest.tensor.to_dense(), whole.tensor.to_dense())
    for resumed, expected in zip(jax.tree.leaves(rest.history), jax.tree.leaves(whole.history), strict=True):
        ref.assert_close(resumed[:STEPS], expected[:STEPS])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": jt.GRAP()}, "another solver"),
        ({"weight": 0.2}, "another objective"),
        ({"max_rank": 4}, "bound"),
    ],
)
def test_resuming_refuses_another_problem(change, message):
    with pytest.raises(ValueError, match=message):
        fit(fit(), **change)


def test_init_and_step_follow_minimize():
    solver, values = jt.RCG(), fit().history.value
    state = solver.init(ridge, X0, args=(OBS, 0.1))
    for steps in range(6):
        assert state.steps == steps
        np.testing.assert_allclose(state.value, values[steps], rtol=1e-10)
        state = solver.step(ridge, state, args=(OBS, 0.1))


def test_vmap_makes_no_batched_lapack_call(completion):
    """Several at once can deadlock XLA's threads."""
    starts = jax.tree.map(lambda a: np.stack([[a] * 2] * 7), completion.x0)
    f = jt.completion_loss(jt.Observations.from_dense(completion.truth)) + jt.singular_value_penalty(1.0)
    run = jax.vmap(jax.vmap(lambda x0: f(jt.minimize(f, x0, jt.Optax(optax.sgd(0.1))).tensor)))
    text = jax.jit(run).lower(starts).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text)
    assert operands and [shape for shape in operands if shape.count("x") > 1] == []
