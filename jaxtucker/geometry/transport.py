"""Vector transport by projection."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import partials_of, project
from jaxtucker.geometry.tangent import TangentVector


def transport(vectors: Sequence[TangentVector], point: Point) -> list[TangentVector]:
    """Project vectors from one foot point onto the tangent space at `point`."""

    def one(parts: tuple) -> tuple:
        ambient = TangentVector(vectors[0].point, *parts).to_tucker()
        moved = project(point, partials_of(ambient, point.tensor), point.rank)
        return moved.core, moved.factors

    # Stacked, they are compiled once.
    moved = jax.vmap(one)(jax.tree.map(lambda *a: jnp.stack(a), *[(v.core, v.factors) for v in vectors]))
    return [TangentVector(point, *jax.tree.map(lambda a, i=i: a[i], moved)) for i in range(len(vectors))]
