"""Bad input raises an error that names the cause."""

import warnings

import jax
import numpy as np
import pytest

import jaxtucker as jt

SHAPE = (6, 5, 4)
INDICES, VALUES = [[0, 0, 0], [5, 4, 3]], [1.0, 2.0]


def tucker(rank=(2, 2, 2), shape=SHAPE, fill=1.0):
    return jt.TuckerTensor(np.full(rank, fill), [np.eye(n, r) for n, r in zip(shape, rank, strict=True)])


def observations(indices=INDICES, values=VALUES, shape=SHAPE, **options):
    return jt.Observations.from_coo(indices, values, shape, **options)


def minimize(x0=None, *args, **options):
    return jt.minimize(jt.completion_loss(observations()), tucker() if x0 is None else x0, *args, **options)


@pytest.mark.parametrize("read", [observations, lambda i: tucker().entries(i)], ids=["from_coo", "entries"])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([0, 5, 0], r"index 5 in mode 1 \(row 1 .*out of range"),
        ([2**32, 0, 0], "out of range"),
        ([np.inf, 0, 0], "out of range"),
        ([0, 0, -1], "index -1 in mode 2 .*negative"),
        ([0.5, 0, 0], "index 0.5 in mode 0 .*fractional"),
        ([np.nan, 0, 0], "not an integer"),
    ],
)
def test_bad_indices(read, row, cause):
    with pytest.raises(ValueError, match=cause):
        read([[1, 1, 1], row])


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"indices": [[1, 2, 3]] * 2}, ValueError, r"duplicate index \(1, 2, 3\) in rows 0 and 1"),
        ({"duplicates": "max"}, ValueError, "duplicates must be one of"),
        ({"indices": np.transpose(INDICES)}, ValueError, r"shape \(m, 3\)"),
        ({"indices": np.ones((2, 3), bool)}, TypeError, "must be integers"),
        ({"indices": [], "values": []}, ValueError, "no observed entries"),
        ({"indices": np.zeros((0, 3), int), "values": []}, ValueError, "no observed entries"),
        ({"values": [1, np.inf]}, ValueError, r"\(5, 4, 3\) is infinite"),
        ({"values": [np.nan, 1]}, ValueError, r"\(0, 0, 0\) is NaN"),
        ({"values": ["a", "b"]}, TypeError, "must be numbers"),
        ({"values": [1.0]}, ValueError, "one for each entry"),
        ({"values": np.ma.array(VALUES, mask=[0, 1])}, ValueError, "masked"),
        ({"weights": [1, -1]}, ValueError, "negative"),
        ({"weights": [1, np.inf]}, ValueError, "weights must be finite"),
        ({"weights": [0, 0]}, ValueError, "all weights are 0"),
        ({"shape": (6,)}, ValueError, "order"),
        ({"shape": (6, 0, 4)}, ValueError, "mode 1 has 0"),
        ({"shape": (6, 2**31, 4)}, ValueError, "each dimension"),
        ({"shape": (6, 5.5, 4)}, TypeError, "integers"),
    ],
)
def test_bad_lists_of_entries(options, error, cause):
    with pytest.raises(error, match=cause):
        observations(**options)


@pytest.mark.parametrize(
    ("array", "mask", "error", "cause"),
    [
        (np.full((2, 2), np.nan), None, ValueError, "no observed entries"),
        (np.ones((2, 2)), np.zeros((2, 2), bool), ValueError, "no observed entries"),
        ([[1, -np.inf], [1, 1]], None, ValueError, r"\(0, 1\) is infinite"),
        (np.ones(3), None, ValueError, "order"),
        (np.ones((2, 2)), np.ones(2, bool), ValueError, "mask has shape"),
        (np.ones((2, 2)), np.full((2, 2), 0.5), ValueError, "True and False"),
    ],
)
def test_bad_arrays_with_gaps(array, mask, error, cause):
    with pytest.raises(error, match=cause):
        jt.Observations.from_dense(array, mask)


TAKES_A_RANK = {
    "random_tucker": lambda rank: jt.random_tucker(jax.random.key(0), SHAPE, rank),
    "hosvd": lambda rank: jt.hosvd(np.ones(SHAPE), rank),
    "spectral_start": lambda rank: jt.spectral_start(observations(), rank),
    "project_cone": lambda rank: jt.project_cone(tucker((1, 1, 1)), np.ones(SHAPE), rank),
    "minimize": lambda rank: minimize(tucker((1, 1, 1)), max_rank=rank),
}


