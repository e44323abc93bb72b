"""`hosvd`, `round` and `hooi`: their errors, their derivatives, and what they cost."""

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from slopes import slope_check

import jaxtucker as jt
from jaxtucker.tensor import unfoldings

# The unfoldings of the larger shape go through Gram matrices, and those of the smaller one to LAPACK.
SMALL, LARGE = (8, 7, 6), (24, 22, 20)


def error(x, a):
    return np.linalg.norm(ref.dense(x.core, x.factors) - a) / np.linalg.norm(a)


def decaying(rng, shape, dtype=float):
    """An array whose singular values fall to rounding."""
    core = ref.normal(rng, shape, dtype)
    scaled = [np.linalg.qr(ref.normal(rng, (n, n), dtype))[0] * np.geomspace(1, 1e-15, n) for n in shape]
    return ref.dense(core, scaled)


@pytest.mark.parametrize(("shape", "dtype"), [(SMALL, complex), (LARGE, float), (LARGE, complex)])
def test_hosvd_has_its_derivative_wherever_kept_and_dropped_values_are_apart(shape, dtype, rng):
    check = slope_check(lambda a: jt.hosvd(a, 2).to_dense())
    noisy = ref.dense(*ref.random_parts(rng, shape, (2, 2, 2), dtype)) + 0.3 * ref.normal(rng, shape, dtype)
    empty_slices = noisy * (np.arange(shape[2]) < 4)
    ties = [ref.dense(*ref.diagonal_parts(rng, shape, s, dtype)) for s in ([1, 1], [9, 9, 3, 3], [2, 1])]
    for a in [noisy, empty_slices, *ties]:
        ref.assert_close(check(a), ref.hosvd(a, (2, 2, 2)))


@pytest.mark.parametrize("dtype", [float, complex])
def test_rounding_has_its_derivative_with_padding_and_dependent_columns(dtype, rng):
    check = slope_check(lambda x: (x + x).round(rtol=1e-3, rank=4).to_dense())
    for values in ([3, 2, 1], [1, 1, 1], [1, 1, 0], [2, 1, 1e-5]):
        parts = ref.diagonal_parts(rng, SMALL, values, dtype)
        rank = (int(np.sum(np.array(values) > 0.01)),) * 3
        ref.assert_close(check(jt.TuckerTensor(*parts)), 2 * ref.hosvd(ref.dense(*parts), rank))


def test_hosvd_has_a_second_derivative(rng):
    weights = rng.standard_normal((6, 5))
    check = slope_check(jax.grad(lambda a: jt.inner(jt.hosvd(a, 2), weights)))
    check(ref.dense(*ref.diagonal_parts(rng, (6, 5), [2.0, 2, 1, 1])))


within = jax.jit(lambda a, rtol: jt.hosvd(a, rtol=rtol))


@pytest.mark.parametrize(("shape", "dtype"), [(SMALL, float), (LARGE, complex)])
@given(seed=st.integers(0, 2**32), digits=st.floats(0.5, 13))
def test_a_tolerance_is_met_at_a_rank_that_it_needs(shape, dtype, seed, digits):
    a, rtol = decaying(np.random.default_rng(seed), shape, dtype), 10**-digits
    x = within(a, rtol).trim()
    assert error(x, a) <= rtol
    assert np.all(np.less_equal(x.rank, ref.tucker_rank(a, rtol / 10)))


def test_outside_jit_a_tolerance_gives_a_small_core_and_a_rank_caps_it(rng):
    a = decaying(rng, LARGE)
    x = jt.hosvd(a, rtol=1e-10)
    assert 1e-12 < error(x, a) <= 1e-10 and max(x.rank) < 20
    assert jt.hosvd(a, 3, rtol=1e-10).rank == (3, 3, 3)
    with pytest.raises(TypeError, match="a rank, an rtol"):
        jt.hosvd(a)
    with pytest.raises(ValueError, match="rtol"):
        jt.hosvd(a, rtol=-1.0)


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_any_scale_works_and_what_is_not_finite_gives_nan(shape, rng):
    a = ref.dense(*ref.random_parts(rng, shape, (2, 2, 2))).astype("float32")
    compress = jax.jit(lambda a: jt.hosvd(a, 2).to_dense())
    for scale in np.float32([1e-30, 1e30]):
        ref.assert_close(np.asarray(compress(a * scale)) / scale, a, 1e-5)
    for bad in (np.inf, np.nan):
        a[1, 2, 3] = bad
        assert np.isnan(compress(a)).all()


