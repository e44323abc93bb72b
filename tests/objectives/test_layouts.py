"""The fast kernels for many indices in a plain function change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.sampling import planning

SHAPE, RANK, COUNT = (45, 40, 50), (2, 2, 2), 9000
_rng = np.random.default_rng(0)
TRUTH = ref.dense(*ref.random_parts(_rng, SHAPE, RANK))
INDICES = np.column_stack(np.unravel_index(_rng.choice(TRUTH.size, COUNT, replace=False), SHAPE))
VALUES, WEIGHTS = TRUTH[tuple(INDICES.T)], _rng.uniform(1, 2, COUNT)
OBS, OTHER = (jt.Observations.from_coo(i, VALUES, SHAPE) for i in (INDICES, INDICES[::-1]))
X = jt.TuckerTensor(*ref.random_parts(_rng, SHAPE, RANK))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(planning, "_MANY", 100)


def squares(residual):
    return jnp.sum(residual**2)


def in_a_solve(function, *args):
    """The function as `minimize` traces it."""
    return Problem.of(function, args, planning.Layouts()).oracle(stay, X)


FUNCTIONS = {
    "observations": (lambda x: squares(OBS.entries(x) - OBS.values), ()),
    "indices": (lambda x: jnp.log(jnp.cosh(x.entries(INDICES) - 2 * VALUES)) @ WEIGHTS + x.norm(), ()),
    "indices in args": (lambda x, i, v: squares(x.entries(i) - v), (INDICES, VALUES)),
    "a running sum": (lambda x: squares(jnp.cumsum(x.entries(INDICES)) - VALUES), ()),
    "two orders": (lambda x: squares(x.entries(INDICES[::-1]) - OTHER.entries(x) * WEIGHTS), ()),
    "an inner jit": (jax.jit(lambda x: squares(x.entries(INDICES) - VALUES)), ()),
    "a derived tensor": (lambda x: squares(OBS.entries(x) * (2 * x).entries(INDICES) - VALUES), ()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_value_and_gradient_stay(name):
    function, args = FUNCTIONS[name]
    found = jax.jit(jax.value_and_grad(lambda x, f: f(x)))(X, in_a_solve(function, *args))
    expected = jax.jit(jax.value_and_grad(function))(X, *args)
    jax.tree.map(lambda a, b: ref.assert_close(a, np.asarray(b)), found, expected)


@pytest.mark.parametrize("name", ["observations", "indices in args"])
def test_a_solve_recovers_the_tensor(name):
    function, args = FUNCTIONS[name]
    sol = jt.minimize(function, jt.spectral_start(OBS, RANK), jt.RCG(), args=args)
    assert sol.success
    ref.assert_close(sol.tensor.to_dense(), TRUTH, 1e-12)


@pytest.mark.parametrize("is_traced", [False, True])
def test_many_indices_with_repeats_are_read_and_differentiated(is_traced, rng):
    indices = rng.integers(SHAPE, size=(COUNT + 1, 3))

    def both(f):
        return jax.jvp(jax.grad(f), (X,), (X,))

    f = in_a_solve(lambda x, i: jnp.sum(jnp.sin(x.entries(i if is_traced else indices))), indices)
    found = jax.jit(both)(f)
    expected = both(lambda x: jnp.sum(jnp.sin(x.to_dense()[tuple(indices.T)])))
    jax.tree.map(lambda a, b: ref.assert_close(a, np.asarray(b), 1e-9), found, expected)


def test_indices_that_change_in_place_or_leave_the_range():
    indices = INDICES.copy()

    def f(x):
        return x.entries(indices) @ WEIGHTS

    in_a_solve(f)
    indices[0] = 0
    ref.assert_close(in_a_solve(f).value(X), np.asarray(X.to_dense())[tuple(indices.T)] @ WEIGHTS)
    indices[3, 1], indices[5, 2] = -1, 2**32
    assert in_a_solve(lambda x, i: jnp.isnan(x.entries(i)).sum(dtype=float), indices).value(X) == 2
    with pytest.raises(ValueError, match="negative"):
        in_a_solve(f)


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("count", [2000, 4000])
def test_few_indices_are_read_from_the_formed_tensor_only_if_they_fill_it(count, is_traced, rng, monkeypatch):
    monkeypatch.setattr(planning, "_MANY", 2**15)
    indices = rng.integers(SHAPE, size=(count, 3))
    f = in_a_solve(lambda x, i: jnp.sum(jnp.sin(x.entries(i if is_traced else indices))), indices)
    expected = jax.value_and_grad(lambda x: jnp.sum(jnp.sin(x.to_dense()[tuple(indices.T)])))(X)
    jax.tree.map(lambda a, b: ref.assert_close(a, np.asarray(b)), jax.value_and_grad(f)(X), expected)
    assert (f"[{TRUTH.size}]" in str(jax.make_jaxpr(f)(X))) == (count == 4000)
    indices[3, 1], indices[5, 2] = -1, SHAPE[2]
    assert in_a_solve(lambda x, i: jnp.isnan(x.entries(i)).sum(dtype=float), indices).value(X) == 2
