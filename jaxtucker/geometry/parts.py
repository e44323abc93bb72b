"""The space of one unknown: a Tucker tensor under a bound, or an array.

A move of norm 1 has the length `unit` among the coordinates. A bias acts on every entry of a tensor at once,
and one tensor may weigh far more than another, so in their own units they would spoil the condition.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point, leading, point_in_range, restrict
from jaxtucker.geometry.projection import outside, partials_of, project
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, times
from jaxtucker.tensor.tucker import TuckerTensor, widen


@stage
def _padded(x: TuckerTensor, *, bound: Shape) -> TuckerTensor:
    return widen(x, bound)


@stage
def _as_point(x: TuckerTensor, *, bound: Shape) -> Point:
    return point_in_range(x, bound)


def padded_point(x: TuckerTensor, bound: Shape) -> Point:
    """The padded form of any tensor within the bound. It is padded first, so all ranks share one program."""
    return _as_point(_padded(x, bound=bound), bound=bound)


class TuckerSpace(Pytree):
    """The tangent cone at a tensor, up to the rank `limit`. At the tensor's own rank it is the tangent space.

    The coordinates of a vector are (C, WₖΣₖ). Small singular values do not spoil their condition. The first
    tensor among the unknowns is the measure of all others, and so has no `unit`.
    """

    point: Point
    limit: jax.Array
    unit: jax.Array | None = None

    @property
    def position(self) -> TuckerTensor:
        return self.point.tensor

    def at(self, x: TuckerTensor) -> "TuckerSpace":
        """The tangent space at another tensor within the bound."""
        point = padded_point(x, self.position.rank)
        return self.replace(point=point, limit=point.rank)

    def norm(self) -> jax.Array:
        return self.with_unit(times, self.point.norm())

    def coordinates(self, v: TangentVector) -> TuckerTensor:
        return self.with_unit(times, v._coordinates())

    def vector(self, z: TuckerTensor) -> TangentVector:
        z, x = self.with_unit(divide, z), self.position
        # A product with 1/σ, which is 0 beyond the rank, compiles to less than a division and a mask.
        inverses = (divide(jnp.ones_like(s), s)[None, :] for s in self.point.singular_values)
        factors = map(times, map(outside, x.factors, leading(x.rank, self.limit), z.factors), inverses)
        return TangentVector(self.point, restrict(z.core, self.limit), tuple(factors))

    def project(self, partials: TuckerTensor) -> TuckerTensor:
        return self.with_unit(divide, project(self.point, partials, self.limit)._coordinates())

    def retract(self, z: TuckerTensor) -> "TuckerSpace":
        point = hosvd_retraction(self.vector(z), self.limit)
        return self.replace(point=point, limit=point.rank)

    def transport(self, z: TuckerTensor, source: "TuckerSpace") -> TuckerTensor:
        v = source.replace(unit=None).vector(z)
        return self.replace(unit=None).project(partials_of(v.to_tucker(), self.position))

    def with_unit(self, operation: Callable[..., jax.Array], arrays: Any) -> Any:
        """A pytree of arrays, multiplied or divided by the unit."""
        return arrays if self.unit is None else jax.tree.map(lambda a: operation(a, self.unit), arrays)


class ArraySpace(Pytree):
    """An array among the unknowns."""

    position: jax.Array
    unit: jax.Array

    def norm(self) -> jax.Array:
        return self.unit * jnp.linalg.norm(self.position.ravel())

    def coordinates(self, v: jax.Array) -> jax.Array:
        return times(v, self.unit)

    def vector(self, z: jax.Array) -> jax.Array:
        return divide(z, self.unit)

    def project(self, partials: jax.Array) -> jax.Array:
        return divide(partials, self.unit)

    def retract(self, z: jax.Array) -> "ArraySpace":
        return self.replace(position=self.position + self.vector(z))

    def transport(self, z: jax.Array, source: "ArraySpace") -> jax.Array:
        return z
