"""The public conversions to and from other libraries' types."""

from typing import Any

import numpy as np

from jaxtucker._extras import is_a, is_sparse, require
from jaxtucker.adapters import sparse
from jaxtucker.sampling.entries import Merge
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.dtypes import float_dtype
from jaxtucker.tensor.tucker import TuckerTensor, check_single


def as_observations(x: Any, *, duplicates: Merge = "error") -> Observations:
    """The stored entries of a sparse tensor. Those not stored, and NaN, are missing, not zero.

    A stored zero is a known value. Where a format pads blocks or diagonals with zeros, none can be told
    from that padding, so all count as gaps, with a warning.

    Args:
        x: A SciPy sparse array of any order, any sparse array of JAX, or a pyttb `sptensor`.
            `Observations` are returned as they are, and anything else goes to `Observations.from_dense`.
        duplicates: As in `Observations.from_coo`. SciPy and JAX themselves take the "sum".
    """
    if isinstance(x, Observations):
        return x
    if is_a(x, "pandas", "DataFrame"):
        raise TypeError("Observations have no labels; pass a DataFrame to complete")
    if not is_sparse(x):
        return Observations.from_dense(x)
    return Observations.from_coo(*sparse.entries(x, duplicates), x.shape)


def as_tucker(x: Any) -> TuckerTensor:
    """A `TuckerTensor` from TensorLy's `TuckerTensor`, pyttb's `ttensor` or a pair (core, factors)."""
    if isinstance(x, TuckerTensor):
        return x
    if is_a(x, "pyttb", "ttensor"):
        factors = [u.toarray() if is_sparse(u) else u for u in x.factor_matrices]
        return TuckerTensor(x.core.full().data, factors)
    if is_a(x, "tensorly.tucker_tensor", "TuckerTensor") or (isinstance(x, tuple | list) and len(x) == 2):
        core, factors = x
        if isinstance(core, tuple) or is_a(core, "tensorly.tucker_tensor", "TuckerTensor"):
            raise TypeError("this looks like ((core, factors), errors) from TensorLy; pass its first item")
        return TuckerTensor(core, factors)
    raise TypeError(
        f"as_tucker takes a Tucker tensor of TensorLy or pyttb, or (core, factors), not {type(x).__name__}; "
        "to compress a dense array use hosvd"
    )


def to_tensorly(x: TuckerTensor) -> Any:
    """A copy as TensorLy's `TuckerTensor`, in its current backend."""
    core, *factors = map(require("tensorly", "tensorly").tensor, _parts(x))
    return require("tensorly.tucker_tensor", "tensorly").TuckerTensor((core, factors))


def to_pyttb(x: TuckerTensor) -> Any:
    """A copy as pyttb's `ttensor`, in float64."""
    ttb = require("pyttb", "pyttb")
    float_dtype(_parts(x)[0].dtype, "a tensor for pyttb")
    core, *factors = (np.asfortranarray(part, float) for part in _parts(x))
    return ttb.ttensor(ttb.tensor(core), factors)


def _parts(x: TuckerTensor) -> list[np.ndarray]:
    if not isinstance(x, TuckerTensor):
        raise TypeError(f"expected a TuckerTensor, such as a result's .tensor, not {type(x).__name__}")
    return [np.array(part) for part in (check_single(x).core, *x.factors)]
