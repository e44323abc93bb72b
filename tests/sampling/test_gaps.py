"""Whatever a type calls missing is a gap, and input past a limit is refused before it takes memory."""

import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from fixtures.small import GAPPY, KNOWN, TRUTH, complete

import jaxtucker as jt

VALUES, GAP = np.arange(1.0, 13).reshape(3, 4), np.arange(12).reshape(3, 4) % 5 == 0


def marked(fill, dtype=float):
    return np.where(GAP, fill, VALUES).astype(dtype)


def masked():
    return np.ma.masked_array(marked(-9999), GAP)


def lazy():
    return dask.array.from_array(masked(), (2, 2), asarray=False)


def encoded(array, **encoding):
    array = xr.DataArray(array)
    array.encoding = encoding
    return array


FORMS = {
    "rows that are masked": lambda: list(masked()),
    "masked constants": lambda: [list(row) for row in masked()],
    "lazy and masked": lazy,
    "lazy rows": lambda: list(lazy()),
    "a DataArray of that": lambda: xr.DataArray(lazy()),
    "None": lambda: marked(None, object),
    "NA": lambda: pd.DataFrame(marked(np.nan)).convert_dtypes().to_numpy(),
    "NA in lists": lambda: pd.DataFrame(marked(np.nan)).convert_dtypes().to_numpy().tolist(),
    "an Arrow table": lambda: pa.Table.from_pandas(pd.DataFrame(marked(np.nan), columns=list("abcd"))),
    "_FillValue": lambda: xr.DataArray(marked(-999, np.int16), attrs={"_FillValue": np.int16(-999)}),
    "missing_value in float32": lambda: xr.DataArray(marked(1e20, np.float32), attrs={"missing_value": 1e20}),
    "after float32": lambda: xr.DataArray(marked(1e20, np.float32).astype(float), attrs={"_FillValue": 1e20}),
    "several": lambda: xr.DataArray(marked(-1 - VALUES % 2), attrs={"missing_value": [-1, -2]}),
    "as text": lambda: xr.DataArray(marked(-999), attrs={"missing_value": "-999"}),
    "in the encoding": lambda: encoded(marked(-999), _FillValue=-999),
    "in the units of a packed file": lambda: encoded(marked(np.nan), _FillValue=2, scale_factor=0.5),
}


@pytest.mark.parametrize("name", FORMS)
def test_what_a_type_calls_missing(name):
    obs = jt.as_observations(FORMS[name]())
    assert (obs.indices.tolist(), obs.values.tolist()) == (np.argwhere(~GAP).tolist(), VALUES[~GAP].tolist())


def test_masks_nested_at_any_depth():
    assert jt.Observations.from_dense([[list(masked())] * 2, (masked(), masked())]).count == 4 * (~GAP).sum()


def test_a_missing_mask_hides_and_a_missing_weight_is_refused():
    assert jt.Observations.from_dense(VALUES, np.ma.masked_array(np.ones((3, 4), bool), GAP)).count == 9
    assert jt.Observations.from_dense(masked(), weights=masked()).weights.tolist() == VALUES[~GAP].tolist()
    with pytest.raises(ValueError, match=r"weights must be finite.* NaN"):
        jt.Observations.from_dense(VALUES, weights=np.ma.masked_array(VALUES, GAP))


def test_a_fill_value_is_filled_and_its_attribute_stays():
    filled = complete(xr.DataArray(np.where(KNOWN, TRUTH, -999), attrs={"_FillValue": -999})).filled()
    np.testing.assert_allclose(filled, TRUTH, atol=1e-4)
    assert filled.attrs == {"_FillValue": -999}


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray])
@pytest.mark.parametrize("dtype", ["timedelta64[s]", "datetime64[s]"])
def test_times_are_refused_by_name(dtype, wrap):
    with pytest.raises(TypeError, match=f"numbers, not {dtype[:8]}"):
        jt.complete(wrap(VALUES.astype(int).astype(dtype)))


def test_raw_ids_are_refused_with_the_way_out():
    ids = [[0, 0, 0], [1, 1_500_000_000, 1], [2, 7, 1]]
    obs = jt.Observations.from_coo(ids, [1.0, 2, 3], (3, 1_500_000_001, 2))
    for work in (jt.complete, lambda obs: complete(GAPPY).fold_in(obs, 1)):
        with pytest.raises(ValueError, match=r"mode 1 has 1,500,000,001 slices for 3 entries.*np\.unique"):
            work(obs)
    for work in (lambda: jt.spectral_start(obs, 1), lambda: jt.random_tucker(0, obs.shape, 1)):
        with pytest.raises(ValueError, match=r"mode 1 needs a factor of 1,500,000,001 × 1.*np\.unique"):
            work()


@pytest.mark.parametrize("wrap", [lambda a: a, xr.DataArray, lambda a: xr.DataArray(a).to_dataset(name="t")])
def test_a_lazy_array_that_cannot_fit_is_not_computed(wrap):
    with pytest.raises(ValueError, match=r"1,000,000,000,000 entries; the limit .* Select a part"):
        jt.complete(wrap(dask.array.zeros((10**4,) * 3, chunks=-1)))
