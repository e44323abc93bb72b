"""Other libraries' types, one file each.

An adapter is a function of the data and a `Request`. It returns the entries and, for a type with labels, an
object that turns arrays back into that type. `base.py` has the protocol, and `array.py` is the shortest
example. `labels.py` and `coordinates.py` serve all labelled types, `columns.py` those of pandas, and
`alignment.py` and `encoding.py` those of xarray. All checks of the data happen here.
"""

from typing import Any

from jaxtucker._extras import is_a, is_sparse
from jaxtucker._pytree import is_concrete
from jaxtucker.adapters import array, labelled_array, long_table, series, sparse, wide_table
from jaxtucker.adapters.base import Reading, Request
from jaxtucker.tensor.checks import check_filled

__all__ = ["Reading", "Request", "read"]

_LABELLED = {
    ("pandas", "DataFrame"): wide_table.read,
    ("pandas", "Series"): series.read,
    ("xarray", "DataArray"): labelled_array.read_array,
    ("xarray", "Dataset"): labelled_array.read_dataset,
}
# The calls that turn a table of Polars or Dask into one of pandas.
_CONVERSIONS = {"polars": "to_pandas()", "dask": "compute()", "dask_expr": "compute()"}


def read(data: Any, request: Request) -> Reading:
    """The entries of any supported type, and what else it says about them."""
    if not is_concrete((data, request.mask, request.weights)):
        raise TypeError("complete runs on the host, so it cannot run under jit, vmap or grad; minimize can")
    unlabelled = sparse.read if is_sparse(data) else array.read
    adapter = next((own for kind, own in _LABELLED.items() if is_a(data, *kind)), unlabelled)
    is_long = request.columns is not None or request.value is not None
    try:
        reading = long_table.read(data, request) if is_long else adapter(data, request)
    except (TypeError, ValueError) as error:
        if not (call := _CONVERSIONS.get(type(data).__module__.partition(".")[0])) or hasattr(data, "chunks"):
            raise
        raise type(error)(f"{error}. Convert this table to pandas first, with data.{call}") from error
    check_filled(reading.sample.shape, len(reading.sample.values))
    return reading
