"""The algebra gives the same tensors, however their scale is spread over the core and the factors."""

import jax
import numpy as np
import pytest
import reference as ref
from fixtures.small import without_x64
from hypothesis import given
from hypothesis import strategies as st

import jaxtucker as jt

SHAPE, RANK = (5, 4, 3), (2, 2, 2)
CELLS = np.array([[4, 0, 1], [2, 3, 2]])
MATRICES = [np.float32(np.eye(n, k=1) + 2 * np.eye(n)) for n in SHAPE]


def spread(rng, core, factors):
    """The same tensor in float32, with its own power of 10 in each column of the factors."""
    while True:
        powers = [rng.integers(-30, 31) + rng.integers(-5, 6, r) for r in core.shape]
        if np.abs(sum(np.ix_(*powers))).max() <= 33:
            scaled = [np.float32(u * 10.0 ** k[None]) for u, k in zip(factors, powers, strict=True)]
            return jt.TuckerTensor(np.float32(core * 10.0 ** -sum(np.ix_(*powers))), scaled)


@jax.jit
def results(x, y):
    laplacian, large, small = jt.KroneckerSum(MATRICES), np.float32(1e20), np.float32(1e-20)
    tensors = [
        x,
        x * y,
        jt.multiply(x, y, max_rank=4),
        (x + y).round(rtol=0.0),
        x * large / large,
        x * small / small,
        x.mode_product(large * MATRICES[0], 0) / large,
        x.mode_product(small * MATRICES[1], 1) / small,
        x[1],
        x.mean(1),
    ]
    others = [x.entries(CELLS), x[1, 2], x.sum(), (x - y).norm(), jt.inner(x, y), laplacian.quadratic(x)]
    return [t.to_dense() for t in tensors] + others


@given(seed=st.integers(0, 2**32))
def test_every_operation_is_right_at_any_spread(seed):
    rng = np.random.default_rng(seed)
    first, second = (ref.random_parts(rng, SHAPE, RANK) for _ in range(2))
    a, b = ref.dense(*first), ref.dense(*second)
    images = [ref.multiply(a, m, k) for k, m in enumerate(MATRICES)]
    expected = [
        a,
        a * b,
        a * b,
        a + b,
        a,
        a,
        *images[:2],
        a[1],
        a.mean(1),
        a[tuple(CELLS.T)],
        a[1, 2],
        a.sum(),
    ]
    expected += [np.linalg.norm(a - b), np.vdot(a, b), np.vdot(a, sum(images))]
    size = max(np.linalg.norm(a), np.linalg.norm(b), 1) ** 2
    for found, array in zip(results(spread(rng, *first), spread(rng, *second)), expected, strict=True):
        np.testing.assert_allclose(found, array, rtol=0, atol=1e-5 * size)


def test_the_parts_stay_as_they_are_where_nothing_leaves_the_range(rng):
    core, factors = ref.random_parts(rng, SHAPE, RANK)
    y = (3 * jt.TuckerTensor(core, factors)).mode_product(np.eye(5), 0)[1:].astype("float32")
    for found, part in zip((y.core, *y.factors), (3 * core, factors[0][1:], *factors[1:]), strict=True):
        np.testing.assert_array_equal(found, np.float32(part))


def test_plain_calls_heed_the_core_and_columns_of_zeros():
    ones = np.ones((3, 1), np.float32)
    for size, share in ((1e-20, 1e4), (1e20, 1e-4)):
        x = jt.TuckerTensor(np.float32([[size]]), [np.float32(share) * ones, ones])
        np.testing.assert_allclose((x * x).to_dense(), (size * share) ** 2, rtol=1e-5)
    x = jt.TuckerTensor(np.ones((3, 3), "f4"), [np.float32(s * np.eye(3)) for s in (1e-20, 1e20)])[:2]
    np.testing.assert_allclose((x * x).to_dense(), 1, rtol=1e-5)


def test_parts_are_balanced_before_they_are_rounded_to_float32():
    with without_x64():
        x = jt.TuckerTensor(np.diag([1, 1e-50]), [np.diag([1, 1e25])] * 2)
        np.testing.assert_allclose(x.to_dense(), np.eye(2), rtol=1e-6)


def test_a_penalty_is_the_same_at_any_spread(rng):
    parts, penalty = ref.random_parts(rng, SHAPE, RANK), jt.smoothness_penalty(1.0, 0)
    np.testing.assert_allclose(penalty(spread(rng, *parts)), penalty(jt.TuckerTensor(*parts)), rtol=1e-4)


def test_a_lower_precision_takes_a_tensor_whose_parts_it_cannot_hold():
    x = jt.TuckerTensor([[1e60]], [np.full((2, 1), 1e-60), np.ones((3, 1))])
    np.testing.assert_allclose(x.astype("float32").to_dense(), np.ones((2, 3)), rtol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [lambda a: jt.Observations.from_dense(a).values, lambda a: jt.TuckerTensor(a, [np.eye(2)] * 2).core],
)
def test_underflow_is_refused_like_overflow_unless_it_is_below_rounding(convert):
    with without_x64():
        for scale, fault in ((1e50, "overflows"), (1e-50, "underflows"), (1e-38, "underflows")):
            with pytest.raises(ValueError, match=f"{fault} float32"):
                convert(scale * np.array([[1.0, 2], [3, 0]]))
        assert np.ravel(convert(np.array([[1.0, 1e-50], [3, 0]]))).tolist() == [1, 0, 3, 0]
