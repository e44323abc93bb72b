"""Each operation costs what its result needs, and is refused before it allocates past a limit."""

import jax
import numpy as np
import pytest
import pyttb
import reference as ref
import scipy.sparse
import tensorly

import jaxtucker as jt
from jaxtucker.tensor import product
from jaxtucker.tensor.tucker import tensor_shapes

LONG = tensor_shapes((2**24, 40), (40, 40), np.float32)


def hollow(*shape):
    """An array of this shape that takes no memory."""
    return np.broadcast_to(np.float32(1), shape)


@pytest.mark.parametrize(
    "operation",
    [
        pytest.param(lambda x: x + x, id="sum"),
        pytest.param(lambda x: x * x, id="product"),
        pytest.param(lambda x: x.mode_product(scipy.sparse.coo_array((2**25, 40)), 1), id="mode product"),
        pytest.param(lambda x: x[:, jax.numpy.zeros(2**25, "int8")], id="selection"),
        pytest.param(lambda x: jt.TuckerTensor(hollow(2, 2), [hollow(2**30, 2), hollow(3, 2)]), id="factor"),
        pytest.param(lambda x: jt.TuckerTensor(hollow(*[2**10] * 3), [hollow(2, 2**10)] * 3), id="core"),
        pytest.param(lambda x: jt.hosvd(x, (None, 2)), id="identity"),
        pytest.param(lambda x: jt.stationarity(lambda y: y.norm(), x, 40), id="step"),
        pytest.param(
            lambda x: jt.inner(x[: 2**23].mode_product(hollow(256, 40), 1), hollow(2**23, 256)), id="array"
        ),
    ],
)
def test_every_route_meets_the_limits(operation):
    with pytest.raises(ValueError, match="the limit is"):
        jax.eval_shape(operation, LONG)


def test_a_solver_may_probe_past_the_limit_on_a_core():
    """The step under this bound is within the limit, but TRAM's probes add 3 to each mode's rank."""

    def solve(x):
        return jt.minimize(lambda y: (y.norm() - 1) ** 2, x, jt.TRAM(), max_rank=(3, *[2] * 11)).tensor

    assert jax.eval_shape(solve, tensor_shapes((4,) * 12, (1,) * 12, np.float32)).shape == (4,) * 12


def test_complete_meets_the_limits_before_it_reads_or_fits(tmp_path):
    with pytest.raises(ValueError, match=r"a step under rank .* the limit"):
        jt.complete(jt.Observations.from_coo([[0, 0, 0], [1, 1, 1]], [1.0, 2], (400,) * 3), rank=323)
    mapped = np.memmap(tmp_path / "empty", "u1", "w+", shape=(2**16, 2**15))
    for array in (mapped, np.asarray(mapped).T, np.ma.array(mapped)):
        with pytest.raises(ValueError, match="the limit is 2,147,483,647"):
            jt.complete(array)


@pytest.mark.parametrize("shape", [(100_000, 2, 2), (2, 100_000, 2), (2, 2, 100_000)])
def test_contractions_shrink_before_they_grow(shape):
    x = tensor_shapes(shape, (40,) * 3, np.float32)
    assert jax.jit(jt.TuckerTensor.to_dense).lower(x).cost_analysis()["bytes accessed"] < 2e8


def test_a_contraction_in_another_order_is_right(rng):
    parts = rng.standard_normal((3, 4, 2)), [rng.standard_normal(sides) for sides in ((9, 3), (1, 4), (2, 2))]
    ref.assert_close(jt.TuckerTensor(*parts).to_dense(), ref.dense(*parts))


def test_a_product_of_large_cores_goes_through_more_modes(rng, monkeypatch):
    monkeypatch.setattr(product, "_MOST_DENSE", 10)
    parts = ref.random_parts(rng, (5, 4, 4), (2, 2, 2))
    x = jt.TuckerTensor(*parts)
    ref.assert_close(jt.multiply(x, x, max_rank=3).to_dense(), ref.dense(*parts) ** 2)


def test_a_product_of_high_order_has_fewer_spare_columns():
    x = tensor_shapes((12,) * 8, (4,) * 8, np.float32)
    assert jax.eval_shape(lambda y: jt.multiply(y, y, max_rank=2), x).rank == (2,) * 8


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint32", "int64", "uint64"])
def test_any_integer_type_indexes_a_long_mode(dtype, rng):
    parts = ref.random_parts(rng, (300, 5), (2, 2))
    x, a, limits = jt.TuckerTensor(*parts), ref.dense(*parts), np.iinfo(dtype)
    cells, last = np.array([[3, 1], [127, 4], [0, limits.max]], dtype), np.array(max(limits.min, -1), dtype)
    entries, row = jax.jit(lambda cells, last: (x.entries(cells), x[[last, last]][0]))(cells, last)
    np.testing.assert_allclose(entries, [a[3, 1], a[127, 4], np.nan])
    np.testing.assert_allclose([row, x[last]], [a[int(last)]] * 2)
    ref.assert_close(x[cells[1, 0] :].to_dense(), a[127:])


FOREIGN = {
    "csr_array": lambda: scipy.sparse.csr_array(np.eye(2)),
    "sptensor": lambda: pyttb.tensor(np.eye(2, order="F")).to_sptensor(),
    "ktensor": lambda: pyttb.ktensor([np.eye(2, order="F")] * 2),
    "TuckerTensor": lambda: tensorly.tucker_tensor.TuckerTensor((np.eye(2), [np.eye(2)] * 2)),
    "CPTensor": lambda: tensorly.cp_tensor.CPTensor((np.ones(2), [np.eye(2)] * 2)),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_libraries_types_are_refused_by_name_where_an_array_is_needed(name):
    x, other = jt.TuckerTensor(np.eye(2), [np.eye(2)] * 2), FOREIGN[name]()
    for call in (
        lambda: jt.hosvd(other, 1),
        lambda: x * other,
        lambda: x - other,
        lambda: jt.inner(x, other),
        lambda: jt.TuckerTensor(other, x.factors),
        lambda: jt.project_tangent(x, other),
        lambda: jt.complete(np.eye(2), mask=other),
    ):
        with pytest.raises(TypeError, match=name):
            call()


def test_a_dense_tensor_of_pyttb_is_an_array_and_no_scalar():
    with pytest.raises(TypeError, match=r"pyttb\.tensor.* is no operand"):
        jt.TuckerTensor([[1.0]], [[[1.0]]] * 2) * pyttb.tensor(np.ones((3, 2), order="F"))
    ref.assert_close(jt.hosvd(pyttb.tensor(np.ones((3, 2), order="F")), 1).to_dense(), np.ones((3, 2)))
