"""A point of the variety in padded form: the rank is data, and the bound is shape.

Each factor has as many orthonormal columns as the bound. The first `rank` are the paper's Uₖ, and
the *spare* ones are its Ũₖ,₁. The core is zero outside the active block and all-orthogonal, so
G₍ₖ₎G₍ₖ₎ᴴ is diagonal and the pseudoinverse G₍ₖ₎† is a scaling by the singular values. At equal singular
values that does not hold for its derivative, so differentiable code puts `inverse_gram` in between.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.decompositions import above_rounding, left_singular_of_screened, screened
from jaxtucker.tensor.modes import (
    adjoint,
    along,
    divide,
    magnitude,
    matmul,
    multiply_all,
    safe_norm,
    squares,
    times,
    unfold,
)
from jaxtucker.tensor.random import normal_arrays
from jaxtucker.tensor.subspaces import Spectrum, orthonormal_columns, with_derivative_of
from jaxtucker.tensor.truncation import rebuild, truncate
from jaxtucker.tensor.tucker import TuckerTensor, check_single, in_range, orthonormalize, widen


class Point(Pytree):
    """A tensor in padded form.

    Attributes:
        tensor: The tensor, with a core of the bound's shape.
        rank: Its Tucker rank.
        singular_values: Those of each unfolding, falling, and 0 beyond the rank.
    """

    tensor: TuckerTensor
    rank: jax.Array
    singular_values: tuple[jax.Array, ...]

    @property
    def bound(self) -> jax.Array:
        """The bound on the rank."""
        return jnp.array(self.tensor.rank, jnp.int32)

    def norm(self) -> jax.Array:
        """The Frobenius norm."""
        return safe_norm(self.singular_values[0])

    def rows(self, mode: int) -> jax.Array:
        """G₍ₖ₎ with its rows scaled to length 1. They are orthonormal, and 0 beyond the rank."""
        return divide(unfold(self.tensor.core, mode), self.singular_values[mode][:, None])

    def scaled(self, factor: jax.Array) -> "Point":
        """A positive multiple."""
        return Point(self.tensor * factor, self.rank, tuple(factor * s for s in self.singular_values))


def leading(width: checks.Shape, rank: jax.Array) -> list[jax.Array]:
    """For each mode, which of its `width` columns are among the first `rank`."""
    return [jnp.arange(w, dtype=rank.dtype) < rank[k] for k, w in enumerate(width)]


def restrict(core: jax.Array, rank: jax.Array) -> jax.Array:
    """`core` with zeros outside its leading block of shape `rank`."""
    masks = [along(mask, k, core.ndim) for k, mask in enumerate(leading(core.shape, rank))]
    return jnp.where(functools.reduce(jnp.logical_and, masks), core, 0)


def other_ranks(rank: jax.Array) -> jax.Array:
    """r₋ₖ for each mode."""
    return jnp.where(jnp.eye(len(rank), dtype=bool), 1, rank[None, :]).prod(axis=1, dtype=rank.dtype)


def parameters(x: TuckerTensor, rank: Any) -> jax.Array:
    """The number of free parameters at a traced `rank`, whose entries may be arrays."""
    ranks = [jnp.asarray(r, jnp.finfo(x.dtype).dtype) for r in rank]
    return sum(
        (r * (n - r) for r, n in zip(ranks, x.shape, strict=True)), functools.reduce(jnp.multiply, ranks)
    )


def make_possible(rank: jax.Array) -> jax.Array:
    """Lower the mode, if there is one, whose rank is above the product of the others."""
    return jnp.minimum(rank, other_ranks(rank))


def has_room(rank: jax.Array, limit: jax.Array) -> jax.Array:
    """Whether the rank can rise without passing `limit`."""
    return (make_possible(jnp.minimum(rank + 1, limit)) > rank).any()


@functools.partial(jax.jit, static_argnums=1)
def canonical(x: TuckerTensor, last_done: bool = False) -> Point:
    """The padded form of a tensor with orthonormal factors.

    `last_done` says that the core's slices in the last mode are orthogonal and sorted already.
    """
    return _differentiable(x, _canonical(jax.lax.stop_gradient(x), last_done))


def _canonical(x: TuckerTensor, last_done: bool = False) -> Point:
    unit, scale = screened(x.core)
    pairs = [left_singular_of_screened(unfold(unit, k)) for k in range(x.ndim - last_done)]
    if last_done:
        pairs.append((jnp.eye(x.rank[-1], dtype=x.dtype), jnp.sqrt(squares(unit).sum(range(x.ndim - 1)))))
    bases, values = [q for q, _ in pairs], [scale * s for _, s in pairs]
    rank = make_possible(jnp.stack([above_rounding(s).sum(dtype=jnp.int32) for s in values]))
    core = restrict(multiply_all(x.core, [adjoint(q) for q in bases]), rank)
    factors = [matmul(u, q) for u, q in zip(x.factors, bases, strict=True)]
    kept = (jnp.where(mask, s, 0) for mask, s in zip(leading(x.rank, rank), values, strict=True))
    return Point(TuckerTensor(core, factors), rank, tuple(kept))


def _slice_norms(core: jax.Array, mode: int) -> jax.Array:
    scale = magnitude(core)
    sums = squares(times(core, 1 / scale)).sum([k for k in range(core.ndim) if k != mode])
    return scale * jnp.where(sums == 0, 0, jnp.sqrt(jnp.where(sums == 0, 1, sums)))


def _differentiable(x: TuckerTensor, point: Point) -> Point:
    """`point`, the padded form of `x`, as a differentiable function of `x`."""

    def again(x: TuckerTensor, spectra: list[Spectrum]) -> tuple[TuckerTensor, tuple[jax.Array, ...]]:
        y = rebuild(tuple(len(s.values) for s in spectra), x, spectra, [None] * x.ndim)
        lengths = (jnp.where(s.values > 0, _slice_norms(y.core, k), 0) for k, s in enumerate(spectra))
        return y, tuple(lengths)

    spectra = list(map(Spectrum, point.tensor.factors, point.singular_values))
    tensor, values = with_derivative_of(again, (x, spectra), (point.tensor, point.singular_values))
    return Point(tensor, point.rank, values)


def check_bound(x: TuckerTensor, max_rank: checks.RankLike | None) -> checks.Shape:
    """The bound as a tuple, after checking that `x` lies within it. The default is `x.rank`."""
    if not isinstance(x, TuckerTensor):
        raise TypeError(f"expected a TuckerTensor, not {type(x).__name__}; hosvd makes one from an array")
    dtypes.check_finite(check_single(x), "the Tucker tensor")
    held = checks.possible_rank([min(r, n) for r, n in zip(x.rank, x.shape, strict=True)])
    bound = held if max_rank is None else checks.check_rank(max_rank, x.shape, "max_rank")
    for mode, (r, most) in enumerate(zip(held, bound, strict=True)):
        if r > most:
            raise ValueError(
                f"the tensor's rank {x.rank} is above max_rank {bound} in mode {mode}: {r} > {most}. "
                "Truncate it with hosvd first"
            )
    checks.check_step_size(x.shape, bound, "max_rank")
    return bound


def as_point(x: TuckerTensor, bound: checks.Shape) -> Point:
    """The padded form of any tensor within the bound. Its spare columns are arbitrary."""
    return point_in_range(in_range(x), bound)


@functools.partial(jax.jit, static_argnums=1)
def point_in_range(x: TuckerTensor, bound: checks.Shape) -> Point:
    """`as_point` for a tensor whose parts are safe to multiply."""
    if any(r > most for r, most in zip(x.rank, bound, strict=True)):
        return canonical(truncate(x, bound))
    return _differentiable(x, _canonical(orthonormalize(widen(jax.lax.stop_gradient(x), bound))))


def with_spare(point: Point, candidates: list[jax.Array]) -> Point:
    """The same tensor with the spare columns taken from `candidates`, and orthonormalized."""
    x = point.tensor
    columns = zip(leading(x.rank, point.rank), x.factors, candidates, strict=True)
    factors = [orthonormal_columns(jnp.where(active[None, :], u, new)) for active, u, new in columns]
    return point.replace(tensor=TuckerTensor(x.core, factors))


def filled(point: Point, draw: Callable[..., list[jax.Array]], seed: jax.Array) -> Point:
    """Line 1 of Algorithm 1: random spare columns, from `draw(seed, shapes, dtype)`."""
    x = point.tensor
    return jax.lax.cond(
        (point.rank < point.bound).any(),
        lambda: with_spare(point, draw(seed, [u.shape for u in x.factors], x.dtype)),
        lambda: point,
    )


@jax.jit
def draw_spare(point: Point, key: jax.Array) -> Point:
    """The point with spare columns that are uniformly random."""
    return filled(point, normal_arrays, key)
