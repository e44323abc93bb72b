"""`hosvd`, `round` and `hooi`: their errors, their derivatives, and arrays on disk."""

import dask.array
import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from slopes import slope_check

import jaxtucker as jt
from jaxtucker.tensor import slabs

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


@pytest.mark.parametrize("kind", ["memmap", "dask"])
def test_an_array_on_disk_is_read_in_slabs(kind, rng, tmp_path, monkeypatch):
    a, sizes = decaying(rng, (12, 10, 8)), []
    np.save(tmp_path / "a.npy", a)
    stored = (
        np.load(tmp_path / "a.npy", mmap_mode="r")
        if kind == "memmap"
        else dask.array.from_array(a, (3, 10, 8))
    )
    convert = slabs.checks.as_number
    monkeypatch.setattr(slabs, "SLAB_SIZE", 240)
    monkeypatch.setattr(
        slabs.checks, "as_number", lambda b, name: sizes.append(np.size(b)) or convert(b, name)
    )
    assert error(jt.hosvd(stored, rtol=1e-4), a) <= 1e-4
    assert error(jt.hooi(stored, 2), a) < 1.0001 * np.linalg.norm(
        alternate(a, (2, 2, 2), 20) - a
    ) / np.linalg.norm(a)
    assert max(sizes) == 240
