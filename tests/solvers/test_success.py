"""A success is what its status says, by a dense reference; nothing is stale; and the host is served."""

import functools
import gc
import signal
import threading
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import jaxtucker as jt
from jaxtucker import Status

SHAPE, RANK = (9, 8), (2, 2)
RNG = np.random.default_rng(0)
TRUTH = ref.dense(*ref.orthonormal_parts(RNG, SHAPE, RANK))
NOISY, X0 = (
    TRUTH + 0.02 * RNG.standard_normal(SHAPE),
    jt.TuckerTensor(*ref.orthonormal_parts(RNG, SHAPE, RANK)),
)
LOSS = jt.completion_loss(jt.Observations.from_dense(NOISY, weights=1.0))


def family(x, target, weights, pull, offset):
    """Weighted squares with a linear term. With weights 0 it has no minimum."""
    dense = x.to_dense()
    return jnp.sum(weights * (dense - target) ** 2 / 2 - pull * dense) + offset


def lopsided(v, share):
    return v.replace(factors=tuple(share * w for w in v.factors))


SOLVERS = {
    "rfGRAP": lambda knob, _: jt.RFGRAP(),
    "RCG, preconditioned": lambda knob, dtype: jt.RCG(
        preconditioner=jax.tree_util.Partial(lopsided, share=dtype(knob))
    ),
    "constant step": lambda knob, _: jt.GRAP(step_size=knob),
    "TRAM": lambda knob, _: jt.TRAM(),
    "TrustRegion": lambda knob, _: jt.TrustRegion(),
}


@functools.cache
def solver_for(name, knob, dtype):
    return SOLVERS[name](knob, dtype)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, np.float64) for name in SOLVERS),
        ("RCG, preconditioned", np.float32),
        ("constant step", np.float32),
    ],
)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 99),
    size=st.sampled_from([1.0, 1e-6, 1e6, 1e-25]),
    start=st.sampled_from([1.0, 1e-20, 1e3]),
    knob=st.sampled_from([0.5, 1e-13, 1e-30]),
    kind=st.sampled_from(["exact", "noisy", "offset", "unbounded"]),
    change_tol=st.sampled_from([1e-14, 1e-6]),
)
def test_every_success_is_stationary(name, dtype, seed, size, start, knob, kind, change_tol):
    rng = np.random.default_rng(seed)
    target = size * (TRUTH if kind == "exact" else NOISY)
    weights, pull = rng.uniform(0.5, 1, SHAPE) * (kind != "unbounded"), target * (kind == "unbounded")
    args = tuple(map(dtype, (target, weights, pull, 1e3 * size**2 * (kind == "offset"))))
    x0 = (jt.TuckerTensor(*ref.orthonormal_parts(rng, SHAPE, RANK)) * (size * start)).astype(dtype)
    sol = jt.minimize(
        family, x0, solver_for(name, knob, dtype), args=args, change_tol=change_tol, max_steps=150
    )
    if sol.success and kind == "unbounded":
        pytest.fail(f"{sol} has no minimum")
    if sol.success:
        x, eps = (
            ref.dense(*jax.tree.map(np.float64, (sol.tensor.core, sol.tensor.factors))),
            float(np.finfo(dtype).eps),
        )
        value = np.sum(weights * (x - target) ** 2) / 2 + float(args[3])
        gradient = weights * (x - target)
        left = norm(ref.project_tangent(x, gradient)) ** 2 / 2 if x.any() else norm(gradient) ** 2
        assert left <= 200 * max(change_tol, 100 * eps) * value + (1e4 * eps * norm(x)) ** 2
        assert float(sol.value) == pytest.approx(
            value, rel=1e3 * eps, abs=(1e3 * eps * size) ** 2 + eps * size * value**0.5
        )


def test_a_start_far_smaller_than_the_solution_still_gets_there():
    sol = jt.minimize(
        family,
        X0 * 1e-20,
        jt.RFGRAP(),
        args=(TRUTH, np.ones(SHAPE), 0 * TRUTH, np.float64(0)),
        change_tol=1e-14,
    )
    assert sol.success
    ref.assert_close(sol.tensor.to_dense(), TRUTH, 1e-6)


@pytest.mark.parametrize("size", [1e-17, 1e-25])
def test_squares_that_underflow_are_no_small_error(size):
    sol = jt.minimize(jt.completion_loss(jt.Observations.from_dense(np.float32(size * NOISY))), X0 * size)
    assert sol.status != Status.SMALL_ERROR and (size > 1e-20 or not sol.success)


def test_the_verdict_holds_under_jit():
    status = jax.jit(lambda step: jt.minimize(LOSS, X0, jt.RGD(step_size=step), max_steps=99).status)
    assert (status(1e-14), status(1.0)) == (Status.MAX_STEPS, Status.SMALL_CHANGE)


def test_minibatches_with_weights_are_unbiased_and_no_lucky_one_ends_the_solve():
    weights = 1.0 * (RNG.random(SHAPE) < 0.3)
    f = jt.completion_loss(jt.Observations.from_dense(NOISY, weights=weights))
    sol = jt.minimize(f, X0, jt.Optax(optax.sgd(0.02), batch_size=4), metric=f, max_steps=3000)
    estimates, values = np.asarray(sol.history.value), np.asarray(sol.history.metric)
    assert (estimates == 0).any() and (sol.status, sol.steps) == (Status.MAX_STEPS, 3000)
    assert np.mean(estimates / values) == pytest.approx(1, rel=0.15)
    ref.assert_close(sol.value, np.sum(weights * (sol.tensor.to_dense() - NOISY) ** 2) / 2)
    ref.assert_close(sol.state.descent.core, -jax.grad(f)(sol.tensor).core)