def alternate(a, rank, sweeps):
    factors = [ref.leading(ref.unfold(ref.hosvd(a, rank), k), r) for k, r in enumerate(rank)]
    for k in list(range(a.ndim)) * sweeps:
        factors[k] = ref.leading(ref.unfold(ref.dense(a, [u.conj().T for u in factors], k), k), rank[k])
    return ref.core_term(a, factors)


@pytest.mark.parametrize("dtype", [float, complex])
def test_hooi_takes_the_sweeps_of_the_textbook_and_has_their_derivative(dtype, rng):
    a, rank = ref.normal(rng, SMALL, dtype), (3, 2, 2)
    check = slope_check(lambda a: jt.hooi(a, rank, max_sweeps=3, change_tol=0.0).to_dense())
    ref.assert_close(check(a), alternate(a, rank, 3))


def test_hooi_goes_on_until_its_error_stands_still(rng):
    a = ref.dense(*ref.random_parts(rng, SMALL, (5, 5, 5)))
    best, first = (np.linalg.norm(alternate(a, (2, 2, 2), n) - a) / np.linalg.norm(a) for n in (300, 0))
    assert error(jt.hooi(a, 2), a) < 1.0001 * best < first


@pytest.mark.parametrize("compress", [jt.hosvd, jt.hooi])
@pytest.mark.parametrize("form", ["dense", "Tucker"])
def test_an_uncompressed_mode_keeps_the_identity(compress, form, rng):
    """The last mode is longer than the product of the other ranks, and the second is given in full."""
    parts = ref.random_parts(rng, (6, 3, 7), (2, 3, 5))
    a = ref.dense(*parts)
    x = compress(a if form == "dense" else jt.TuckerTensor(*parts), (2, 3, None))
    assert [np.array_equal(u, np.eye(len(u))) for u in x.factors] == [False, True, True]
    ref.assert_close(ref.multiply(np.asarray(x.core), np.asarray(x.factors[0]), 0), a)


def test_a_mode_that_a_tolerance_needs_whole_keeps_the_identity(rng):
    a = ref.dense(*ref.random_parts(rng, (6, 3, 7), (2, 3, 5)))
    x = jt.hosvd(a, rtol=1e-9)
    assert x.rank == (2, 3, 5) and np.array_equal(x.factors[1], np.eye(3)) and error(x, a) < 1e-9


def test_a_tolerance_below_rounding_is_refused_or_gives_nan(rng):
    a = decaying(rng, SMALL)
    with pytest.raises(ValueError, match=r"below .* the rounding error of float32\. Pass rtol=0"):
        jt.hosvd(a.astype("float32"), rtol=1e-8)
    assert np.isnan(within(a, 1e-17).core).all()
    assert error(within(a, 0.0), a) < 1e-14


@pytest.mark.parametrize("form", ["dense", "Tucker"])
def test_a_tolerance_just_above_rounding_is_met(form, rng):
    parts = ref.orthonormal_parts(rng, (60, 50, 40), (15, 15, 15))
    x, a = jt.TuckerTensor(*parts).astype("float32"), ref.dense(*parts)
    assert error(jt.hosvd(a.astype("float32") if form == "dense" else x, rtol=1e-6).astype(float), a) <= 1e-6


def test_a_long_mode_costs_no_digits():
    column, small = np.full((10**5, 1), 0.1, "float32"), np.ones((2, 1), "float32")
    x, a = jt.TuckerTensor(small[:1], [column, small]), np.float64(column) @ small.T
    for y in (x.round(rtol=1e-5), jt.hosvd(np.float32(a), rtol=1e-5), jt.hooi(np.float32(a), 1)):
        assert error(y.astype(float), a) < 1e-5
    np.testing.assert_allclose([jt.inner(x, x), jt.inner(x, np.float32(a))], np.vdot(a, a), rtol=1e-5)


