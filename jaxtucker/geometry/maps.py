"""The public projections and the retraction, for ordinary tensors."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker._pytree import is_concrete
from jaxtucker.geometry import projection
from jaxtucker.geometry.point import Point, as_point, check_bound, draw_spare
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.geometry.sweeps import sweep
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor import checks
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor, check_same_shape, inner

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
    return _project_tangent(x, as_operand(x, a), bound)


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
    point, partials = _prepare(x, a, max_rank, key, sweeps)
    return projection.project(point, partials, point.bound)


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
    point, partials = _prepare(x, a, max_rank, key, sweeps)
    if term is None:
        return projection.largest_partial_projection(point, partials)
    if term not in range(x.ndim + 1):
        raise ValueError(f"term must be from 0 to {x.ndim}, not {term}")
    return projection.keep_term(projection.partial_projections(point, partials), term)


@jax.jit
def retract(v: TangentVector, step: ArrayLike = 1.0) -> TuckerTensor:
    """The HOSVD retraction P^HO(X + step·V), to the bound that `v` was projected for."""
    return hosvd_retraction(v * step).tensor


def as_operand(x: TuckerTensor, a: Ambient) -> Operand:
    """`a` in a form that `partials_of` takes, checked against `x`."""
    operand = a.to_tucker() if isinstance(a, TangentVector) else a
    if not isinstance(operand, TuckerTensor | Observations):
        operand = checks.as_float(operand, "the array")
    check_same_shape(x, operand)
    if not isinstance(operand, Observations):
        checks.check_finite(operand, "the tensor to project")
    return operand


def partials_of(a: Operand, x: TuckerTensor) -> TuckerTensor:
    """The gradient of Y ↦ ⟨A, Y⟩ with respect to the core and factors of `x`."""
    if isinstance(a, Observations):
        return jax.grad(lambda y: a.total(a.entries(y) * a.values))(x)
    return jax.grad(lambda y: inner(y, a))(x)


@functools.partial(jax.jit, static_argnums=2)
def _project_tangent(x: TuckerTensor, a: Operand, bound: checks.Shape) -> TangentVector:
    point = as_point(x, bound)
    return projection.project(point, partials_of(a, point.tensor), point.rank)


def _prepare(
    x: TuckerTensor, a: Ambient, max_rank: checks.RankLike, key: jax.Array | None, sweeps: int
) -> tuple[Point, TuckerTensor]:
    bound = check_bound(x, max_rank)
    if not is_concrete(sweeps) or sweeps < 0 or sweeps != int(sweeps):
        raise ValueError(f"sweeps must be a whole number, 0 or more and not traced, not {sweeps}")
    return _choose_spare(x, as_operand(x, a), as_key(key), jnp.int32(sweeps) if sweeps else None, bound)


@functools.partial(jax.jit, static_argnums=4)
def _choose_spare(
    x: TuckerTensor, a: Operand, key: jax.Array, sweeps: jax.Array | None, bound: checks.Shape
) -> tuple[Point, TuckerTensor]:
    partials = functools.partial(partials_of, a)
    point = draw_spare(as_point(x, bound), key)
    if sweeps is not None:
        point = jax.lax.fori_loop(0, sweeps, lambda _, p: sweep(p, partials), point)
    return point, partials(point.tensor)
