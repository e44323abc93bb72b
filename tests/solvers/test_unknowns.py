"""Unknowns beside the tensor, and complex ones, for every kind of solver."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

SHAPE, RANK = (9, 8), (2, 2)
RNG = np.random.default_rng(0)
PARTS = ref.orthonormal_parts(RNG, SHAPE, RANK, complex)
TRUTH, PATTERN, SHIFT = ref.dense(*PARTS), 30 * ref.normal(RNG, SHAPE, complex), 0.02 - 0.01j
START = {"x": jt.hosvd(TRUTH + 0.05 * ref.normal(RNG, SHAPE, complex), RANK), "rest": (0j, np.zeros(2))}


def loss(params, data):
    """The shift has 10⁵ times the curvature of the tensor."""
    shift, free = params["rest"]
    residual = params["x"].to_dense() + shift * PATTERN - data
    return jnp.sum(residual.real**2 + residual.imag**2) / 2 + jnp.sum((free - 3) ** 2)


def solve(solver, start=START, shift=SHIFT, **options):
    return jt.minimize(loss, start, solver, args=(TRUTH + shift * PATTERN,), **options)


@pytest.mark.parametrize("solver", [jt.RFGRAP(), jt.TrustRegion(), jt.TRAM()], ids=lambda s: type(s).__name__)
def test_all_unknowns_are_found_whatever_their_units(solver):
    sol = solve(solver)
    assert sol.success and sol.steps < 200 and sol.params["x"] is sol.tensor
    ref.assert_close(sol.tensor.to_dense(), TRUTH, 1e-10)
    np.testing.assert_allclose(np.hstack(sol.params["rest"]), [SHIFT, 3, 3], rtol=1e-9)


def test_optax_sees_the_structure_of_the_start():
    labels = {"x": jax.tree.map(lambda _: "x", START["x"]), "rest": ("shift", "free")}
    rates = {"x": optax.sgd(0.5), "shift": optax.sgd(4e-6), "free": optax.set_to_zero()}
    params = solve(jt.Optax(optax.partition(rates, labels)), max_steps=200).params
    np.testing.assert_allclose(np.hstack(params["rest"]), [SHIFT, 0, 0], atol=1e-8)


def test_a_solve_is_differentiated_in_all_its_unknowns_under_vmap():
    change = ref.normal(RNG, SHAPE, complex)

    def outcome(t):
        params = jt.minimize(loss, START, jt.RCG(), args=(TRUTH + t.astype(complex) * change,)).params
        return 100 * params["rest"][0].imag + params["x"].to_dense()[1, 2].real

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(np.array([0.0099, 0.01, 0.0101]))
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-4, rel=1e-4)


def test_a_saved_solve_keeps_them_and_goes_on(tmp_path):
    jt.save(tmp_path / "part.jt", part := solve(jt.RFGRAP(), max_steps=3))
    loaded = jt.load(tmp_path / "part.jt")
    jax.tree.map(np.testing.assert_array_equal, loaded.params, part.params)
    assert solve(jt.RFGRAP(), loaded, max_steps=4).value == solve(jt.RFGRAP(), max_steps=7).value

    pair = collections.namedtuple("Pair", "shift free")(0j, np.zeros(2))
    space = part.state.space.replace(tree=jax.tree.structure({"x": 0, "rest": pair}))
    with pytest.raises(TypeError, match="not in a Pair"):
        jt.save(tmp_path / "named.jt", part.replace(state=part.state.replace(space=space)))


@pytest.mark.parametrize(
    ("start", "error", "cause"),
    [
        ({"a": np.zeros(2)}, TypeError, "pytree with one"),
        ({"x": START["x"], "b": np.nan}, ValueError, r"\['b'\] holds NaN"),
        ({"x": START["x"], "name": "text"}, TypeError, r"\['name'\] must be numbers"),
    ],
)
def test_a_bad_start_is_refused_by_name(start, error, cause):
    with pytest.raises(error, match=cause):
        solve(jt.RCG(), start)


@pytest.mark.parametrize("solver", [jt.GRAP(), jt.RCG(), jt.TRAM()], ids=lambda s: type(s).__name__)
def test_a_complex_completion_is_recovered_from_a_real_start(solver, rng):
    truth = ref.dense(*ref.orthonormal_parts(rng, (12, 11, 10), (2, 2, 2), complex))
    obs = jt.Observations.from_dense(truth, rng.random(truth.shape) < 0.6)
    sol = jt.minimize(jt.completion_loss(obs), jt.hosvd(truth.real, 2), solver)
    assert sol.success
    ref.assert_close(sol.tensor.to_dense(), truth, 1e-10)
