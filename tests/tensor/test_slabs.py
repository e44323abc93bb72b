"""`hosvd` and `hooi` of arrays that stay on disk."""

import dask.array
import numpy as np
import pytest
import reference as ref
import xarray as xr
from fixtures.small import without_x64

import jaxtucker as jt
from jaxtucker.tensor import slabs

SHAPE = (24, 20, 16)


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_SIZE", 1920)


@pytest.fixture
def array(rng):
    return ref.dense(*ref.random_parts(rng, SHAPE, (3, 3, 3))) + 0.01 * rng.standard_normal(SHAPE)


def error(x, a):
    return np.linalg.norm(ref.dense(x.core, x.factors) - a) / np.linalg.norm(a)


def counted(array, chunks):
    """A dask array, and a list of the sizes of the chunks that it has computed."""
    sizes, lazy = [], dask.array.from_array(array, chunks)
    return lazy.map_blocks(lambda b: sizes.append(b.size) or b, meta=np.empty((0, 0, 0))), sizes


@pytest.mark.parametrize(
    "chunks", [SHAPE, (6, 20, 16), (24, 10, 16), (12, 10, 8), ((0, 12, 0, 12), 20, 16)], ids=str
)
def test_every_chunk_is_computed_at_most_once_in_a_pass(array, chunks):
    in_memory = error(jt.hooi(array, 2), array)
    for compress, most in (
        (lambda a: jt.hooi(a, 2), 1.0001 * in_memory),
        (lambda a: jt.hosvd(a, rtol=0.1), 0.1),
    ):
        lazy, sizes = counted(array, chunks)
        assert error(compress(lazy), array) <= most
        assert sum(sizes) <= 4 * array.size


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_map_is_cut_across_its_slowest_mode_and_its_shortest_is_read_first(
    array, order, tmp_path, monkeypatch
):
    np.save(tmp_path / "a.npy", np.asarray(array, order=order))
    seen, update = [], slabs._updated
    monkeypatch.setattr(
        slabs, "_updated", lambda s, slab, k: seen.append((k, slab.shape)) or update(s, slab, k)
    )
    x = jt.hosvd(np.asarray(np.load(tmp_path / "a.npy", mmap_mode="r")), (3, None, 3))
    assert seen[0] == (2, (6, 20, 16) if order == "C" else (24, 5, 16))
    assert np.array_equal(x.factors[1], np.eye(20))
    assert error(x, array) < 1.001 * error(jt.hosvd(array, (3, None, 3)), array)


@pytest.mark.parametrize("kind", [xr.Variable, lambda dims, data: xr.DataArray(data, dims=dims)])
def test_chunked_objects_of_xarray_are_read_in_slabs(array, kind):
    lazy, sizes = counted(array, (6, 20, 16))
    assert error(jt.hosvd(kind(list("tyx"), lazy), rtol=0.1), array) <= 0.1
    assert array.size < sum(sizes) <= 4 * array.size


def test_underflow_is_judged_for_the_whole_array(array):
    tail = array * (np.arange(24) < 12)[:, None, None] + 1e-60
    with without_x64():
        assert error(jt.hosvd(counted(tail, (6, 20, 16))[0], rtol=0.1), tail) <= 0.1
        with pytest.raises(ValueError, match="underflows float32"):
            jt.hosvd(counted(1e-60 * array, (6, 20, 16))[0], rtol=0.1)


@pytest.mark.parametrize("part", [slice(2), slice(None)], ids=["small", "large"])
def test_the_mask_of_a_lazy_array_is_not_dropped(array, part):
    with pytest.raises(ValueError, match="masked entries"):
        jt.hosvd(dask.array.ma.masked_greater(dask.array.from_array(array[part], 8), 1), 2)


def test_an_array_that_cannot_shrink_enough_is_refused_unread():
    with pytest.raises(ValueError, match=r"reshape a mode .* the limit"):
        jt.hosvd(dask.array.ones((2**15, 2**15, 4)), rtol=0.1)
