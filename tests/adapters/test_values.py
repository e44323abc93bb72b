"""Known entries come back as they went in, and fills can be written with the encoding that they keep."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from fixtures.small import complete

import jaxtucker as jt
from jaxtucker import adapters
from jaxtucker.adapters.encoding import writable

pytestmark = pytest.mark.filterwarnings("error")

LARGE = 2**60 + 1 + np.arange(6).reshape(3, 2)
KNOWN = np.arange(6).reshape(3, 2) != 3
FILLED = xr.DataArray(np.where(KNOWN, LARGE, -1), attrs={"_FillValue": -1})
WITH_LARGE_INTEGERS = {
    "array": (LARGE, {"mask": KNOWN}),
    "list": (np.where(KNOWN, LARGE.astype(object), None).tolist(), {}),
    "sparse": (scipy.sparse.coo_array(LARGE * KNOWN), {}),
    "nullable": (pd.DataFrame(LARGE, dtype="Int64").where(KNOWN), {}),
    "objects": (pd.DataFrame(np.where(KNOWN, LARGE.astype(object), None)), {}),
    "mixed": (pd.DataFrame({"a": [2**60 + 1, 2.5, None], "b": [1.0, 2, 3]}, dtype=object), {}),
    "weights": (pd.DataFrame(LARGE, list("abc")), {"weights": 1.0 * KNOWN}),
    "Series": (pd.DataFrame(LARGE).stack()[1:], {}),
    "long": (pd.DataFrame(LARGE).stack().reset_index(), {"index": ["level_0", "level_1"], "value": 0}),
    "DataArray": (FILLED, {}),
    "Dataset": (FILLED.to_dataset(name="v"), {}),
}


@pytest.mark.parametrize("name", WITH_LARGE_INTEGERS)
def test_integers_that_would_change_are_refused(name):
    data, options = WITH_LARGE_INTEGERS[name]
    with pytest.raises(ValueError, match=r"the integer 11529215046068469\d\d in .* more digits"):
        jt.complete(data, **options)


@pytest.mark.parametrize("form", [lambda table: table, xr.Dataset.from_dataframe])
def test_large_integers_without_a_gap_stay_until_a_new_slice_has_one(form):
    table = pd.DataFrame({"a": [1.0, np.nan, 3], "b": [2.0, 4, 6], "id": LARGE[:, 0]})
    fit = complete(form(table), rank=1, variables=1)
    assert fit.filled()["id"].values.tolist() == LARGE[:, 0].tolist()
    with pytest.raises(ValueError, match="more digits"):
        fit.fold_in(form(pd.DataFrame({"a": [4.0]}, [3])), "index")


@pytest.mark.filterwarnings("ignore:Concatenating sparse")
@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_sparse_column_is_read_as_pandas_reads_it(fill):
    dense = pd.DataFrame([[0.0, 0], [1, np.nan], [2, 4]])
    fit = complete(dense.astype(pd.SparseDtype(float, fill)), rank=1)
    new = pd.DataFrame([[0.0, np.nan]], [3]).astype(pd.SparseDtype(float, 0.0))
    filled = np.asarray(fit.fold_in(new, 0).filled(), float)
    assert filled[1, 1] == pytest.approx(2, abs=0.05)
    assert filled[0].tolist() == [0, 0] and filled[3, 0] == 0


def test_an_empty_column_of_arrow_is_one_of_numbers():
    table = pd.DataFrame({"a": [1.0, 2], "b": [2.0, 4], "c": pd.array([None] * 2, "null[pyarrow]")})
    assert adapters.read(table, adapters.Request()).sample.shape == (2, 3)


@pytest.mark.parametrize(
    ("packing", "fits", "spoils"),
    [
        ({"dtype": "int8", "_Unsigned": "true", "_FillValue": np.int8(-1)}, 254.2, 254.8),
        ({"dtype": "uint8", "_Unsigned": "false", "_FillValue": np.uint8(128)}, 127.2, 130),
        ({"dtype": "int16", "scale_factor": -0.01, "add_offset": 280.0}, 300.004, 700),
        ({"dtype": "int8", "scale_factor": 0.1, "_FillValue": -99}, 12.7, 12.8),
        ({"dtype": "int8", "scale_factor": 0.1, "_FillValue": -99}, -12.8, -9.9),
        ({"dtype": "bool"}, 1, 0.6),
        ({"dtype": "float32", "_FillValue": 5.0}, np.pi, 5),
        ({"dtype": "float32"}, 1e30, 1e40),
        ({"dtype": "float32"}, 1e-30, 1e-50),
        ({"dtype": "int16", "missing_value": -9}, -8, -9.2),
    ],
)
def test_a_packing_is_kept_only_if_the_values_survive_it(packing, fits, spoils):
    assert writable(packing | {"zlib": True}, np.array([1.0, fits])) == packing | {"zlib": True}
    assert writable(packing | {"zlib": True}, np.array([1.0, spoils])) == {"zlib": True}


def test_a_scale_may_be_an_array_of_one_number():
    assert set(writable({"dtype": "int16", "scale_factor": np.array([0.01])}, np.array([1.0, 700]))) == set()


def test_a_valid_range_is_decoded_as_the_data_were():
    attrs = {"_Unsigned": "true", "scale_factor": 2.0, "valid_range": np.int8([0, -6])}
    array = xr.decode_cf(xr.Dataset({"v": (("y", "x"), np.int8([[1, -100], [3, 4]]), attrs)}))["v"]
    assert adapters.read(array, adapters.Request()).bounds == (0, 500)
