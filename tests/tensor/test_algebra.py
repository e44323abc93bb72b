"""The algebra of Tucker tensors against dense NumPy, and its derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse
from slopes import slope_check

import jaxtucker as jt

SHAPE, RANK = (7, 6, 5), (3, 2, 2)
DTYPES = pytest.mark.parametrize("dtype", [float, complex])


def tucker(rng, dtype=float, shape=SHAPE, rank=RANK):
    parts = ref.random_parts(rng, shape, rank, dtype)
    return jt.TuckerTensor(*parts), ref.dense(*parts)


def dense(x):
    return ref.dense(x.core, x.factors) if isinstance(x, jt.TuckerTensor) else np.asarray(x)


def expressions(x, y):
    """They mean the same for arrays and for Tucker tensors."""
    return [
        x * y,
        x - 2 * y.conj() / 3,
        x[2:6, -1, ...],
        x[::-2, None, :, 1],
        x[1, 2],
        x[1, 2, 3],
        x[0, :, np.array([3, 3, 1])],
        x.sum(1),
        x.mean((0, 2)),
        x.sum(),
        x.mean(-1, keepdims=True),
        x.transpose(2, 0, 1),
        x.transpose(),
    ]


@jax.jit
def flat_expressions(x, y):
    results = [e.to_dense() if isinstance(e, jt.TuckerTensor) else e for e in expressions(x, y)]
    return jnp.concatenate([r.ravel() for r in [*results, jt.inner(x, y), x.norm().astype(x.dtype)]])


check_expressions = slope_check(flat_expressions)


@DTYPES
@given(seed=st.integers(0, 2**32))
def test_expressions_and_their_derivatives_are_numpys(dtype, seed):
    rng = np.random.default_rng(seed)
    (x, a), (y, b) = tucker(rng, dtype), tucker(rng, dtype)
    expected = [*expressions(a, b), np.vdot(a, b), np.linalg.norm(a)]
    ref.assert_close(check_expressions(x, y), np.concatenate([np.ravel(e) for e in expected]))
    assert [e.shape for e in jax.eval_shape(expressions, x, y)] == [e.shape for e in expected[:-2]]


def test_real_with_complex_is_complex_and_no_imaginary_part_is_dropped(rng):
    (x, a), (z, c) = tucker(rng), tucker(rng, complex)
    turn = ref.normal(rng, (4, 6), complex)
    got = jax.jit(
        lambda x, z: [x + z, z * x, 1j * x, x.mode_product(turn, 1), jt.inner(x, c), jt.inner(c, x)]
    )
    expected = [a + c, c * a, 1j * a, ref.multiply(a, turn, 1), np.vdot(a, c), np.vdot(c, a)]
    for result, array in zip(got(x, z), expected, strict=True):
        ref.assert_close(dense(result), array)
    with pytest.raises(TypeError, match="imaginary part"):
        z.astype(float)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.dia_matrix, sparse.BCOO.fromdense])
def test_a_mode_product_takes_sparse_matrices(kind, rng):
    (x, a), matrix = tucker(rng), np.diff(np.eye(6), axis=0)
    ref.assert_close(dense(x.mode_product(kind(matrix), 1)), ref.multiply(a, matrix, 1))


@pytest.mark.parametrize(("dtype", "shape"), [(complex, (24, 23, 6)), (float, (19, 18, 5, 4))])
def test_a_product_of_low_rank_is_found_exactly_with_its_derivative(dtype, shape, rng):
    """The square of a tensor of rank 4 has rank 10, not 16."""
    x, a = tucker(rng, dtype, shape, (4, 4, *(2,) * (len(shape) - 2)))
    ref.assert_close(slope_check(lambda x: jt.multiply(x, x, max_rank=10).to_dense())(x), a * a)


def test_a_truncated_product_is_as_good_as_the_hosvd_and_holds_no_squared_core(rng):
    parts = [ref.diagonal_parts(rng, (40, 39, 38), 0.5 ** np.arange(6)) for _ in range(2)]
    exact = ref.dense(*parts[0]) * ref.dense(*parts[1])
    product = jt.multiply(*(jt.TuckerTensor(*p) for p in parts), max_rank=8)
    assert np.linalg.norm(dense(product) - exact) < 1.05 * np.linalg.norm(ref.hosvd(exact, (8,) * 3) - exact)
    large = jax.eval_shape(lambda: jt.random_tucker(jax.random.key(0), (2000,) * 3, 30))
    compiled = jax.jit(lambda x: jt.multiply(x, x, max_rank=30)).lower(large).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 900**3 / 20


def test_rounding_shrinks_outside_jit_and_pads_inside(rng):
    x, a = tucker(rng)
    assert (x + x).round(rtol=1e-10).rank == RANK
    padded = jax.jit(jax.vmap(lambda s: (x + s * x).round(rtol=1e-10, rank=4)))(jnp.array([1.0, 2.0]))
    last = jax.tree.map(lambda leaf: leaf[1], padded)
    assert last.rank == (4, 4, 4) and last.trim().rank == RANK
    ref.assert_close(dense(last), 3 * a)
    with pytest.raises(ValueError, match="batch"):
        padded.to_dense()


def test_numpy_never_gets_a_tensor_by_accident(rng):
    x = tucker(rng)[0]
    assert np.array([x, x], dtype=object).shape == (2,)
    with pytest.raises(TypeError, match="to_dense"):
        np.asarray(x)
    with pytest.raises(TypeError, match="not iterable"):
        list(x)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (7, "out of range"),
        ((0, 0, 0, 0), "too many"),
        (slice(3, 3), "empty"),
        (([0], [1]), "one index array"),
    ],
)
def test_a_bad_index_is_refused(key, cause, rng):
    with pytest.raises(IndexError, match=cause):
        tucker(rng)[0][key]


def test_division_by_an_int32_keeps_float64(rng):
    x = tucker(rng)[0]
    ref.assert_close((x / jnp.int32(3)).core, np.asarray(x.core) / 3, 1e-15)
