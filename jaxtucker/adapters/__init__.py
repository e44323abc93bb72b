"""Other libraries' types, one file each.

An adapter is a module with `accepts(data)` and `read(data, request)`. It returns the entries and, for a
type with labels, an object that turns arrays back into that type. `base.py` has the protocol, and
`array.py` is the shortest example. All checks of the data happen here.
"""

from typing import Any

from jaxtucker._pytree import is_concrete
from jaxtucker.adapters import array, dataarray, dataframe, sparse
from jaxtucker.adapters.base import Adapter, Reading, Request

__all__ = ["Reading", "Request", "read"]

# The first that accepts the data reads them.
_ADAPTERS: tuple[Adapter, ...] = (dataframe, dataarray, sparse, array)


def read(data: Any, request: Request) -> Reading:
    """The entries of any supported type, and what else it says about them."""
    if not is_concrete((data, request.mask, request.weights)):
        raise TypeError(
            "complete makes its choices on the host, so it cannot run under jit, vmap or grad; minimize can"
        )
    adapter = next(adapter for adapter in _ADAPTERS if adapter.accepts(data))
    if adapter is not dataframe and (request.columns is not None or request.value is not None):
        raise TypeError(f"index and value name columns of a pandas DataFrame, not of {type(data).__name__}")
    return adapter.read(data, request)
