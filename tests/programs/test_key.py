"""Two functions have one key only if they lower to the same text, and mostly have one if they do."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtucker as jt
from jaxtucker.programs.key import key_of

AT, BINS = np.linspace(0.5, 3, 6), np.array([0, 1, 2, 3, 4, 9])
OBS = jt.Observations.from_dense(np.ones((6, 6)))


def with_slope(slope, second=0.0):
    """The identity, with rules of its own for the first and the second derivative."""
    factor = jax.custom_jvp(lambda a: slope + 0 * a)
    factor.defjvp(lambda at, change: (factor(*at), second * change[0]))
    same = jax.custom_jvp(lambda a: a)
    same.defjvp(lambda at, change: (same(*at), factor(*at) * change[0]))
    return same


def with_pullback(slope):
    same = jax.custom_vjp(lambda a: a)
    same.defvjp(lambda a: (a, None), lambda _, cotangent: (slope * cotangent,))
    return same


def matrix(a):
    return jt.TuckerTensor(np.ones((1, 1)), [a[:, None]] * 2)


# Each family makes a new function for each of its settings.
FAMILIES = {
    "a scatter's mode": (lambda mode: lambda a: jnp.zeros(6).at[BINS].add(a, mode=mode), ["drop", "clip"]),
    "a gather's mode": (lambda mode: lambda a: a.at[BINS].get(mode=mode), ["fill", "clip"]),
    "a fill value": (lambda v: lambda a: a.at[BINS].get(mode="fill", fill_value=v), [0.0, -0.0, 1.0]),
    "a side": (lambda side: lambda a: a * jnp.searchsorted(a, a, side=side).astype(float), ["left", "right"]),
    "a transform": (lambda f: lambda a: f(a.astype(complex)).real, [jnp.fft.fft, jnp.fft.ifft]),
    "a precision": (lambda p: lambda a: jnp.dot(a, a, precision=p), ["default", "highest"]),
    "a rounding": (lambda m: lambda a: jax.lax.round(a, m), list(jax.lax.RoundingMethod)),
    "a literal": (lambda c: lambda a: jax.nn.relu(a - c), [1.0, 1.0 + 1e-15]),
    "data in a jit": (lambda c: jax.jit(lambda a: a * np.full(6, c)), [1.0, 2.0]),
    "a loop's body": (lambda c: lambda a: jax.lax.scan(lambda s, b: (s * c, s * b), 1.0, a)[1], [1.0, 2.0]),
    "a rule": (with_slope, [1.0, 3.0]),
    "a second rule": (lambda second: with_slope(1.0, second), [0.0, 2.0]),
    "a rule in a loop": (lambda slope: lambda a: jax.lax.map(with_slope(slope), a), [1.0, 3.0]),
    "a pullback": (with_pullback, [1.0, 3.0]),
    "a norm": (lambda p: lambda a: matrix(a).norm() ** p, [2, 3]),
    "a gradient": (lambda p: jax.grad(lambda a: jnp.sum(OBS.entries(matrix(a)) ** p)), [2, 3]),
}


def key(function, derivatives=2):
    return key_of(jax.make_jaxpr(function)(AT).jaxpr, derivatives)


def text(function):
    """The lowered value and two derivatives, which is a slow key that is right by construction."""
    first = jax.grad(lambda a: jnp.sum(jnp.sin(function(a))))
    return (
        jax.jit(lambda a: (function(a), first(a), jax.grad(lambda b: first(b).sum())(a))).lower(AT).as_text()
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_keys_differ_where_the_lowered_text_does(name):
    make, settings = FAMILIES[name]
    for first, second in itertools.combinations(settings, 2):
        assert text(make(first)) != text(make(second))
        assert key(make(first)) != key(make(second))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_function_that_is_written_again_has_the_same_key(name):
    make, settings = FAMILIES[name]
    derivatives = 0 if name == "a gradient" else 2
    assert key(make(settings[0]), derivatives) == key(make(settings[0]), derivatives)


def test_rules_inside_a_jitted_function_are_not_taken_for_each_other():
    one, three = (jax.jit(with_slope(slope)) for slope in (1.0, 3.0))
    assert key(lambda a: one(a)) == key(lambda a: one(a)) != key(lambda a: three(a))


def test_a_host_function_equals_only_itself():
    def calling(host):
        return lambda a: jax.pure_callback(host, jax.ShapeDtypeStruct(a.shape, a.dtype), a)

    first, second = (lambda a: a for _ in range(2))
    assert key(calling(first)) == key(calling(first)) != key(calling(second))


def test_a_parameter_without_a_hash_is_a_miss():
    jaxpr = jax.make_jaxpr(jnp.negative)(AT).jaxpr
    odd = jaxpr.replace(eqns=[jaxpr.eqns[0].replace(params={"settings": {"side": "left"}})])
    assert key_of(odd, 0) != key_of(odd, 0)
