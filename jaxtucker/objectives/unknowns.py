"""The unknowns beside the tensor, such as a bias. Solvers hold them all in one real vector."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, static
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.tensor import checks
from jaxtucker.tensor.tucker import TuckerTensor


class Leaf(NamedTuple):
    """One array among the unknowns."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        """How many real numbers it has."""
        return math.prod(self.shape) * (1 + self.is_complex)


class Others(Pytree):
    """The arrays that a start holds beside its tensor.

    Attributes:
        values: Their real and imaginary parts, end to end.
        descent: −∇f with respect to those.
        units: The length that a change of 1 in each counts as. A bias acts on every entry of the tensor at
            once, and in its own units it would make the problem badly conditioned.
        tree: The structure of the start.
        leaves: Its arrays, and `None` in the place of the tensor.
    """

    values: jax.Array
    descent: jax.Array
    units: jax.Array
    tree: Any = static()
    leaves: tuple[Leaf | None, ...] = static()

    def join(self, x: Any, values: jax.Array | None = None) -> Any:
        """The user's pytree, with `x` for the tensor. Leading axes of a batch are kept."""
        values, parts = self.values if values is None else values, []
        for leaf in self.leaves:
            if leaf is None:
                parts.append(x)
                continue
            part, values = values[..., : leaf.size], values[..., leaf.size :]
            part = jax.lax.complex(*jnp.split(part, 2, axis=-1)) if leaf.is_complex else part
            parts.append(part.reshape(*part.shape[:-1], *leaf.shape) if leaf.shape else part[..., 0])
        return self.tree.unflatten(parts)

    def owners(self) -> np.ndarray:
        """For each of `values`, the number of the array that it belongs to."""
        sizes = [leaf.size for leaf in self.leaves if leaf is not None]
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)


def _is_tensor(node: Any) -> bool:
    return isinstance(node, TuckerTensor)


def tensor_of(params: Any) -> TuckerTensor:
    """The one Tucker tensor in a pytree."""
    found = {
        jax.tree_util.keystr(path): node
        for path, node in jax.tree.leaves_with_path(params, is_leaf=_is_tensor)
        if _is_tensor(node)
    }
    if len(found) > 1:
        raise ValueError(
            f"the unknowns may hold one TuckerTensor, but have one at each of {', '.join(found)}"
        )
    if not found:
        raise TypeError(
            f"expected a TuckerTensor or a pytree with one, not {type(params).__name__}; hosvd makes one "
            "from an array"
        )
    return found.popitem()[1]


def others_of(params: Any, dtype: Any) -> Others | None:
    """What `params` holds beside its tensor, in the precision of `dtype`. It is `None` for a bare tensor."""
    if _is_tensor(params):
        return None
    nodes, tree = jax.tree.flatten_with_path(params, is_leaf=_is_tensor)
    real = np.finfo(dtype).dtype
    parts, leaves = [jnp.zeros(0, real)], list[Leaf | None]()
    for path, node in nodes:
        if _is_tensor(node):
            leaves.append(None)
            continue
        name = f"the unknown {jax.tree_util.keystr(path)}"
        array = checks.as_number(node, name)
        checks.check_finite(array, name)
        leaves.append(Leaf(array.shape, jnp.iscomplexobj(array)))
        parts += [
            a.ravel().astype(real)
            for a in ((array.real, array.imag) if jnp.iscomplexobj(array) else (array,))
        ]
    values = jnp.concatenate(parts)
    return Others(values, jnp.zeros_like(values), jnp.ones_like(values), tree, tuple(leaves))


def params_of(x: TuckerTensor, others: Others | None) -> Any:
    """The unknowns in the form that the user gave them."""
    return x if others is None else others.join(x)


def shifted(others: Others | None, change: jax.Array | None) -> Others | None:
    """`others` after a change that is given in their `units`."""
    if others is None or change is None:
        return others
    return others.replace(values=others.values + change / others.units)


class Direction(TangentVector):
    """A tangent vector, together with a change of the other unknowns in their `units`, or `None`."""

    others: jax.Array | None = None

    @classmethod
    def of(cls, v: TangentVector, others: jax.Array | None) -> "Direction":
        """`v` with this change of the other unknowns."""
        return cls(v.point, v.core, v.factors, others)

    def __mul__(self, scalar: ArrayLike) -> "Direction":
        others = None if self.others is None else self.others * jnp.asarray(scalar, self.others.dtype)
        return Direction.of(super().__mul__(scalar), others)

    __rmul__ = __mul__

    def _dot(self, other: Any) -> jax.Array:
        return super()._dot(other) + (0 if self.others is None else jnp.sum(self.others * other.others))

    def _plus(self, other: Any) -> "Direction":
        return Direction.of(super()._plus(other), None if self.others is None else self.others + other.others)
