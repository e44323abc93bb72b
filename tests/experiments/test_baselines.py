"""Each baseline recovers a tensor of its own format, and the driver keeps to its budgets."""

import jax
import numpy as np
import pytest

import jaxtucker as jt
from experiments.baselines import TRRGD, TTRCG, CPAltMin, TuckerRCG, solve
from experiments.baselines.ring import as_tucker, ring_svd
from experiments.problems import split, training_mask

SHAPE = (16, 18, 20)
# For each method: the formula of its format, the shapes of the parts, and the start's Tucker rank.
CASES = {
    "tucker": (TuckerRCG(), "abc,ia,jb,kc", [(2, 3, 4), (16, 2), (18, 3), (20, 4)], (2, 3, 4)),
    "cp": (CPAltMin(3), "ia,ja,ka", [(16, 3), (18, 3), (20, 3)], 4),
    "train": (TTRCG((1, 2, 3, 1)), "ia,ajb,bk", [(16, 2), (2, 18, 3), (3, 20)], 4),
    "ring": (TRRGD((2, 2, 2)), "aib,bjc,cka", [(2, n, 2) for n in SHAPE], 4),
}


def case(name):
    method, formula, shapes, rank = CASES[name]
    rng = np.random.default_rng(0)
    truth = np.einsum(f"{formula}->ijk", *(rng.normal(size=shape) for shape in shapes))
    x0 = jt.random_tucker(jax.random.key(1), SHAPE, rank)
    return truth, (method, *split(truth, training_mask(truth, 0.4)), x0)


@pytest.mark.parametrize(("name", "steps"), [("tucker", 100), ("cp", 500), ("train", 100), ("ring", 1000)])
def test_recovers_its_own_format(name, steps):
    truth, arguments = case(name)
    trace = solve(*arguments, max_steps=steps)
    assert trace.status == jt.Status.SMALL_ERROR
    assert trace.errors[0] > 0.9 and trace.errors[-1] < 1e-10
    np.testing.assert_allclose(trace.tensor.to_dense(), truth, atol=1e-8)


def test_budgets_stop_the_run():
    _, arguments = case("cp")
    trace = solve(*arguments, max_steps=3)
    assert (trace.status, trace.steps, len(trace.errors)) == (jt.Status.MAX_STEPS, 3, 4)
    trace = solve(*arguments, max_seconds=0)
    assert (trace.status, trace.steps) == (jt.Status.MAX_SECONDS, 0)


def test_weights_are_refused():
    _, (method, train, test, x0) = case("cp")
    with pytest.raises(ValueError, match="weighted"):
        solve(method, train.with_weights(np.ones(train.count)), test, x0)


@pytest.mark.parametrize("ranks", [(1, 4, 4), (2, 2, 8)])
def test_the_start_is_converted_exactly_if_the_ranks_allow(ranks):
    x = jt.random_tucker(jax.random.key(1), SHAPE, 4)
    converted = jax.jit(lambda x: as_tucker(ring_svd(x, ranks)).to_dense())(x)
    np.testing.assert_allclose(converted, x.to_dense(), atol=1e-12)
