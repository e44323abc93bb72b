"""The compact parametrization of Appendix B."""

import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.maps import partials_of
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.sweeps import new_rows
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.tucker import TuckerTensor


def compact(v: TangentVector) -> TangentVector:
    """The same vector with the fewest spare columns: ℓₖ in mode k, whose span is unique.

    Its `core` has shape rank + ℓ, which is also the bound that `retract` then truncates to. That
    shape depends on the values, so this does not run under `jit`.
    """
    point, floor = v.point, 100 * jnp.finfo(v.core.dtype).eps * v.norm()
    factors = []
    for mode, (u, rank) in enumerate(zip(v.base.factors, np.asarray(point.rank), strict=True)):
        left, values, _ = np.linalg.svd(np.asarray(new_rows(point, v.core, mode))[rank:], full_matrices=False)
        basis = np.asarray(u)
        kept = np.hstack([basis[:, :rank], basis[:, rank:] @ left[:, values > floor]])
        factors.append(kept if kept.size else basis[:, :1])
    width = [u.shape[1] for u in factors]
    base = TuckerTensor(v.base.core[tuple(map(slice, width))], factors)
    narrow = Point(base, point.rank, tuple(s[:w] for s, w in zip(point.singular_values, width, strict=True)))
    return project(narrow, partials_of(v.to_tucker(), base), narrow.bound)