@pytest.mark.parametrize("name", TAKES_A_RANK)
@pytest.mark.parametrize(
    ("rank", "error", "cause"),
    [
        ((3, 3, 5), ValueError, "above the dimension in mode 2: 5 > 4"),
        (5, ValueError, "above the dimension in mode 2"),
        ((5, 2, 2), ValueError, "mode 0 is above the product of the other ranks, 5 > 4"),
        ((2, 0, 2), ValueError, "at least 1"),
        ((2, 2), ValueError, "has 2 modes"),
        (2.5, TypeError, "integers"),
    ],
)
def test_bad_ranks(name, rank, error, cause):
    with pytest.raises(error, match=cause):
        TAKES_A_RANK[name](rank)


def bad(name, call, cause, error=ValueError):
    return pytest.param(call, error, cause, id=name)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        bad("factor missing", lambda: jt.TuckerTensor(np.eye(2), [np.eye(2)]), "needs 2 factors"),
        bad("factor too wide", lambda: jt.TuckerTensor(np.eye(2), [np.eye(2), np.eye(3)]), "factor 1"),
        bad("sum of two shapes", lambda: tucker() + tucker(shape=(6, 5, 3)), "different shapes"),
        bad("no such mode", lambda: tucker().mode_product(np.eye(4), 3), "mode 3 does not exist"),
        bad("too large to form", lambda: tucker(shape=(2000,) * 3).to_dense(), "8,000,000,000 entries"),
        bad("hosvd of NaN", lambda: jt.hosvd(np.full(SHAPE, np.nan), 2), "NaN"),
        bad("new values", lambda: observations().with_values([1, np.inf]), "infinite"),
        bad("traced indices", lambda: jax.jit(observations)(np.array(INDICES)), "outside jit", TypeError),
        bad("traced gaps", lambda: jax.jit(jt.Observations.from_dense)(np.eye(2)), "outside jit", TypeError),
        bad("operand's shape", lambda: jt.project_tangent(tucker(), np.ones((6, 5))), "different shapes"),
        bad("operand of NaN", lambda: jt.project_tangent(tucker(), np.full(SHAPE, np.nan)), "NaN"),
        bad("sweeps", lambda: jt.project_cone(tucker(), np.ones(SHAPE), 2, sweeps=-1), "sweeps"),
        bad("loss of an array", lambda: jt.completion_loss(np.ones(SHAPE)), "Observations", TypeError),
        bad("dense start", lambda: minimize(np.ones(SHAPE)), "TuckerTensor", TypeError),
        bad("start of NaN", lambda: minimize(tucker(fill=np.nan)), "NaN"),
        bad("start's shape", lambda: minimize(tucker(shape=(6, 5, 3))), "different shapes"),
        bad("start above the bound", lambda: minimize(max_rank=1), "above max_rank"),
        bad("solver class", lambda: minimize(None, jt.GRAP), "instance", TypeError),
        bad("no function", lambda: jt.minimize(1.0, tucker()), "function", TypeError),
        bad("no scalar", lambda: jt.minimize(lambda x: x.core, tucker()), "real scalar", TypeError),
    ],
)
def test_bad_calls(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.parametrize("name", ["max_steps", "error_tol", "change_tol", "gradient_tol", "max_seconds"])
def test_negative_tolerances_and_budgets(name):
    with pytest.raises(ValueError, match=name):
        minimize(**{name: -1})


@pytest.mark.parametrize(
    ("name", "value"),
    [("shrink", 1), ("sufficient_decrease", 0), ("min_step", np.nan), ("step_size", -1), ("angle", 1.5)],
)
def test_solver_parameters_out_of_range(name, value):
    with pytest.raises(ValueError, match=name):
        jt.GRAP(**{name: value})


def test_too_few_entries_for_the_rank_give_a_warning_with_both_numbers():
    f = jt.completion_loss(jt.Observations.from_dense(np.where(np.eye(5, 4), 1.0, np.nan)))
    x0 = jt.TuckerTensor(np.eye(2), [np.eye(5, 2), np.eye(4, 2)])
    with pytest.warns(UserWarning, match="14 free parameters, but only 4 entries") as caught:
        jax.eval_shape(lambda: jt.minimize(f, x0))
    assert caught[0].filename == __file__
    # For TRAM the bound is only a limit, and a penalty determines the rest.
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda: jt.minimize(f, x0, jt.TRAM.practical()))
        jax.eval_shape(lambda: jt.minimize(f + jt.singular_value_penalty(1.0), x0))
