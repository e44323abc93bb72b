"""Labels, packing and declared gaps are read as their own library reads them; the process is left alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures import small
from fixtures.small import GAPPY, KNOWN, TRUTH
from threadpoolctl import threadpool_info, threadpool_limits

import jaxtucker as jt
from jaxtucker import adapters
from jaxtucker._process import one_blas_thread
from jaxtucker.adapters.coordinates import coordinate


def known_sum(data, **request):
    sample = adapters.read(data, adapters.Request(**request)).sample.known()
    return sample.values.sum()


def test_weights_of_a_long_table_go_by_its_index():
    table, weights = small.frame(TRUTH), pd.Series(1.0 * KNOWN.ravel())
    shuffled, columns = table.sample(frac=1, random_state=0), {"columns": small.INDEX, "value": "ozone"}
    assert known_sum(shuffled, weights=weights, **columns) == np.nansum(GAPPY)
    with pytest.raises(ValueError, match="weights has nothing for 0"):
        known_sum(shuffled, weights=weights[1:], **columns)


def test_levels_go_by_name_where_they_share_their_labels():
    index = pd.MultiIndex.from_product([range(3)] * 2, names=["from", "to"])
    trips = pd.Series(np.arange(9.0), index)
    assert known_sum(trips, mask=(trips > 4).swaplevel()) == 5 + 6 + 7 + 8


def test_a_mask_goes_by_any_index_of_xarray():
    array = xr.DataArray(np.arange(6.0).reshape(3, 2), {"id": ("site", list("cab"))}, ("site", "day"))
    array = array.set_xindex("id")
    assert known_sum(array, mask=(array < 2).sortby("id")) == 1


def test_declared_gaps_hold_inside_a_list():
    rows = [xr.DataArray([1.0, -9, 2], attrs={"_FillValue": -9})] * 2
    assert known_sum(rows) == 6


def test_repeated_text_is_added_as_numbers():
    index = pd.MultiIndex.from_tuples([(0, 0), (0, 0), (0, 1), (1, 0)])
    assert known_sum(pd.Series(["1", "2", "4", "8"], index), duplicates="sum") == 15


def test_missing_and_distant_dates_keep_the_order():
    dates = pd.DatetimeIndex(["2200-01-01", None, "1700-01-01", "1950-01-01"]).as_unit("ns")
    found = coordinate(dates)
    assert found.is_time and np.argsort(found.places).tolist() == [1, 2, 3, 0]


def test_a_long_table_keeps_its_attributes_also_when_saved(tmp_path):
    table = small.frame()
    table.attrs["units"] = "ppb"
    jt.save(tmp_path / "fit.jt", small.complete_frame(table))
    assert jt.load(tmp_path / "fit.jt").filled().attrs == {"units": "ppb"}
    table.attrs["units"] = "ppm"
    with pytest.raises(ValueError, match="units of the table differ"):
        jt.load(tmp_path / "fit.jt").fold_in(table, "site")


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_calls_in_threads_restore_blas_whichever_ends_first(order):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def within(limit, pool):
        pool.submit(limit.__enter__).result()
        return lambda: pool.submit(limit.__exit__, None, None, None).result()

    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        # threadpoolctl heeds only one thread at a time, so the first one also sets the count to begin with.
        reset, before = within(threadpool_limits.wrap(2, "blas"), first), threads()
        exits = [within(one_blas_thread(), pool) for pool in (first, second)]
        assert threads() == {1}
        for number in order:
            exits[number]()
        assert threads() == before
        reset()


def test_a_call_in_a_thread_warns_at_its_own_line_and_changes_no_filter():
    data = GAPPY.copy()
    data[0] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        thread = threading.Thread(target=lambda: jt.complete(data, **small.FIXED))
        thread.start()
        thread.join()
        assert warnings.filters == filters
    assert [w.filename for w in caught if "slice 0 of mode 0" in str(w.message)] == [__file__]


@pytest.mark.parametrize("options", [{}, {"index": small.INDEX, "value": "ozone"}], ids=["wide", "long"])
def test_a_table_of_dask_is_told_how_to_convert(options):
    table = pytest.importorskip("dask.dataframe").from_pandas(small.frame(), 1)
    with pytest.raises((TypeError, ValueError), match=r"to pandas first, with data\.compute\(\)"):
        jt.complete(table, **options)
