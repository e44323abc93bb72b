"""Ways back onto the variety from X + sV."""

import jax

from jaxtucker.geometry.point import Point, canonical
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.truncation import truncate


def hosvd_retraction(v: TangentVector, rank: jax.Array | None = None) -> Point:
    """P^HO(X + V), computed on a core of twice the bound (section 7.1). The default rank is the bound."""
    moved = v.added_to(v.base.core)
    # The mode that is truncated last comes out in its singular vectors.
    return canonical(truncate(moved, v.base.rank, rank), moved.rank[-1] > v.base.rank[-1])