def test_hooi_of_a_tucker_tensor_works_on_its_core(rng):
    parts = ref.random_parts(rng, SMALL, (4, 3, 3))
    check = slope_check(lambda x: jt.hooi(x, 2, max_sweeps=2, change_tol=0.0).to_dense())
    ref.assert_close(check(jt.TuckerTensor(*parts)), alternate(ref.dense(*parts), (2, 2, 2), 2))


def test_a_generous_cap_is_not_padded_to_outside_jit():
    x = jt.TuckerTensor(np.ones((2,) * 5), [np.eye(100, 2)] * 5)
    assert x.round(rtol=1e-3, rank=100).rank == (1,) * 5
    with pytest.raises(ValueError, match=r"padded to rank .* the limit"):
        jax.eval_shape(lambda x: x.round(rtol=1e-3, rank=100), x)


@pytest.mark.parametrize("compress", [lambda a: jt.hosvd(a, 3), lambda a: jt.hooi(a, 3)])
@pytest.mark.parametrize("shape", [(1000, 100, 100), (100, 1000, 100)])
def test_the_work_grows_no_faster_than_a_long_mode(compress, shape):
    def work(shape):
        return jax.jit(compress).lower(jax.ShapeDtypeStruct(shape, "float32")).cost_analysis()["flops"]

    assert work(shape) < 11 * work((100, 100, 100))


@pytest.mark.parametrize("mode", range(3))
def test_the_spectrum_of_a_large_array_is_found_in_blocks(mode, rng, monkeypatch):
    monkeypatch.setattr(unfoldings, "BLOCK_SIZE", 250)
    a = decaying(rng, (13, 12, 11), complex)
    vectors, values = unfoldings.spectrum(1e200 * a, mode)
    left, expected, _ = np.linalg.svd(ref.unfold(a, mode), full_matrices=False)
    ref.assert_close(values / 1e200, expected, 1e-14)
    ref.assert_close(abs(np.conj(vectors[:, :4]).T @ left[:, :4]), np.eye(4))
    a[3, 4, 5] = np.nan
    assert all(np.isnan(part).all() for part in unfoldings.spectrum(a, mode))


def test_a_long_mode_is_truncated_last(rng):
    a = ref.dense(*ref.random_parts(rng, (70, 9, 8), (3, 3, 3))) + 0.1 * rng.standard_normal((70, 9, 8))
    last = ref.hosvd(a.T, (2, 3, 4)).T
    ref.assert_close(jt.hosvd(a, (4, 3, 2)).to_dense(), last)
    assert error(within(a, 0.05), a) <= 0.05


@pytest.mark.parametrize("dtype", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_a_large_matrix_gets_the_svds_result_and_derivative_by_iteration(dtype, rng):
    """The iteration converges on the first two matrices. On noise it gives way to the SVD."""
    shape, check = (200, 210), slope_check(lambda a: jt.hosvd(a, 2).to_dense())
    assert unfoldings.is_quicker(shape, 2)
    exact, noise = ref.dense(*ref.diagonal_parts(rng, shape, [1, 1], dtype)), ref.normal(rng, shape, dtype)
    for a in (exact, exact + 1e-4 * noise):
        ref.assert_close(check(a), ref.hosvd(a, (2, 2)))
    ref.assert_close(jt.hosvd(noise, 2).to_dense(), ref.hosvd(noise, (2, 2)))


def test_a_tolerance_needs_only_a_part_of_a_large_spectrum(rng, monkeypatch):
    a = ref.dense(*ref.diagonal_parts(rng, (420, 430), 0.5 ** np.arange(40)))
    sides, spectrum = [], unfoldings.spectrum
    monkeypatch.setattr(unfoldings, "spectrum", lambda b, k: sides.append(min(b.shape)) or spectrum(b, k))
    for rtol, rank, is_whole in ((1e-3, 10, False), (1e-9, 30, True)):
        x = jt.hosvd(a, rtol=rtol)
        assert error(x, a) <= rtol and x.rank == (rank, rank) and (420 in sides) == is_whole
