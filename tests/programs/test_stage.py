"""Stages compile once, and the control flow between them means the same under every transformation."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtucker.programs import stage as stages
from jaxtucker.programs.flow import choose, is_plain, loop, when
from jaxtucker.programs.stage import finish_compiling, shapes_of, stage


def test_a_stage_compiles_once_for_each_shape_and_static_value(compiled):
    power = stage(lambda a, *, exponent: a**exponent)
    for size, exponent, is_new in [(2, 2, True), (2, 2, False), (3, 2, True), (2, 3, True), (3, 2, False)]:
        compiled()
        assert power(np.full(size, 2.0), exponent=exponent).tolist() == [2**exponent] * size
        assert bool(compiled()) == is_new


def test_an_input_that_is_only_handed_on_is_not_copied():
    data = jnp.arange(3.0)
    same, doubled = stage(lambda a: (a, 2 * a))(data)
    assert same is data and doubled.tolist() == [0, 2, 4]


def test_after_a_rehearsal_the_real_call_compiles_nothing(compiled):
    cubed, data = stage(lambda a: a**3), jnp.arange(5.0)
    compiled()
    assert cubed(shapes_of(data)).shape == (5,)
    finish_compiling()
    assert len(compiled()) == 1
    assert cubed(data).tolist()[-1] == 64 and compiled() == []


def test_the_programs_that_were_used_longest_ago_are_let_go(monkeypatch):
    monkeypatch.setattr(stages, "_programs", type(stages._programs)())
    monkeypatch.setattr(stages, "_MOST_EQUATIONS", 3 * stages._LEAST_EQUATIONS)
    negative, programs = stage(lambda a: -a), []
    for size in (1, 2, 3, 1, 4):
        negative(np.ones(size))
        programs.append(weakref.ref(next(reversed(stages._programs.values()))))
    gc.collect()
    assert [program() is not None for program in programs] == [True, False, True, True, True]


@pytest.mark.parametrize("size", [10, stages._SMALL + 1, stages._MEDIUM + 1, stages._LARGE + 1])
def test_the_compiler_takes_the_settings_of_each_size(size, monkeypatch):
    """The other tests turn optimization off, and with it these settings."""
    data, options, asked = np.arange(size, dtype=np.int32) % 7, stages._options, []
    monkeypatch.setattr(stages, "_options", lambda *given: asked.append(options(*given)) or asked[-1])
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        assert stage(lambda a: (a * a).sum(), is_hot=True)(data) == (data * data).sum()
        assert any(asked) == (size <= stages._LARGE)
    finally:
        jax.config.update("jax_disable_most_optimizations", True)


def collatz_steps(n):
    def advance(carry):
        _, n, count = carry
        n = choose(n % 2 == 0, n // 2, when(n % 2 == 1, lambda n: 3 * n + 1, n))
        return n > 1, n, count + 1

    return loop(lambda carry: carry[0], advance, (n > 1, n, 0 * n))[2]


def test_control_flow_is_the_same_in_python_under_jit_and_under_vmap():
    starts, steps = jnp.array([1, 6, 7]), [0, 8, 16]
    assert [collatz_steps(n) for n in starts] == [jax.jit(collatz_steps)(n) for n in starts] == steps
    assert jax.vmap(collatz_steps)(starts).tolist() == steps
    assert jax.vmap(jax.vmap(collatz_steps))(jnp.stack([starts, starts])).tolist() == [steps, steps]


def test_under_vmap_a_branch_runs_only_if_a_member_needs_it():
    calls = []

    def noted(a):
        jax.debug.callback(lambda: calls.append(1))
        return a + 1

    run = jax.jit(jax.vmap(lambda a: when(a > 0, noted, a)))
    assert run(np.array([0, -1])).tolist() == [0, -1]
    jax.effects_barrier()
    assert calls == []
    assert run(np.array([0, 1])).tolist() == [0, 2]
    jax.effects_barrier()
    assert calls


def test_a_trace_is_noticed_even_without_traced_inputs():
    seen = []
    jax.jit(lambda: seen.append(is_plain()))()
    assert is_plain() and seen == [False]
