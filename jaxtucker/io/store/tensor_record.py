"""A `TuckerTensor` in a saved file."""

import numpy as np

from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.tensor.tucker import TuckerTensor


def write(x: TuckerTensor) -> Record:
    """The stored fields of `x`."""
    return {"core": x.core, "factors": list(x.factors)}


def read(record: Record, place: Placer) -> TuckerTensor:
    """The tensor, with the leading batch axes that `vmap` may have given it."""
    core, factors = record["core"], record["factors"]
    batch = core.ndim - len(factors)
    # The constructor checks the shapes, but knows no batches.
    one = TuckerTensor(np.zeros(core.shape[batch:]), [np.zeros(u.shape[batch:]) for u in factors])
    return one.replace(core=place(core), factors=tuple(map(place, factors)))
