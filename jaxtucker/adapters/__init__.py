"""Other libraries' types, one file each.

An adapter is a module with `accepts(data, request)` and `read(data, request)`. It returns the entries and,
for a type with labels, an object that turns arrays back into that type. `base.py` has the protocol, and
`array.py` is the shortest example. A new type takes a new file, and a place in `_ADAPTERS`. All checks of
the data happen here. `labels.py` and `coordinates.py` serve all labelled types, `columns.py` those of pandas,
and `alignment.py` and `encoding.py` those of xarray.
"""

from typing import Any

from jaxtucker._pytree import is_concrete
from jaxtucker.adapters import array, dataarray, dataset, long_table, series, sparse, wide_table
from jaxtucker.adapters.base import Adapter, Reading, Request
from jaxtucker.tensor.checks import check_filled

__all__ = ["Reading", "Request", "read"]

# The first that accepts the data reads them.
_ADAPTERS: tuple[Adapter, ...] = (long_table, wide_table, series, dataset, dataarray, sparse, array)


def _conversion(data: Any) -> str | None:
    """The call that turns a table of Polars or Dask into one of pandas."""
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        return ".collect().to_pandas()" if type(data).__name__ == "LazyFrame" else ".to_pandas()"
    return (
        ".compute()"
        if library.startswith("dask") and type(data).__name__ in ("DataFrame", "Series")
        else None
    )


def read(data: Any, request: Request) -> Reading:
    """The entries of any supported type, and what else it says about them."""
    if not is_concrete((data, request.mask, request.weights)):
        raise TypeError(
            "complete makes its choices on the host, so it cannot run under jit, vmap or grad; minimize can"
        )
    try:
        reading = next(adapter for adapter in _ADAPTERS if adapter.accepts(data, request)).read(data, request)
    except (TypeError, ValueError) as error:
        if (conversion := _conversion(data)) is None:
            raise
        raise type(error)(f"{error}. Convert this table to pandas first, with data{conversion}") from error
    check_filled(reading.sample.shape, len(reading.sample.values))
    return reading
