"""The public projections and the retraction, for ordinary tensors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import is_concrete
from jaxtucker.geometry.point import Point, as_point, canonical, check_bound, draw_spare
from jaxtucker.geometry.projection import differentiable, keep_term, longest_term, project, project_tensor
from jaxtucker.geometry.sweeps import sweep
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.modes import full_precision, real_gradient
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor, check_same_shape, check_single, in_range

Ambient = TuckerTensor | Observations | TangentVector | ArrayLike
Operand = TuckerTensor | Observations | jax.Array


def project_tangent(x: TuckerTensor, a: Ambient) -> TangentVector:
    """The orthogonal projection of `a` onto the tangent space at `x`, for the Tucker rank of `x`.

    Args:
        x: The point. Its factors need not be orthonormal, nor its core of full rank.
        a: A dense array, a `TuckerTensor`, or `Observations`, which stand for their values
            (times their weights) with zeros elsewhere. For a `TangentVector` at another point this
            is the vector transport.
    """
    bound = check_bound(x, None)
    return _project_tangent(*as_operands(x, a), bound)


@full_precision
def riemannian_gradient(
    f: Callable[..., jax.Array], x: TuckerTensor, args: tuple[Any, ...] = ()
) -> TangentVector:
    """The direction of steepest ascent of `f(x, *args)` among the tensors of the Tucker rank of `x`.

    It is ∇f projected onto the tangent space, and ∇f is never formed. `retract(g, -step)` is a step of
    gradient descent. `jax.grad(f)(x)` is something else: derivatives in the core and the factors.
    """
    point = as_point(x, check_bound(x, None))
    return _project_partials(point, real_gradient(lambda y: f(y, *args))(point.tensor))


def project_cone(
    x: TuckerTensor, a: Ambient, max_rank: checks.RankLike, *, key: jax.Array | None = None, sweeps: int = 0
) -> TangentVector:
    """The approximate projection P̃ of `a` onto the tangent cone at `x` (Algorithm 1).

    Args:
        x: The point.
        a: As in `project_tangent`.
        max_rank: The bound r of the variety.
        key: For the random Ũₖ,₁.
        sweeps: How often to replace each mode's Ũₖ,₁ by the best one given the others. No sweep
            lowers the norm. One is exact if a single mode is below its bound.
    """
    point, operand = _prepare(x, a, max_rank, key, sweeps)
    return _project(point, operand, point.bound)


def project_partial(
    x: TuckerTensor,
    a: Ambient,
    max_rank: checks.RankLike,
    *,
    term: int | None = None,
    key: jax.Array | None = None,
    sweeps: int = 0,
) -> TangentVector:
    """A partial projection of section 5.1: a direction V for which X + sV stays within the bound.

    `term=0` gives P̃₀, which moves the core, and `term=k` gives P̃ₖ, which moves `factors[k - 1]`.
    The default is the longest of them, P̂. The other arguments are those of `project_cone`.
    """
    point, operand = _prepare(x, a, max_rank, key, sweeps)
    if term is not None and term not in range(x.ndim + 1):
        raise ValueError(f"term must be from 0 to {x.ndim}, not {term}")
    v = _project(point, operand, point.rank).replace(core=_project(point, operand, point.bound).core)
    return longest_term(v) if term is None else keep_term(v, term)


def retract(v: TangentVector, step: ArrayLike = 1.0) -> TuckerTensor:
    """The HOSVD retraction P^HO(X + step·V), to the bound that `v` was projected for."""
    if not isinstance(v, TangentVector):
        raise TypeError(f"expected a TangentVector, not {type(v).__name__}; see riemannian_gradient")
    check_single(v.base)
    return _retract(v, step)


@jax.jit
def _retract(v: TangentVector, step: ArrayLike) -> TuckerTensor:
    # At step 0 only the vector's own spare columns can carry the derivative of a cone's vector.
    moved = v * step
    return canonical(truncate(moved.added_to(moved.base.core), v.base.rank, None, True)).tensor


def as_operands(x: TuckerTensor, a: Ambient) -> tuple[TuckerTensor, Operand]:
    """`x` and `a`, checked, in the precision of `x`, and complex if either is."""
    operand = a.to_tucker() if isinstance(a, TangentVector) else a
    if not isinstance(operand, TuckerTensor | Observations):
        operand = dtypes.as_number(operand, "the array")
    check_same_shape(x, operand)
    dtype = dtypes.joined(x.dtype, operand.dtype)
    if isinstance(operand, Observations):
        weights = None if operand.weights is None else operand.weights.astype(np.finfo(dtype).dtype)
        return x.astype(dtype), operand.replace(values=operand.values.astype(dtype), weights=weights)
    dtypes.check_finite(operand, "the tensor to project")
    operand = in_range(operand) if isinstance(operand, TuckerTensor) else operand
    return x.astype(dtype), operand.astype(dtype)


_project = jax.jit(project_tensor)


@functools.partial(jax.jit, static_argnums=2)
def _project_tangent(x: TuckerTensor, a: Operand, bound: checks.Shape) -> TangentVector:
    point = as_point(x, bound)
    return project_tensor(point, a, point.rank)


@jax.jit
def _project_partials(point: Point, partials: TuckerTensor) -> TangentVector:
    return differentiable(project(point, partials, point.rank))


def _prepare(
    x: TuckerTensor, a: Ambient, max_rank: checks.RankLike, key: jax.Array | None, sweeps: int
) -> tuple[Point, Operand]:
    """The point with its spare columns, and what is to be projected."""
    bound = check_bound(x, max_rank)
    if not is_concrete(sweeps) or sweeps < 0 or sweeps != int(sweeps):
        raise ValueError(f"sweeps must be a whole number, 0 or more and not traced, not {sweeps}")
    x, operand = as_operands(x, a)
    point = draw_spare(as_point(x, bound), as_key(key))
    return _swept(point, operand, int(sweeps)) if sweeps else point, operand


@functools.partial(jax.jit, static_argnums=2)
def _swept(point: Point, a: Operand, sweeps: int) -> Point:
    return jax.lax.fori_loop(0, sweeps, lambda _, p: sweep(p, a), point)
