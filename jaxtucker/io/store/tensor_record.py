"""A `TuckerTensor` in a saved file."""

from typing import Any

from jaxtucker._pytree import assemble
from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.tensor.checks import check_shape
from jaxtucker.tensor.scales import for_precision
from jaxtucker.tensor.tucker import TuckerTensor


def write(x: Any) -> Record:
    """The stored fields of a Tucker tensor, on the device or on the host."""
    return {"core": x.core, "factors": list(x.factors)}


def read(record: Record, place: Placer) -> TuckerTensor:
    """The tensor, with the leading batch axes that `vmap` may have given it."""
    core, factors = record["core"], record["factors"]
    batch = core.ndim - len(factors)
    if batch < 0 or [u.shape[batch + 1 :] for u in factors] != [(r,) for r in core.shape[batch:]]:
        raise ValueError(f"a core of shape {core.shape} does not fit factors {[u.shape for u in factors]}")
    check_shape([u.shape[batch] for u in factors])
    core, factors = (core, factors) if batch else for_precision(core, factors)
    core, *factors = (place(part, is_data=True) for part in (core, *factors))
    return assemble(TuckerTensor, {"core": core, "factors": tuple(factors)})
