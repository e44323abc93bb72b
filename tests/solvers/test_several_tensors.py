"""Several tensors among the unknowns, of different orders, beside an array."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

SHAPE, RANKS, BOUNDS = (9, 8, 7), {"base": (2, 2, 2), "effect": (1, 1)}, {"base": 3, "effect": 2}
RNG = np.random.default_rng(0)
TRUTH = {name: ref.dense(*ref.orthonormal_parts(RNG, SHAPE[: len(r)], r)) for name, r in RANKS.items()}
CELLS, DOSE, HEAT = RNG.integers(SHAPE, size=(600, 3)), 5 * RNG.normal(size=600), RNG.normal(size=600)
READINGS = TRUTH["base"][tuple(CELLS.T)] + DOSE * TRUTH["effect"][tuple(CELLS.T[:2])] + 0.3 * HEAT
NEAR = {name: jt.hosvd(a + 0.01 * RNG.normal(size=a.shape), RANKS[name]) for name, a in TRUTH.items()}
NEAR["bias"] = 0.0
FAR = {name: jt.random_tucker(jax.random.key(0), a.shape, 1) for name, a in TRUTH.items()} | {"bias": 0.0}


def loss(params, readings=READINGS):
    fit = (
        params["base"].entries(CELLS) + DOSE * params["effect"].entries(CELLS[:, :2]) + params["bias"] * HEAT
    )
    return jnp.sum((fit - readings) ** 2) / 2


def assert_found(params, tolerance=1e-8):
    for name, truth in TRUTH.items():
        ref.assert_close(params[name].to_dense(), truth, tolerance)
    assert float(params["bias"]) == pytest.approx(0.3, abs=tolerance)


@pytest.fixture(scope="module")
def found():
    seen, options = [], {"metric": lambda params: params["bias"], "max_rank": BOUNDS}
    return jt.minimize(loss, FAR, jt.TRAM(), callback=seen.append, **options), seen


def test_tram_finds_the_rank_of_each(found):
    sol, seen = found
    assert sol.success and {name: tuple(sol.ranks[name]) for name in RANKS} == RANKS
    assert sol.ranks["bias"] is None and sol.params["effect"].rank == (2, 2)
    assert_found(sol.params)
    assert_found(seen[-1].params)
    assert seen[-1].ranks["effect"] == (1, 1) and tuple(sol.history.rank["base"][-1]) == RANKS["base"]
    assert sol.history.metric[0] == 0 and sol.history.metric[-1] == sol.params["bias"]


@pytest.mark.parametrize("seed", range(4))
def test_a_small_tensor_grows_beside_one_with_more_parameters_than_it_has_entries(seed):
    """The doses are all positive, so the base can take up much of what the effect lacks."""
    rng, dose = np.random.default_rng(seed), np.abs(DOSE) / 5
    base, effect = (ref.dense(*ref.orthonormal_parts(rng, SHAPE[:d], (2,) * d)) for d in (3, 2))
    readings = base[tuple(CELLS.T)] + dose * effect[tuple(CELLS.T[:2])]

    def misfit(p):
        return jnp.sum((p["base"].entries(CELLS) + dose * p["effect"].entries(CELLS[:, :2]) - readings) ** 2)

    sol = jt.minimize(misfit, {name: FAR[name] for name in RANKS}, jt.TRAM(), max_rank=4)
    assert sol.success and sol.ranks["base"].tolist() == [2, 2, 2] and sol.ranks["effect"].tolist() == [2, 2]
    ref.assert_close(sol.params["effect"].to_dense(), effect, 1e-8)


@pytest.mark.parametrize("name", ["tensor", "rank"])
def test_what_needs_one_tensor_points_to_the_names_for_several(name, found):
    for result in (found[0], found[1][-1]):
        with pytest.raises((AttributeError, ValueError, TypeError), match=r"params.*ranks"):
            getattr(result, name)


SOLVERS = [jt.GRAP(), jt.RFGRAP(), jt.RCG(), jt.TrustRegion(), jt.TRAM.practical(), jt.Optax()]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
def test_every_solver_finds_them(solver):
    assert_found(jt.minimize(loss, NEAR, solver, max_steps=1500).params, 1e-6)


def test_an_optax_optimizer_sees_all_of_them():
    solver = jt.Optax(optax.adam(optax.cosine_decay_schedule(0.02, 400)))
    assert_found(jt.minimize(loss, NEAR, solver, max_steps=400).params, 1e-4)


def test_a_solve_is_differentiated_in_both_under_vmap():
    change = RNG.normal(size=len(READINGS))

    def outcome(t):
        params = jt.minimize(loss, NEAR, jt.RCG(), args=(READINGS + t * change,)).params
        return params["base"].to_dense()[1, 2, 3] + 10 * params["effect"].to_dense()[1, 2]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(np.array([0.009, 0.01, 0.011]))
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-3, rel=1e-3)


@pytest.mark.slow
def test_tram_finds_both_ranks_under_jit_and_vmap():
    def solve(scale):
        return jt.minimize(loss, FAR, jt.TRAM(), max_rank=BOUNDS, args=(scale * READINGS,))

    sol = jax.jit(jax.vmap(solve))(np.array([1.0, 100.0]))
    assert sol.success.all() and all(sol.ranks[name].tolist() == [list(r)] * 2 for name, r in RANKS.items())


def test_a_saved_solve_goes_on_as_if_it_had_not_stopped(found, tmp_path):
    options = {"metric": lambda params: params["bias"], "max_rank": BOUNDS}
    jt.save(tmp_path / "part.jt", part := jt.minimize(loss, FAR, jt.TRAM(), max_steps=6, **options))
    loaded = jt.load(tmp_path / "part.jt")
    jax.tree.map(np.testing.assert_array_equal, (loaded.params, loaded.history), (part.params, part.history))
    rest = jt.minimize(loss, loaded, jt.TRAM(), **options)
    assert rest.success and (rest.history.rank["base"][:12] == found[0].history.rank["base"][:12]).all()
    assert_found(rest.params)


def test_the_plots_show_each_tensor(found):
    for plot in (jt.plot.ranks, jt.plot.singular_values):
        labels = " ".join(axes.get_title() for axes in plot(found[0]).axes)
        assert "base" in labels and "effect" in labels


def test_the_gradient_is_checked_in_all_of_them():
    def wrong(params):
        return loss(params | {"effect": 0.5 * (params["effect"] + jax.lax.stop_gradient(params["effect"]))})

    assert jt.check_gradient(loss, NEAR) > 1.9 and jt.check_gradient(wrong, NEAR) < 1.1


@pytest.mark.parametrize(
    ("bound", "cause"),
    [
        ({"base": 3}, "effect"),
        ({"base": 3, "effect": 2, "typo": 1}, "typo"),
        ({"base": 1, "effect": 1}, "base"),
    ],
)
def test_a_bad_bound_is_refused_by_name(bound, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jt.minimize(loss, NEAR, max_rank=bound)


def test_the_library_s_objectives_say_how_to_pick_a_tensor():
    with pytest.raises((ValueError, TypeError), match="pick it with a function"):
        jt.minimize(jt.completion_loss(jt.Observations.from_dense(TRUTH["base"])), NEAR)