@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.polyak_sgd(1.0, f_min=0.0), 3), optax.sgd(optax.linear_schedule(0.0, 0.5, 40))],
    ids=["MultiSteps with the value", "warm-up"],
)
def test_steps_that_optax_skips_or_shortens_are_no_convergence(optimizer):
    sol = jt.minimize(LOSS, X0, jt.Optax(optimizer), change_tol=1e-3)
    assert float(sol.value) < 1.5 * norm(ref.hosvd(NOISY, RANK) - NOISY) ** 2 / 2
    ref.assert_close(
        sol.state.stationarity,
        norm(ref.project_tangent(x := np.asarray(sol.tensor.to_dense()), x - NOISY)),
        1e-6,
    )


TARGET = TRUTH.copy()


class Ridge:
    weight = 0.0

    def __call__(self, x):
        return jnp.sum((x.to_dense() - TARGET) ** 2) + self.weight * jt.inner(x, x)


def test_a_changed_objective_is_seen_and_an_unchanged_one_is_not_compiled_again(compiled, monkeypatch):
    f = Ridge()

    def solved():
        sol = jt.minimize(f + 0.0 * LOSS, X0, jt.RGD(), gradient_tol=1e-6)
        return ref.dense(sol.tensor.core, sol.tensor.factors)

    ref.assert_close(solved(), TRUTH, 1e-5)
    assert compiled()
    assert solved().any() and compiled() == []
    f.weight = 1.0
    ref.assert_close(solved(), TRUTH / 2, 1e-5)
    first = jt.RGD().init(f, X0).value
    monkeypatch.setitem(globals(), "TARGET", 3 * TRUTH)
    ref.assert_close(solved(), 1.5 * TRUTH, 1e-5)
    TARGET[:] = 0
    ref.assert_close(jt.RGD().init(f, X0).value, 2 * norm(X0.core) ** 2)
    assert first != 2 * norm(X0.core) ** 2


def test_nothing_shares_memory_with_the_caller():
    memory = np.ones(72)
    square = memory[(skip := -memory.ctypes.data % 64 // 8) : skip + 64].reshape(8, 8)
    built = (
        jt.TuckerTensor(square, [square] * 2),
        jt.KroneckerSum([square] * 2),
        jt.smoothness_penalty(square[0, 0, ...], 0),
    )
    jax.block_until_ready(built)
    memory[:] = 7
    assert all((np.asarray(leaf) == 1).all() for leaf in jax.tree.leaves(built))


def test_resuming_and_watching_compile_nothing_new(compiled):
    sol = jt.minimize(LOSS, jt.minimize(LOSS, X0, jt.RGD(), max_steps=1), jt.RGD(), max_steps=1)
    compiled()
    for steps in (1, 2):
        sol = jt.minimize(LOSS, sol, jt.RGD(), max_steps=steps, callback=lambda _: False, max_seconds=99.0)
    assert (int(sol.steps), compiled()) == (5, [])


def test_each_solve_under_jit_has_its_own_clock(monkeypatch):
    ticks = iter(range(0, 10**13, 10**9))
    monkeypatch.setattr(time, "monotonic_ns", lambda: next(ticks))
    steps = jax.jit(lambda x: jt.minimize(LOSS, x, jt.RGD(step_size=0.01), max_seconds=4.5).steps)
    # The second waits for the first, which takes ten ticks.
    assert jax.jit(lambda x: (n := steps(x), steps(x * (n / n).astype(float))))(X0) == (5, 5)


@pytest.mark.parametrize(
    "under", [lambda run: run(1.0), lambda run: jax.vmap(run)(jnp.ones(1))], ids=["plain", "vmap"]
)
def test_a_callback_s_exception_arrives_as_it_is_and_the_callback_is_released(under, caplog):
    # JAX logs the exception, and pytest would keep the record.
    caplog.set_level("CRITICAL", "jax._src.callback")

    class Callback:
        def __call__(self, progress):
            raise KeyError(progress.steps)

    held = [Callback()]
    reference = weakref.ref(held[0])
    with pytest.raises(KeyError, match="1"):
        under(lambda w: jt.minimize(LOSS, X0 * w, jt.RGD(), callback=held.pop()).value)
    gc.collect()
    assert reference() is None


def test_an_interrupt_ends_an_endless_solve():
    solver = jt.RGD(step_size=1e-9)
    jt.minimize(LOSS, X0, solver, max_steps=1, change_tol=0.0)
    # A process that was started in the background inherits a handler that ignores the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (timer := threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])).start()
    with pytest.raises(KeyboardInterrupt):
        jt.minimize(LOSS, X0, solver, max_steps=10**9, change_tol=0.0)
    timer.join()


def test_a_huge_start_that_survives_between_the_entries_is_no_success(rng):
    unit, statuses = np.float32(rng.standard_normal((300, 3)) @ rng.standard_normal((3, 7))), set()
    seen = jt.Observations.from_dense(unit, rng.random(unit.shape) < 0.8)
    for seed, size in enumerate([1e-5, 1e-6, 1e-6, 1e-7, 1e-8]):
        obs = seen.with_values(size * seen.values)
        x0 = jt.random_tucker(jax.random.key(seed), unit.shape, 3, "float32")
        sol = jt.minimize(
            lambda x, obs: obs.total((obs.entries(x) - obs.values) ** 2), x0, jt.RCG(), args=(obs,)
        )
        assert not sol.success or obs.relative_error(sol.tensor) < 0.01
        statuses.add(sol.status)
    assert Status.UNDETERMINED in statuses
