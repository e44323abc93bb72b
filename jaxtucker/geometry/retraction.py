"""Ways back onto the variety from X + sV."""

import jax

from jaxtucker.geometry.point import Point, canonical
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor, orthonormalize


def hosvd_retraction(v: TangentVector, rank: jax.Array | None = None) -> Point:
    """P^HO(X + V), computed on a core of twice the bound (section 7.1). The default rank is the bound."""
    moved = v.added_to(v.base.core)
    # The mode that is truncated last comes out in its singular vectors.
    return canonical(truncate(moved, v.base.rank, rank), moved.rank[-1] > v.base.rank[-1])


def straight_step(v: TangentVector) -> Point:
    """X + V for a vector with one term, which stays on the variety (section 3.2)."""
    factors = [u + w for u, w in zip(v.base.factors, v.factors, strict=True)]
    return canonical(orthonormalize(TuckerTensor(v.base.core + v.core, factors)))
