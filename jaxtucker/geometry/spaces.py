"""The spaces that unknowns live in: a Tucker tensor under a bound, an array, and their product.

A space stands at a point. Its vectors are flat real arrays whose plain dot product is the Riemannian one, so
a solver adds and multiplies them without knowing what the unknowns are.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.geometry.point import Point, as_point, filled, parameters
from jaxtucker.geometry.projection import partials_of, project, project_tensor, regauge
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, times
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.tucker import TuckerTensor, widen


@stage
def _padded(x: TuckerTensor, *, bound: Shape) -> TuckerTensor:
    return widen(x, bound)


@stage
def _as_point(x: TuckerTensor, *, bound: Shape) -> Point:
    return as_point(x, bound)


class TuckerSpace(Pytree):
    """The tangent cone at a tensor, up to the rank `limit`. At the tensor's own rank it is the tangent space.

    The coordinates of a vector are (C, WₖΣₖ). Small singular values do not spoil their condition.
    """

    point: Point
    limit: jax.Array

    @classmethod
    def at(cls, x: TuckerTensor, bound: Shape) -> "TuckerSpace":
        """The tangent space at any tensor within the bound. Padded first, all ranks share one program."""
        point = _as_point(_padded(x, bound=bound), bound=bound)
        return cls(point, point.rank)

    @property
    def position(self) -> TuckerTensor:
        return self.point.tensor

    def norm(self) -> jax.Array:
        return self.point.norm()

    def coordinates(self, v: TangentVector) -> TuckerTensor:
        return v._coordinates()

    def vector(self, z: TuckerTensor) -> TangentVector:
        pairs = zip(z.factors, self.point.singular_values, strict=True)
        return regauge(
            TangentVector(self.point, z.core, tuple(divide(w, s[None, :]) for w, s in pairs)), self.limit
        )

    def project(self, partials: TuckerTensor) -> TuckerTensor:
        return project(self.point, partials, self.limit)._coordinates()

    def retract(self, z: TuckerTensor) -> "TuckerSpace":
        point = hosvd_retraction(self.vector(z), self.limit)
        return TuckerSpace(point, point.rank)

    def transport(self, z: TuckerTensor, source: "TuckerSpace") -> TuckerTensor:
        return self.project(partials_of(source.vector(z).to_tucker(), self.position))


class ArraySpace(Pytree):
    """An array among the unknowns. A change of 1 in one of its elements has the length `unit`.

    A bias acts on every entry of the tensor at once, and in its own units it would spoil the condition.
    """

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


class Space(Pytree):
    """The directions in which the unknowns can move from where they are, as flat real vectors.

    It is the product of a space for the tensor and one for each array. The dot product of two of its vectors
    is their inner product.

    Attributes:
        parts: The factors of the product.
        tree: The structure of the unknowns.
    """

    parts: tuple[Any, ...]
    tree: Any = static()

    @property
    def params(self) -> Any:
        """The unknowns, in the structure of the start."""
        return self.tree.unflatten([part.position for part in self.parts])

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(self._sizes)

    def norm(self) -> jax.Array:
        """The norm of the unknowns."""
        norms = [part.norm() for part in self.parts]
        return norms[0] if len(norms) == 1 else jnp.linalg.norm(jnp.stack(norms))

    @stage
    def flatten(self, vectors: Any) -> jax.Array:
        """The flat form of a pytree like the unknowns, which has a `TangentVector` in place of the tensor.

        That vector may be written in any bases, and is projected onto the space.
        """
        tucker = self._tucker
        v = project_tensor(tucker.point, self._part(vectors).to_tucker(), tucker.limit)
        return self._flat(self._with_part(vectors, v))

    @stage
    def unflatten(self, v: jax.Array) -> Any:
        """The inverse of `flatten`. Whatever the space does not hold is dropped."""
        return self._each("vector", self._split(v))

    @stage
    def project(self, partials: Any) -> jax.Array:
        """The projection of a gradient, given as derivatives in the core, the factors and the arrays."""
        return self._joined(self._each("project", partials))

    @hot_stage
    def retract(self, v: jax.Array, step: Any = 1.0) -> "Space":
        """The tangent space at the end of `step * v`, by the HOSVD."""
        return self.replace(
            parts=tuple(self.tree.flatten_up_to(self._each("retract", self._split(v * step))))
        )

    @stage
    def transport(self, v: jax.Array, source: "Space") -> jax.Array:
        """A vector of the space `source`, projected onto this one."""
        parts = self.tree.unflatten(source.parts)
        return self._joined(self._each("transport", source._split(v), parts))

    # The rest serves the library's own solvers.

    @property
    def _tucker(self) -> TuckerSpace:
        return next(part for part in self.parts if isinstance(part, TuckerSpace))

    @property
    def _real(self) -> np.dtype:
        """The dtype of a vector."""
        return np.finfo(self._tucker.position.dtype).dtype

    @property
    def _sizes(self) -> list[int]:
        """How many elements of a vector belong to each part."""
        return [sum(map(_real_size, jax.tree.leaves(part.position))) for part in self.parts]

    def _dimension(self) -> jax.Array:
        """The number of free parameters at the tensor's rank."""
        point, arrays = self._tucker.point, (p.position for p in self.parts if isinstance(p, ArraySpace))
        return parameters(point.tensor, point.rank) + sum(map(_real_size, arrays))

    def _with_tucker(self, **changes: Any) -> "Space":
        return self.replace(
            parts=tuple(
                part.replace(**changes) if isinstance(part, TuckerSpace) else part for part in self.parts
            )
        )

    def _with_tensor(self, x: TuckerTensor) -> Any:
        """The unknowns, with `x` for the tensor."""
        return map_tensors(lambda _: x, self.params)

    def _part(self, tree: Any) -> Any:
        """What a pytree like the unknowns has in the place of the tensor."""
        return self.tree.flatten_up_to(tree)[self.parts.index(self._tucker)]

    def _with_part(self, tree: Any, new: Any) -> Any:
        """A pytree like the unknowns, with `new` in the place of the tensor."""
        return jax.tree.map(lambda a, old: new if is_tensor(a) else old, self.params, tree, is_leaf=is_tensor)

    def _alone(self, part: Any) -> Any:
        """A pytree like the unknowns, with `part` for the tensor and zeros for the arrays."""
        return map_tensors(lambda _: part, jax.tree.map(jnp.zeros_like, self.params))

    def _at(self, x: TuckerTensor) -> "Space":
        """The tangent space with the tensor at `x`, and the arrays where they are."""
        return self._with_tucker(**vars(TuckerSpace.at(x, self._tucker.position.rank)))

    @stage
    def _cone(self, seed: jax.Array) -> "Space":
        """The tangent cone under the bound, with random spare columns."""
        point = self._tucker.point
        return self._with_tucker(point=filled(point, scattered, seed), limit=point.bound)

    def _with_params(self, params: Any) -> "Space":
        """The space with other unknowns written into it. It is of use only once `_at` has been called."""
        pairs = zip(self.parts, self.tree.flatten_up_to(params), strict=True)
        parts = (
            p.replace(point=p.point.replace(tensor=a)) if is_tensor(a) else p.replace(position=a)
            for p, a in pairs
        )
        return self.replace(parts=tuple(parts))

    @stage
    def _flat(self, vectors: Any) -> jax.Array:
        """`flatten`, for a vector that is known to be written in the bases of this space."""
        return self._joined(self._each("coordinates", vectors))

    def _held(self, v: jax.Array) -> jax.Array:
        """The part of any flat array that is a vector of this space."""
        return self._flat(self.unflatten(v))

    def _velocity(self, v: jax.Array) -> Any:
        """The change of the core, the factors and the arrays that moves the unknowns along `v`."""
        vectors = self.tree.flatten_up_to(self.unflatten(v))
        return self.tree.unflatten([w.velocity if isinstance(w, TangentVector) else w for w in vectors])

    def _each(self, method: str, *trees: Any) -> Any:
        arguments = zip(self.parts, *map(self.tree.flatten_up_to, trees), strict=True)
        return self.tree.unflatten([getattr(part, method)(*given) for part, *given in arguments])

    def _joined(self, coordinates: Any) -> jax.Array:
        arrays = jax.tree.leaves(coordinates)
        return jnp.concatenate(
            [b.ravel() for a in arrays for b in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
        )

    def _split(self, v: jax.Array) -> Any:
        like, tree = jax.tree.flatten(self.params)
        if v.shape != (self.size,):
            raise ValueError(f"a vector of this space has shape ({self.size},), not {v.shape}")
        pieces = zip(like, jnp.split(v, np.cumsum([_real_size(a) for a in like[:-1]])), strict=True)
        return jax.tree.unflatten(tree, [_shaped_like(a, piece) for a, piece in pieces])


def _shaped_like(array: Any, piece: jax.Array) -> jax.Array:
    return (jax.lax.complex(*jnp.split(piece, 2)) if jnp.iscomplexobj(array) else piece).reshape(array.shape)


def _real_size(array: Any) -> int:
    return math.prod(array.shape) * (2 if array.dtype.kind == "c" else 1)


def space_at(params: Any, bound: Shape) -> Space:
    """The tangent space at checked unknowns. Each array has the unit 1."""
    leaves, tree = jax.tree.flatten(params, is_leaf=is_tensor)
    parts = [
        TuckerSpace.at(a, bound) if is_tensor(a) else ArraySpace(a, np.ones((), np.finfo(a.dtype).dtype))  # type: ignore[arg-type]
        for a in leaves
    ]
    return Space(tuple(parts), tree)


def is_tensor(node: Any) -> bool:
    """For `is_leaf`, to keep a tensor whole."""
    return isinstance(node, TuckerTensor)


def map_tensors(function: Callable[[TuckerTensor], Any], tree: Any) -> Any:
    """`tree` with `function` applied to its Tucker tensors, and its arrays as they are."""
    return jax.tree.map(lambda a: function(a) if is_tensor(a) else a, tree, is_leaf=is_tensor)


def dot(v: jax.Array, w: jax.Array) -> jax.Array:
    """The inner product of two flat vectors. As a sum, XLA fuses it with its neighbours."""
    return jnp.sum(v * w)


def length(v: jax.Array) -> jax.Array:
    """The norm of a flat vector."""
    return jnp.sqrt(dot(v, v))
