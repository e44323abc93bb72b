"""The compact parametrization of Appendix B."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import project_tensor
from jaxtucker.geometry.sweeps import new_rows
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import matmul
from jaxtucker.tensor.subspaces import leading_vectors
from jaxtucker.tensor.tucker import TuckerTensor


def compact(v: TangentVector) -> TangentVector:
    """The same vector with the fewest spare columns: ℓₖ in mode k, whose span is unique.

    Its `core` has shape rank + ℓ, which is also the bound that `retract` then truncates to. That
    shape depends on the values, so this does not run under `jit`.
    """
    fixed = jax.lax.stop_gradient(v)
    point, floor = v.point, 100 * jnp.finfo(v.core.dtype).eps * fixed.norm()
    factors = []
    for mode, (u, rank) in enumerate(zip(v.base.factors, np.asarray(point.rank).tolist(), strict=True)):
        rows = new_rows(point, v.core, mode)
        count = int(jnp.sum(left_singular(jax.lax.stop_gradient(rows))[1] > floor))
        kept = jnp.hstack([u[:, :rank], matmul(u, leading_vectors(rows, count))]) if count else u[:, :rank]
        factors.append(kept if kept.size else u[:, :1])
    width = [u.shape[1] for u in factors]
    base = TuckerTensor(v.base.core[tuple(map(slice, width))], factors)
    narrow = Point(base, point.rank, tuple(s[:w] for s, w in zip(point.singular_values, width, strict=True)))
    return project_tensor(narrow, v.to_tucker(), narrow.bound)
