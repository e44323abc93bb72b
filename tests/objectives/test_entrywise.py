"""Sorting a plain function's data once, and sampling its curvature, change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker._closure import traced
from jaxtucker.objectives import entrywise
from jaxtucker.objectives.base import as_objective
from jaxtucker.sampling import pattern, planning

SHAPE, RANK, COUNT = (45, 40, 50), (2, 2, 2), 9000
_rng = np.random.default_rng(0)
TRUTH = ref.dense(*ref.random_parts(_rng, SHAPE, RANK))
INDICES = np.column_stack(np.unravel_index(_rng.choice(TRUTH.size, COUNT, replace=False), SHAPE))
VALUES, WEIGHTS = TRUTH[tuple(INDICES.T)], _rng.uniform(1, 2, COUNT)
OBS, OTHER = (jt.Observations.from_coo(i, VALUES, SHAPE) for i in (INDICES, INDICES[::-1]))
X = jt.TuckerTensor(*ref.random_parts(_rng, SHAPE, RANK))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(entrywise, "_MANY", 100)
    monkeypatch.setattr(planning, "_MANY", 100)
    monkeypatch.setattr(pattern, "_SAMPLE", COUNT // 4)


def squares(residual):
    return jnp.sum(residual**2)


@jax.custom_jvp
def with_own_rule(entries):
    return squares(entries - VALUES)


with_own_rule.defjvp(lambda at, change: (with_own_rule(*at), 2 * (at[0] - VALUES) @ change[0]))

SYMMETRIC = {
    "observations": (lambda x: squares(OBS.entries(x) - OBS.values), ()),
    "observations in args": (lambda x, obs: squares(obs.entries(x) - obs.values), (OBS,)),
    "indices": (lambda x: jnp.log(jnp.cosh(x.entries(INDICES) - 2 * VALUES)) @ WEIGHTS + x.norm(), ()),
    "indices in args": (lambda x, i, v: squares(x.entries(i) - v), (INDICES, VALUES)),
    "a mean taken out": (lambda x: jnp.var(jnp.where(WEIGHTS > 1.5, OBS.entries(x) - VALUES, 0)), ()),
}
ORDERED = {
    "differences": lambda x: squares(jnp.diff(OBS.entries(x) - VALUES)),
    "a running sum": lambda x: squares(jnp.cumsum(OBS.entries(x)) - VALUES),
    "a ramp": lambda x: squares(jnp.arange(COUNT, dtype=float) * OBS.entries(x) - VALUES),
    "two orders": lambda x: squares(OBS.entries(x) - OTHER.entries(x) - VALUES),
    "features": lambda x: squares(OBS.entries(x) @ jnp.stack([VALUES, WEIGHTS], axis=1)),
    "the indices": lambda x: squares(OBS.entries(x) * OBS.indices[:, 0].astype(float) - VALUES),
    "constants of an inner jit": lambda x: jax.jit(lambda e: squares(e - VALUES))(OBS.entries(x)),
    "data in a derivative's rule": lambda x: with_own_rule(OBS.entries(x)),
    "a derived tensor": lambda x: squares(OBS.entries(x) * OBS.entries(2 * x) - VALUES),
}


@pytest.mark.parametrize("name", [*SYMMETRIC, *ORDERED])
def test_the_value_and_gradient_stay(name):
    function, args = SYMMETRIC.get(name) or (ORDERED[name], ())
    f = entrywise.in_kernel_order(traced(as_objective(function, args), X), X, None)
    assert isinstance(f, entrywise.Entrywise) or name in ORDERED
    found = jax.jit(jax.value_and_grad(lambda x, f: f(x)))(X, f)
    expected = jax.value_and_grad(function)(X, *args)
    ref.assert_close(found[0], np.asarray(function(X, *args)))
    jax.tree.map(lambda a, b: ref.assert_close(a, np.asarray(b)), found, expected)


@pytest.mark.parametrize("name", ["observations", "indices in args"])
def test_a_solve_recovers_the_tensor(name):
    function, args = SYMMETRIC[name]
    sol = jt.minimize(function, jt.spectral_start(OBS, RANK), jt.RCG(), args=args)
    assert sol.success
    ref.assert_close(sol.tensor.to_dense(), TRUTH, 1e-12)


@pytest.mark.parametrize("is_traced", [False, True])
def test_many_indices_with_repeats_are_read_and_differentiated(is_traced, rng):
    indices = rng.integers(SHAPE, size=(COUNT + 1, 3))

    def both(read):
        return jax.jvp(jax.grad(lambda x: jnp.sum(jnp.sin(read(x)))), (X,), (X,))

    found = jax.jit(lambda i: both(lambda x: x.entries(i if is_traced else indices)))(indices)
    expected = both(lambda x: x.to_dense()[tuple(indices.T)])
    jax.tree.map(lambda a, b: ref.assert_close(a, np.asarray(b), 1e-9), found, expected)


def test_indices_that_change_in_place_or_leave_the_range():
    indices = INDICES.copy()
    jax.jit(lambda x: x.entries(indices))(X)
    indices[0] = 0
    ref.assert_close(jax.jit(lambda x: x.entries(indices))(X), np.asarray(X.to_dense())[tuple(indices.T)])
    indices[3, 1], indices[5, 2] = -1, 2**32
    assert np.flatnonzero(np.isnan(jax.jit(jt.TuckerTensor.entries)(X, indices))).tolist() == [3, 5]
    with pytest.raises(ValueError, match="negative"):
        jax.jit(lambda x: x.entries(indices))(X)
