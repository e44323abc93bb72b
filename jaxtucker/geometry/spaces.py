"""The space of all the unknowns: the product of one for each Tucker tensor and one for each array.

A space stands at a point. Its vectors are flat real arrays whose plain dot product is the Riemannian one, so
a solver adds and multiplies them without knowing what the unknowns are.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.geometry.parts import ArraySpace, TuckerSpace, padded_point
from jaxtucker.geometry.point import filled, parameters
from jaxtucker.geometry.projection import project_tensor
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.geometry.unknowns import flattened, is_tensor, tensor_of
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.tucker import TuckerTensor


class Space(Pytree):
    """The directions in which the unknowns can move from where they are, as flat real vectors.

    It is the product of a space for each tensor and one for each array. The dot product of two of its vectors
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
        return _joint_norm(self.parts)

    @stage
    def flatten(self, vectors: Any) -> jax.Array:
        """The flat form of a pytree like the unknowns, which has a `TangentVector` in place of each tensor.

        Those vectors may be written in any bases, and are projected onto the space.
        """
        return self._flat(self._map(lambda t, v: project_tensor(t.point, v.to_tucker(), t.limit), vectors))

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

    @hot_stage
    def transport(self, v: jax.Array, source: "Space") -> jax.Array:
        """A vector of the space `source`, projected onto this one."""
        parts = self.tree.unflatten(source.parts)
        return self._joined(self._each("transport", source._split(v), parts))

    # The rest serves the library's own solvers. A tensor's *place* is its index in `parts`.

    @property
    def _places(self) -> list[int]:
        return [place for place, part in enumerate(self.parts) if isinstance(part, TuckerSpace)]

    @property
    def _only_place(self) -> int:
        """The place of the only tensor. It is an error if there are several."""
        tensor_of(self.params)
        return self._places[0]

    @property
    def _tuckers(self) -> list[TuckerSpace]:
        return [self.parts[place] for place in self._places]

    @property
    def _real(self) -> np.dtype:
        """The dtype of a vector."""
        return np.finfo(self._tuckers[0].position.dtype).dtype

    @property
    def _sizes(self) -> list[int]:
        """How many elements of a vector belong to each part."""
        return [sum(map(_real_size, jax.tree.leaves(part.position))) for part in self.parts]

    def _tensors_norm(self) -> jax.Array:
        """The norm of the unknowns without the arrays."""
        return _joint_norm(self._tuckers)

    def _dimension(self) -> jax.Array:
        """The number of free parameters at the tensors' ranks."""
        arrays = sum(_real_size(part.position) for part in self.parts if isinstance(part, ArraySpace))
        return jnp.asarray(sum((parameters(t.position, t.point.rank) for t in self._tuckers), arrays))

    def _map(self, function: Callable[..., Any], *trees: Any) -> Any:
        """The first of some pytrees like the unknowns, with `function(part, *items)` for each tensor."""
        items = zip(self.parts, *map(self.tree.flatten_up_to, trees), strict=True)
        return self.tree.unflatten(
            [function(part, *given) if isinstance(part, TuckerSpace) else given[0] for part, *given in items]
        )

    def _item(self, tree: Any, place: int) -> Any:
        """What a pytree like the unknowns has in this place."""
        return self.tree.flatten_up_to(tree)[place]

    def _with_item(self, tree: Any, place: int, new: Any) -> Any:
        """A pytree like the unknowns, with `new` in this place."""
        items = self.tree.flatten_up_to(tree)
        return self.tree.unflatten([*items[:place], new, *items[place + 1 :]])

    def _alone(self, place: int, new: Any) -> Any:
        """A pytree like the unknowns, with `new` in this place and zeros in all others."""
        return self._with_item(jax.tree.map(jnp.zeros_like, self.params), place, new)

    def _with_tensor(self, place: int, x: TuckerTensor) -> Any:
        """The unknowns, with `x` in this place."""
        return self._with_item(self.params, place, x)

    def _with_tuckers(self, tuckers: Iterable[TuckerSpace]) -> "Space":
        new = dict(zip(self._places, tuckers, strict=True))
        return self.replace(parts=tuple(new.get(place, part) for place, part in enumerate(self.parts)))

    def _with_tucker(self, place: int, **changes: Any) -> "Space":
        return self._with_tuckers(
            self.parts[i].replace(**changes if i == place else {}) for i in self._places
        )

    def _with_limits(self, limits: Iterable[jax.Array]) -> "Space":
        """The cones up to these ranks, one for each tensor."""
        return self._with_tuckers(t.replace(limit=r) for t, r in zip(self._tuckers, limits, strict=True))

    def _limited_like(self, other: "Space") -> "Space":
        return self._with_limits(t.limit for t in other._tuckers)

    def _tangent(self) -> "Space":
        """The tangent space at the same point."""
        return self._with_limits(t.point.rank for t in self._tuckers)

    def _at(self, place: int, x: TuckerTensor) -> "Space":
        """The space with the tangent space at `x` in this place, and the other unknowns where they are."""
        return self._with_tucker(place, **vars(self.parts[place].at(x)))

    @stage
    def _cone(self, seed: jax.Array) -> "Space":
        """The tangent cone under the bound, with random spare columns."""
        return self._with_tuckers(
            t.replace(point=filled(t.point, scattered, seed + 7919 * i), limit=t.point.bound)
            for i, t in enumerate(self._tuckers)
        )

    def _with_params(self, params: Any) -> "Space":
        """The space with other unknowns written into it. Its tensors are not yet in padded form."""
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


def _joint_norm(parts: Iterable[Any]) -> jax.Array:
    norms = [part.norm() for part in parts]
    return norms[0] if len(norms) == 1 else jnp.linalg.norm(jnp.stack(norms))


def space_at(params: Any, bounds: list[Shape]) -> Space:
    """The tangent space at checked unknowns, with a bound for each tensor. All units are 1."""
    leaves, tree = flattened(params)
    parts: list[Any] = []
    for a in leaves:
        one: Any = np.ones((), np.finfo(a.dtype).dtype)
        if is_tensor(a):
            earlier = sum(isinstance(part, TuckerSpace) for part in parts)
            point = padded_point(a, bounds[earlier])
            parts.append(TuckerSpace(point, point.rank, one if earlier else None))
        else:
            parts.append(ArraySpace(a, one))
    return Space(tuple(parts), tree)


def dot(v: jax.Array, w: jax.Array) -> jax.Array:
    """The inner product of two flat vectors. As a sum, XLA fuses it with its neighbours."""
    return jnp.sum(v * w)


def length(v: jax.Array) -> jax.Array:
    """The norm of a flat vector."""
    return jnp.sqrt(dot(v, v))
