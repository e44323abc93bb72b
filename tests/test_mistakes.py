"""Mistakes that users of tensor libraries often make. Each gets the right value, or a refusal at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from fixtures import small
from fixtures.small import GAPPY, KNOWN, RANK, SHAPE, TRUTH, complete, without_x64
from reference import assert_close

import jaxtucker as jt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("hidden", [np.nan, 1e30, 1e300])
def test_true_in_a_masked_array_hides_whatever_is_stored(hidden):
    data = np.ma.array(np.where(KNOWN, TRUTH, hidden), mask=~KNOWN)
    assert_close(complete(data).filled(), TRUTH, 1e-5)
    with without_x64():
        assert jt.Observations.from_dense(data).values.tolist() == TRUTH[KNOWN].tolist()
    with pytest.raises(ValueError, match="masked entries"):
        jt.hosvd(data, RANK)


@pytest.mark.parametrize("dtype", [np.uint8, int, float])
def test_a_mask_of_0_and_1_is_not_a_list_of_indices(dtype):
    assert_close(complete(np.where(KNOWN, TRUTH, 1e30), mask=KNOWN.astype(dtype)).filled(), TRUTH, 1e-5)


@pytest.mark.parametrize("mask", [KNOWN.T, KNOWN[0], KNOWN[..., :1], KNOWN.ravel()], ids=np.shape)
def test_a_mask_of_another_shape_is_neither_broadcast_nor_reshaped(mask):
    with pytest.raises(ValueError, match=r"the mask has shape .* the data have shape \(6, 5, 4\)"):
        complete(TRUTH, mask=mask)


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        pytest.param(TRUTH.astype(np.int8), np.float64, id="int8"),
        pytest.param(TRUTH.astype(int).tolist(), np.float64, id="list"),
        pytest.param(TRUTH.astype(np.float16), np.float32, id="float16"),
        pytest.param(TRUTH.astype(jnp.bfloat16), np.float32, id="bfloat16"),
        pytest.param(TRUTH.astype(np.float32), np.float32, id="float32"),
    ],
)
def test_data_of_every_type(data, dtype):
    """The entries are small integers, exact in each type. Their squares overflow int8."""
    obs, x = jt.Observations.from_dense(data, KNOWN), jt.hosvd(data, RANK)
    assert obs.dtype == x.dtype == dtype
    assert obs.values.tolist() == TRUTH[KNOWN].tolist()
    assert_close(x.to_dense(), TRUTH, 1e-5)


def test_the_gaps_of_integers_are_not_filled_with_integers():
    data = TRUTH.astype(np.int8)
    filled = complete(data, mask=KNOWN, penalty=1e-3).filled()
    np.testing.assert_array_equal(filled, complete(GAPPY, penalty=1e-3).filled(), strict=True)
    assert 0 < np.abs(filled - TRUTH).max() < 0.5


def test_booleans_are_0_and_1():
    data = np.zeros(SHAPE, bool)
    data[:3, :3, :2] = data[3:, 3:, 2:] = True
    assert jt.Observations.from_dense(data).values.tolist() == (1.0 * data).ravel().tolist()
    assert_close(jt.hosvd(data, RANK).to_dense(), 1.0 * data)
    filled = complete(data, mask=KNOWN).filled()
    assert filled.dtype == np.float64
    np.testing.assert_array_equal(filled[KNOWN], data[KNOWN])


def test_a_solve_of_float32_data_stays_float32_from_a_float64_start():
    f = jt.completion_loss(jt.Observations.from_dense(np.float32(GAPPY)))
    solution = jax.eval_shape(jt.minimize, f, small.start())
    assert solution.tensor.dtype == solution.value.dtype == np.float32


def test_float64_data_while_x64_is_off():
    """A single entry needs no solver, which would compile anew."""
    data = np.full(SHAPE, np.nan)
    data[1, 2, 3] = 1 / 3
    with without_x64():
        obs = jt.Observations.from_dense(GAPPY / 3)
        np.testing.assert_array_equal(obs.values, np.float32(TRUTH[KNOWN] / 3), strict=True)
        with pytest.warns(UserWarning):
            fit, table = complete(data), small.complete_frame(small.frame(data))
        assert fit.tensor.dtype == np.float32
        for filled in (fit.filled(), table.filled().ozone.to_numpy().reshape(SHAPE)):
            assert filled[1, 2, 3].item() == 1 / 3
            np.testing.assert_allclose(filled, 1 / 3, rtol=1e-6)
        with pytest.raises(ValueError, match="overflows float32"):
            complete(1e100 * GAPPY)


@pytest.mark.parametrize(
    "rank", [2, np.int64(2), [2, 2, 2], np.full(3, 2), np.full(3, 2, np.uint8)], ids=repr
)
def test_every_way_to_give_a_rank(rank):
    for x in (jt.hosvd(TRUTH, rank), complete(GAPPY, rank=rank).tensor):
        assert x.rank == RANK
        assert_close(x.to_dense(), TRUTH, 1e-5)


@pytest.mark.parametrize(
    ("rank", "cause"), [((2, 2, 9), "in mode 2: 9 > 4"), ((5, 2, 2), "mode 0 is above .* 5 > 4")]
)
@pytest.mark.parametrize("name", ["rank", "max_rank"])
def test_complete_refuses_impossible_ranks(name, rank, cause):
    with pytest.raises(ValueError, match=cause):
        jt.complete(GAPPY, **{name: rank})


def test_only_some_modes_compressed(rng):
    data = ref.dense(*ref.random_parts(rng, SHAPE, (2, 2, 4)))
    x = jt.hosvd(data, (2, 2, None))
    assert x.rank == (2, 2, 4)
    assert_close(x.to_dense(), data)
    # Two ranks of 2 leave room for only 4 of the first mode's 6, but `hosvd` keeps its identity.
    assert jax.eval_shape(lambda key: jt.random_tucker(key, SHAPE, (None, 2, 2)), jax.random.key(0)).rank == (
        4,
        2,
        2,
    )
    assert jax.eval_shape(lambda a: jt.hosvd(a, (None, 2, 2)), data).rank == (6, 2, 2)


@pytest.mark.parametrize(
    "data",
    [np.zeros(SHAPE), np.full(SHAPE, 7.0), np.pad([[[5.0]]], [(1, 4), (0, 4), (0, 3)])],
    ids=["zeros", "constant", "one spike"],
)
def test_degenerate_data_below_the_rank_asked_for(data):
    x = jt.hosvd(data, RANK)
    np.testing.assert_allclose(x.to_dense(), data, atol=1e-12)
    for u in map(np.asarray, x.factors):
        assert_close(u.T @ u, np.eye(2))
    filled = complete(data, mask=KNOWN).filled()
    # Without a penalty the spare rank leaves the gaps open, but they must stay on the data's scale.
    assert np.abs(filled - data).max() <= np.ptp(data) + 0.1 * data.max()


def test_a_huge_tensor_is_read_by_entry_but_never_formed():
    shape = (15_000, 15_000, 10_000)
    x = jt.TuckerTensor([[[2.0]]], [np.arange(n)[:, None] for n in shape])
    assert x.entries([[14_999, 3, 9_999]]).tolist() == [2 * 14_999 * 3 * 9_999]
    with pytest.raises(ValueError, match="2,250,000,000,000 entries; the limit is 2,147,483,647"):
        x.to_dense()
    with pytest.raises(ValueError, match="core of 1,000,000,000 entries; the limit is 268,435,456"):
        jt.random_tucker(jax.random.key(0), shape, 1000)


def test_the_limit_on_the_order():
    assert jt.Observations.from_coo([[1] * 12], [3.0], (2,) * 12).indices.tolist() == [[1] * 12]
    with pytest.raises(ValueError, match=r"from 2 to 12, .* order 13"):
        jt.Observations.from_coo([[1] * 13], [3.0], (2,) * 13)
