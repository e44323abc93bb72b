"""The slice that the other slices say the least about. At a leverage near 1 it can fit any entries."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point
from jaxtucker.tensor.modes import divide, leading_columns, multiply_all, squares, times


class Lone(Pytree):
    """What stands on single slices of a tensor. In each mode, the slice of the highest leverage is looked at.

    Attributes:
        isolation: That of the most isolated one. It is above 1 once the leverage is three quarters of the
            way from its mean to 1.
        rank: The rank that ends before the column which such a slice uses most, in each mode that has one.
        core: The part of the core that the most isolated slice has, and no combination of the others in its
            mode. Without it that mode's rank is one lower. The HOSVD would mix it with parts of a like size.
    """

    isolation: jax.Array
    rank: jax.Array
    core: jax.Array

    @classmethod
    def nothing(cls, point: Point) -> "Lone":
        """What is assumed of a start."""
        return cls(
            jnp.zeros((), point.singular_values[0].dtype), point.rank, jnp.zeros_like(point.tensor.core)
        )

    @classmethod
    def of(cls, point: Point) -> "Lone":
        """The findings at a point."""
        x, bases, (each, mean) = point.tensor, stacked_bases(point, point.rank), leverages(point)
        is_highest = jnp.arange(max(x.shape))[None, :] == each.argmax(axis=1, keepdims=True)
        rows = jnp.where(is_highest[:, :, None], bases, 0).sum(axis=1)
        isolation = (1 - mean) / 4 / jnp.maximum(1 - each.max(axis=1), jnp.finfo(each.dtype).eps)
        rank = jnp.where(isolation > 1, squares(rows).argmax(axis=1).astype(jnp.int32), point.rank)

        values = stacked_values(point)
        duals = times(rows, divide(point.singular_values[0][0], values) ** 2)
        duals = divide(duals, jnp.sum((rows.conj() * duals).real, axis=1, keepdims=True))
        is_chosen = (jnp.arange(x.ndim) == isolation.argmax())[:, None, None]
        identity = np.eye(max(x.rank), dtype=x.dtype)[None]
        projectors = jnp.where(is_chosen, rows.conj()[:, :, None] * duals[:, None, :], identity)
        core = multiply_all(x.core, [projectors[k, :width, :width] for k, width in enumerate(x.rank)])
        return cls(isolation.max(), rank, core)


def leverages(point: Point) -> tuple[jax.Array, jax.Array]:
    """The leverage of each slice, with a row for each mode, and each mode's mean."""
    each = squares(stacked_bases(point, point.rank)).sum(axis=2)
    return each, point.rank.astype(each.dtype) / np.array(point.tensor.shape, each.dtype)


def stacked_bases(point: Point, rank: jax.Array) -> jax.Array:
    """The factors' columns up to the rank, padded with zeros to one shape, so that all modes share code."""
    x = point.tensor
    bases = [jnp.pad(u, ((0, max(x.shape) - len(u)), (0, max(x.rank) - u.shape[1]))) for u in x.factors]
    return jax.vmap(leading_columns)(jnp.stack(bases), rank)


def stacked_values(point: Point) -> jax.Array:
    """The singular values, with a row for each mode that is padded in the same way."""
    return jnp.stack([jnp.pad(s, (0, max(point.tensor.rank) - len(s))) for s in point.singular_values])
