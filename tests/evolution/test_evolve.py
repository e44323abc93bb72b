"""`evolve` against SciPy's dense integrators and closed forms. Coefficients are `args`, to share programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.sparse
from equations import bump, dense, reference, second_differences, worst_error
from scipy.linalg import expm

import jaxtucker as jt
from jaxtucker import Status
from jaxtucker.evolution.exponential import Exponential

SHAPE, TIMES = (14, 12, 10), np.array([0.0, 0.3, 0.5, 1.0])
START, SOURCE = bump(SHAPE, 0.5) * 0.7, bump(SHAPE, -1.0)


def reaction(t, x, growth, crowding, supply, frequency):
    return growth * x - crowding * x * x + supply * jnp.cos(frequency * t) * SOURCE


def react(coefficients, diffusion=0.02, start=START, times=TIMES, **options):
    """The path, and a function that computes the dense one."""
    matrices, args = [diffusion * second_differences(n) for n in SHAPE], tuple(map(float, coefficients))
    linear = jt.KroneckerSum(matrices)
    path = jt.evolve(reaction, start, times, max_rank=10, linear=linear, args=args, **options)

    def field(t, a):
        return args[0] * a - args[1] * a * a + args[2] * np.cos(args[3] * t) * dense(SOURCE)

    return path, lambda: reference(field, dense(start), times, matrices)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize(
    ("coefficients", "diffusion", "size"),
    [((2, 2, 0, 0), 0.02, 1), ((1, 1, 1, 9), 0.02, 1), ((0, 1, 5, 3), 1.0, 0), ((0, 0, 1, 0), 0.0, 0)],
    ids=["front", "forced", "stiff from zero", "constant"],
)
def test_the_error_is_within_rtol_at_every_time(coefficients, diffusion, size, rtol):
    path, exact = react(coefficients, diffusion, size * START, rtol=rtol)
    assert path.status == Status.FINISHED and path.success and path.steps < 60
    assert worst_error(path, exact()) < rtol
    assert [tuple(rank) for rank in path.rank[1:]] == [path[i].trim().rank for i in (1, 2, 3)]


def test_the_rank_follows_the_tolerance():
    loose, tight = (react((2, 2, 0, 0), rtol=rtol)[0].rank for rtol in (1e-2, 1e-5))
    assert tuple(loose[0]) == (1, 1, 1) and (loose[-1] <= 4).all() and (tight[-1] > loose[-1]).all()


def test_stiffness_does_not_limit_the_step_on_the_way_to_a_steady_state():
    path = react((0, 0, 1, 0), 1e4, rtol=1e-4)[0]
    residual = dense(SOURCE) + sum(
        ref.multiply(dense(path[-1]), 1e4 * second_differences(n), k) for k, n in enumerate(SHAPE)
    )
    assert path.success and path.steps < 20 and np.linalg.norm(residual) < 1e-3 * SOURCE.norm()


@pytest.mark.parametrize(
    ("coefficients", "options", "statuses"),
    [
        ((0, -3.5, 0, 0), {"rtol": 0.1}, (Status.NON_FINITE, Status.STEP_TOO_SMALL, Status.RANK_LIMIT)),
        ((2, 2, 1, 9), {"rtol": 1e-12, "max_steps": 600}, (Status.RANK_LIMIT,)),
        ((np.nan, 0, 0, 0), {}, (Status.NON_FINITE,)),
        ((2, 2, 0, 0), {"max_steps": 2}, (Status.MAX_STEPS,)),
        ((2, 2, 0, 0), {"callback": lambda moment: moment.time > 0.3}, (Status.STOPPED,)),
    ],
    ids=["blow-up", "low bound", "NaN", "few steps", "callback"],
)
def test_a_run_that_ends_early_is_no_success_and_keeps_what_it_reached(coefficients, options, statuses):
    path = react(coefficients, 0.0, **options)[0]
    assert path.status in statuses and not path.success and 1 <= path.reached < len(TIMES)
    ref.assert_close(dense(path[0]), dense(START))
    assert all(np.isfinite(dense(path[i])).all() for i in range(int(path.reached)))
    with pytest.raises(IndexError, match=path.status.name):
        path[-1]


def test_a_complex_equation_of_order_four_with_sparse_matrices():
    shape = (7, 6, 5, 4)
    matrices, grids = [0.05j * second_differences(n) for n in shape], [np.linspace(-1, 1, n) for n in shape]

    def field(t, x):
        return x.mode_product(np.diag(grids[0]), 0).mode_product(np.diag(grids[3]), 3) * -1j * (1 + t)

    linear = jt.KroneckerSum([scipy.sparse.csr_array(m) for m in matrices])
    path = jt.evolve(field, bump(shape, 0.5), TIMES, rtol=1e-5, max_rank=4, linear=linear)
    potential = grids[0][:, None, None, None] * grids[3]
    start = dense(bump(shape, 0.5)) + 0j
    exact = reference(lambda t, a: -1j * (1 + t) * potential * a, start, TIMES, matrices)
    assert path.success and worst_error(path, exact) < 1e-5 and path.rank[-1].tolist() == [4, 1, 1, 4]


GRID = np.linspace(-1, 1, 24)
ONES = jt.TuckerTensor(np.ones((1, 1)), [np.ones((24, 1))] * 2)


def waves(speed, max_rank=20, **options):
    """The solution is exp(i·speed·t·x·y), whose rank rises with the time."""

    def field(t, x, speed):
        return x.mode_product(np.diag(GRID), 0).mode_product(np.diag(GRID), 1) * 1j * speed

    return jt.evolve(field, ONES, TIMES, rtol=1e-5, max_rank=max_rank, args=(speed,), **options)


def test_the_work_widens_with_the_rank_and_the_callback_sees_each_step_once():
    moments = []
    path = waves(10.0, callback=moments.append)
    assert path.success and path.history.rank[1].max() < 10 < path.rank[-1].max()
    assert worst_error(path, [np.exp(10j * t * np.outer(GRID, GRID)) for t in TIMES]) < 1e-5
    assert [moment.steps for moment in moments] == list(range(1, int(path.steps) + 1))
    assert {moment.status for moment in moments[:-1]} == {Status.RUNNING}
    ref.assert_close(path.history.time[1 : len(moments) + 1], [moment.time for moment in moments])
    ref.assert_close(jt.plot.ranks(path).axes[0].lines[0].get_xdata()[-1], 1.0)


def test_vmap_agrees_with_separate_solves():
    speeds = np.array([1.0, 10.0])
    batch = jax.jit(jax.vmap(waves))(speeds)
    assert batch.success.all() and batch[-1].core.shape == (2, 20, 20)
    for i, speed in enumerate(speeds):
        ref.assert_close(dense(jax.tree.map(lambda a, i=i: a[i], batch[-1])), dense(waves(speed)[-1]), 1e-7)


@pytest.mark.parametrize("time", [0.0, 1e-4, 0.37, 2.0])
def test_the_exponential_of_a_matrix_that_is_not_normal(time, rng):
    matrix, factor = second_differences(9) + 40 * np.eye(9, k=1), rng.standard_normal((9, 2))
    found = jax.jit(lambda t: Exponential.of(jnp.asarray(matrix), jnp.asarray(2.0), dtype=float)(t, factor))(
        time
    )
    ref.assert_close(found, expm(time * matrix) @ factor, 1e-10)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"times": [0, 1, 1]}, ValueError, r"must rise, but times\[2\]"),
        ({"times": [0, np.nan]}, ValueError, "times"),
        ({"times": 1.0}, ValueError, "sequence"),
        ({"field": lambda t, x: x[:3]}, ValueError, r"field returned a tensor of shape \(3, 12, 10\)"),
        ({"field": lambda t, x: x.to_dense()}, TypeError, "must return a TuckerTensor"),
        ({"x0": np.ones(SHAPE)}, TypeError, "hosvd"),
        ({"linear": jt.KroneckerSum([np.eye(3)] * 3)}, ValueError, "linear acts on"),
        ({"x0": (START, START), "field": lambda t, x: x[0]}, TypeError, "for each one in x0"),
        ({"x0": (START, START), "linear": [None]}, TypeError, "structure of x0"),
        ({"x0": {"u": START}, "field": lambda t, x: {"u": 1.0}}, TypeError, r"TuckerTensor at \['u'\]"),
        ({"atol": -1.0}, ValueError, "atol"),
        ({"max_step": 0.0}, ValueError, "max_step"),
        ({"x0": START.astype("float32"), "rtol": 1e-7}, ValueError, "float64"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, cause):
    with pytest.raises(error, match=cause):
        jt.evolve(**{"field": lambda t, x: x, "x0": START, "times": TIMES} | change)


def test_snapshots_show_the_middle_slice():
    path = react((2, 2, 0, 0))[0]
    first, last = jt.plot.snapshots(path, count=2).axes[:2]
    ref.assert_close(first.images[0].get_array(), dense(START)[:, :, 5])
    ref.assert_close(last.images[0].get_array(), dense(path[-1])[:, :, 5])
