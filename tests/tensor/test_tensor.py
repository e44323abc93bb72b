"""`TuckerTensor`, `random_tucker` and `hosvd`."""

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close

import jaxtucker as jt

SHAPE, RANK = (6, 5, 4), (3, 2, 2)
ORDERS = pytest.mark.parametrize(
    ("shape", "rank"), [((7, 5), (2, 2)), (SHAPE, RANK), ((4, 3, 5, 4), (2, 3, 2, 1))], ids=["2", "3", "4"]
)


def draw(rng, shape=SHAPE, rank=RANK):
    parts = ref.random_parts(rng, shape, rank)
    return jt.TuckerTensor(*parts), ref.dense(*parts)


def dense(x):
    return ref.dense(x.core, x.factors)


def assert_orthonormal(x):
    for u in map(np.asarray, x.factors):
        assert_close(u.T @ u, np.eye(u.shape[1]))


@ORDERS
def test_reading_matches_the_dense_array(rng, shape, rank):
    x, a = draw(rng, shape, rank)
    indices = ref.random_indices(rng, shape, 20)
    assert (x.shape, x.rank, x.ndim) == (shape, rank, len(shape))
    assert_close(x.to_dense(), a)
    assert_close(x.norm(), np.linalg.norm(a))
    assert_close(x.entries(indices), a[tuple(indices.T)])


def test_entries_of_none_and_of_very_many(rng):
    x, a = draw(rng)
    indices = rng.integers(SHAPE, size=(150_001, 3))
    assert_close(x.entries(indices), a[tuple(indices.T)])
    assert x.entries(indices[:0]).shape == (0,)


def test_traced_indices_out_of_range_give_nan(rng):
    x, a = draw(rng)
    found = jax.jit(x.entries)(np.array([[5, 4, 3], [6, 0, 0], [0, -1, 0]]))
    np.testing.assert_allclose(found, [a[5, 4, 3], np.nan, np.nan])


def test_arithmetic(rng):
    (x, a), (y, b) = draw(rng), draw(rng)
    matrix = rng.standard_normal((2, 4))
    assert_close(dense(np.float64(2) * x - y / 4), 2 * a - b / 4)
    assert_close(dense(-x + y * 3), 3 * b - a)
    assert_close(dense(x.mode_product(matrix, -1)), ref.multiply(a, matrix, 2))
    for pair in [(x, y), (x, b), (a, y)]:
        assert_close(jt.inner(*pair), np.vdot(a, b))


def test_norm_of_a_difference_of_close_tensors(rng):
    (x, _), (y, _) = draw(rng), draw(rng)
    close = x.replace(core=x.core + 1e-10 * y.core)
    assert_close((close - x).norm(), 1e-10 * np.linalg.norm(ref.dense(y.core, x.factors)), 1e-4)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_norm_neither_overflows_nor_underflows(rng, scale):
    x, a = draw(rng)
    assert_close((x * scale).norm(), scale * np.linalg.norm(a))


def test_gradient_of_the_norm_at_dependent_factors(rng):
    x, a = draw(rng)
    gradient = jax.jit(jax.grad(lambda y: (y + y).norm()))(x)
    assert_close(gradient.core, 2 * ref.dense(a, [u.T for u in x.factors]) / np.linalg.norm(a))
    assert all(np.isfinite(u).all() for u in gradient.factors)


def test_it_is_a_pytree_that_batches(rng):
    (x, a), (y, b) = draw(rng), draw(rng)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), x, y)
    assert batch.shape == SHAPE
    assert_close(jax.vmap(jt.TuckerTensor.to_dense)(batch), [a, b])


def test_trim_drops_padding(rng):
    parts = ref.random_parts(rng, SHAPE, (2, 2, 1))
    x = jt.TuckerTensor(*ref.pad(*parts, RANK)).trim()
    assert x.rank == (2, 2, 1)
    assert_close(dense(x), ref.dense(*parts))


@pytest.mark.parametrize(
    ("given", "kept"), [("float16", "float32"), ("float32", "float32"), (int, "float64")]
)
def test_precision_follows_the_input(given, kept):
    x = jt.TuckerTensor(np.ones((1, 1), given), [np.ones((2, 1), given)] * 2)
    assert (x * np.float64(2)).to_dense().dtype == kept


def test_random_tucker():
    x, same, other = (jt.random_tucker(jax.random.key(seed), SHAPE, RANK) for seed in (0, 0, 1))
    assert (x.shape, x.dtype, ref.tucker_rank(dense(x))) == (SHAPE, np.float64, RANK)
    assert_orthonormal(x)
    np.testing.assert_array_equal(dense(x), dense(same))
    assert not np.allclose(dense(x), dense(other))


@ORDERS
def test_hosvd_of_an_array(rng, shape, rank):
    a = rng.standard_normal(shape)
    x = jt.hosvd(a, rank)
    assert x.rank == rank
    assert_orthonormal(x)
    assert_close(dense(x), ref.hosvd(a, rank))


@given(st.integers(0, 2**32), st.floats(1e-6, 10))
def test_hosvd_is_quasi_optimal(seed, noise):
    rng = np.random.default_rng(seed)
    low = draw(rng)[1]
    a = low + noise * rng.standard_normal(SHAPE)
    assert np.linalg.norm(a - dense(jt.hosvd(a, RANK))) <= 3**0.5 * np.linalg.norm(a - low)


@pytest.mark.parametrize("held", [(4, 7, 3), (2, 2, 1)], ids=["wider", "narrower"])
def test_hosvd_of_a_tucker_tensor(rng, held):
    x, a = draw(rng, rank=held)
    y = jt.hosvd(x, RANK)
    assert y.rank == RANK
    assert_orthonormal(y)
    assert_close(dense(y), ref.hosvd(a, RANK))


def test_hosvd_does_not_form_a_tucker_tensor(rng):
    core, factors = ref.orthonormal_parts(rng, (20_000,) * 3, (3, 3, 3))
    indices = rng.integers(20_000, size=(20, 3))
    y = jt.hosvd(jt.TuckerTensor(core, factors), 2)
    assert_close(y.entries(indices), ref.entries(ref.hosvd(core, (2, 2, 2)), factors, indices))


def test_hosvd_resolves_singular_values_below_the_root_of_eps(rng):
    core = np.zeros((2, 2, 2))
    core[0, 0, 0], core[1, 1, 1] = 1, 1e-11
    a = ref.dense(core, ref.orthonormal_parts(rng, (5, 20, 20), (2, 2, 2))[1])
    assert np.linalg.norm(dense(jt.hosvd(a, 2)) - a) < 1e-14


@pytest.mark.parametrize("rows", [3001, 200_003])
def test_tall_factors_with_dependent_columns_become_orthonormal(rows, rng):
    tall = rng.standard_normal((rows, 2)) @ rng.standard_normal((2, 20))
    tall[:, -3:] = 0
    x = jt.TuckerTensor(rng.standard_normal((20, 20)), [tall, np.eye(20)])
    y = jt.hosvd(x, 20)
    assert np.abs(y.factors[0].T @ y.factors[0] - np.eye(20)).max() < 1e-12
    assert np.abs(y.to_dense() - tall @ x.core).max() < 1e-10


def test_singular_values_of_a_large_core_are_resolved_below_the_root_of_eps(rng):
    values = np.logspace(0, -13, 30)
    left, right = (np.linalg.qr(rng.standard_normal((n, 30)))[0] for n in (30, 900))
    array = (left * values @ right.T).reshape(30, 30, 30)
    assert np.linalg.norm(jt.hosvd(array, (28, 30, 30)).to_dense() - array) < 1.2 * values[28]
