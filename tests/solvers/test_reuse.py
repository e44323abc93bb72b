"""A solve is of the function that was given, however that is written, and compiles only what is new."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker.objectives import problem
from jaxtucker.programs.key import equations

SHAPE, BOUND = (14, 13, 12), 4
RNG = np.random.default_rng(0)
TRUTH = 8 * ref.dense(*ref.orthonormal_parts(RNG, SHAPE, (2, 3, 2)))
CELLS = np.argwhere(RNG.random(SHAPE) < 0.3)
START = jt.random_tucker(jax.random.key(0), SHAPE, 1)
ORACLES = {"descent", "value", "newton_step", "tangent_image", "many_fibres", "_fit", "_spectral"}


def sensor(response=jnp.tanh, cells=CELLS):
    readings = np.asarray(response(TRUTH[tuple(cells.T)]))
    return lambda x: jnp.sum((response(x.entries(cells)) - readings) ** 2)


def solved(f, bound=BOUND):
    sol = jt.minimize(f, START, jt.TRAM(), max_rank=bound)
    assert sol.success and sol.rank.tolist() == [2, 3, 2]
    ref.assert_close(sol.tensor.to_dense(), TRUTH, 1e-9)
    return sol


@pytest.mark.parametrize("spelled", [lambda f: lambda x: f(1.0 * x), jax.jit], ids=["scaled", "jitted"])
def test_the_spelling_changes_neither_the_point_nor_the_steps(spelled):
    plain, other = solved(sensor()), solved(spelled(sensor()))
    assert abs(plain.steps - other.steps) <= 2
    ref.assert_close(other.history.value[:6], np.asarray(plain.history.value[:6]), 1e-6)


def test_an_edit_or_more_data_compile_only_the_oracles_and_a_fresh_lambda_nothing(compiled):
    solved(sensor())
    for f, expected in [(sensor(), set()), (sensor(jnp.arctan), ORACLES), (sensor(cells=CELLS[9:]), ORACLES)]:
        compiled()
        jt.minimize(f, START, jt.TRAM(), max_rank=BOUND)
        assert {name.removeprefix("jit(").removesuffix(")") for name in compiled()} == expected


def test_the_loop_of_tram_stays_small():
    """Under a transformation, the time to compile grows with this count."""
    f = sensor()
    jaxpr = jax.make_jaxpr(lambda x: jt.minimize(f, x, jt.TRAM(), max_rank=BOUND).tensor)(START)
    assert sum(1 for _ in equations(jaxpr)) < 11_500


def test_a_costly_objective_is_given_only_the_columns_in_use(monkeypatch):
    widths, f = set(), sensor()
    whole = solved(f, 12)
    monkeypatch.setattr(problem, "_MANY", len(CELLS))
    narrow = solved(lambda x: widths.add(x.rank) or f(x), 12)
    assert {(8, 8, 8), (16, 16, 16)} <= widths and (24, 24, 12) not in widths
    ref.assert_close(narrow.history.value[:6], np.asarray(whole.history.value[:6]), 1e-6)


def test_the_columns_that_are_given_follow_the_rank_up(monkeypatch):
    monkeypatch.setattr(problem, "_MANY", 1)
    target = RNG.normal(size=(30, 10)) @ RNG.normal(size=(10, 25))
    start = jt.random_tucker(jax.random.key(0), target.shape, 1)
    f = jt.completion_loss(jt.Observations.from_dense(target))
    sol = jt.minimize(f, start, jt.TRAM(significance=0), max_rank=12)
    assert sol.success and sol.rank.tolist() == [10, 10]
    ref.assert_close(sol.tensor.to_dense(), target, 1e-9)


def test_rcg_asks_a_costly_objective_for_fewer_curvatures(monkeypatch, completion):
    exact = completion.solve(jt.RCG())
    monkeypatch.setattr(problem, "_MANY", 1)
    quick = completion.solve(jt.RCG())
    assert exact.success and quick.success and 2 * quick.steps < 3 * exact.steps
    assert quick.state.evaluations < 2 * quick.steps and exact.state.evaluations > 2 * exact.steps


MATRIX = RNG.normal(size=(6, 2)) @ RNG.normal(size=(2, 5))
GUESS = jt.random_tucker(jax.random.key(1), MATRIX.shape, 2)


def distance(x, target=MATRIX):
    return jnp.sum((x.to_dense() - target) ** 2)


@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_the_mode_of_a_gather_is_part_of_the_objective(mode):
    rows = np.array([0, 1, 2, 3, 4, 11])
    sol = jt.minimize(lambda x: distance(x, jnp.asarray(MATRIX).at[rows].get(mode=mode, fill_value=0)), GUESS)
    assert np.abs(sol.tensor.to_dense()[5] - MATRIX[5] * (mode == "clip")).max() < 1e-7


def test_a_jitted_method_with_a_static_argument_behaves_as_in_jax():
    class Model:
        @functools.partial(jax.jit, static_argnums=(0, 2))
        def loss(self, x, scale):
            return distance(x, MATRIX * (scale if scale > 1 else -1))

    for scale, multiple in [(3.0, 3), (0.5, -1)]:
        sol = jt.minimize(Model().loss, GUESS, jt.RCG(), args=(scale,))
        ref.assert_close(sol.tensor.to_dense(), multiple * MATRIX, 1e-7)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_no_program_keeps_the_data_of_its_first_call(array):
    def solve():
        target = array(2 * MATRIX)
        jt.minimize(lambda x: jnp.log1p(distance(x, target)) ** 1.5, GUESS, max_steps=1)
        return weakref.ref(target)

    kept = solve()
    gc.collect()
    assert kept() is None


def test_a_schedule_of_one_s_own_is_read_again_at_each_step():
    rate = [0.0]
    solver = jt.Optax(optax.sgd(lambda _: rate[0]))
    state = solver.step(distance, solver.init(distance, GUESS))
    assert state.value == pytest.approx(float(distance(GUESS)))
    rate[0] = 0.1
    assert solver.step(distance, state).value < 0.9 * state.value


def test_a_loop_of_steps_on_new_batches_compiles_nothing(compiled):
    solver = jt.Optax(optax.adam(0.1))
    state = solver.init(distance, GUESS, args=(MATRIX,))
    for scale in range(1, 5):
        compiled()
        state = solver.step(distance, state, args=(scale * MATRIX,))
    assert compiled() == [] and state.value == pytest.approx(float(distance(state.tensor, 4 * MATRIX)))


@pytest.mark.parametrize(
    "doubled",
    [lambda z: dataclasses.replace(z, core=2 * z.core), lambda z: jax.tree.map(lambda a: 2**0.25 * a, z)],
    ids=["replace", "tree.map"],
)
def test_a_sum_of_tensors_whose_leaves_are_edited_is_read_as_edited(doubled):
    def f(x):
        return jnp.sum((doubled(x + START).entries(CELLS) - 1) ** 2)

    state = jt.RGD().init(f, START)
    assert state.value == pytest.approx(np.sum((4 * np.asarray(START.entries(CELLS)) - 1) ** 2))


def test_a_metric_need_not_be_hashable():
    @dataclasses.dataclass
    class Size:
        unit: float

        def __call__(self, x):
            return x.norm() / self.unit

    sol = jt.minimize(sensor(), START, jt.TRAM(), max_rank=BOUND, max_steps=0, metric=Size(2.0))
    assert sol.history.metric[0] == pytest.approx(START.norm() / 2)
