"""Derivatives of any objective on the variety, for solvers of one's own and for judging a point."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point, as_point, canonical, check_bound, draw_spare, restrict
from jaxtucker.geometry.projection import project
from jaxtucker.geometry.spaces import Space, space_at
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Function, value_and_descent
from jaxtucker.objectives.hessian import hessian, riemannian_oracle
from jaxtucker.objectives.oracle import Oracle, stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.rank_change import rank_above
from jaxtucker.solvers.state import State
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor


def cone_gradient(
    f: Function,
    x: TuckerTensor,
    max_rank: checks.RankLike,
    *,
    args: tuple[Any, ...] = (),
    key: jax.Array | None = None,
    sweeps: int = 0,
) -> TangentVector:
    """The approximate projection P̃ of ∇f onto the tangent cone at `x` (Algorithm 1). ∇f is never formed.

    `retract(g, -step)` is a step of GRAP. At the bound it is `riemannian_gradient`.

    Args:
        f: The objective, a function `f(x, *args)`.
        x: The point.
        max_rank: The bound r of the variety.
        args: Further arguments of `f`.
        key: For the random Ũₖ,₁.
        sweeps: The number of power steps that turn them towards the gradient. Each takes two gradients.
    """
    check_range("sweeps", sweeps, 0, float("inf"), closed=True)
    point = as_point(x, check_bound(x, max_rank))
    return _cone_gradient(Problem.of(f, args).oracle(stay, point.tensor), point, as_key(key), sweeps)


@stage
def _cone_gradient(oracle: Oracle, point: Point, key: jax.Array, sweeps: Any) -> TangentVector:
    def descent(x: TuckerTensor) -> TuckerTensor:
        return value_and_descent(oracle, x)[1]

    point = draw_spare(point, key)
    size = jnp.where(point.norm() > 0, point.norm(), 1)
    step = divide(jnp.finfo(size.dtype).eps ** 0.25 * size, jnp.linalg.norm(descent(point.tensor).core))
    point, partials = follow_gradient(point, descent, sweeps, step)
    return -project(point, partials, point.bound)


def riemannian_hessian(
    f: Function, x: TuckerTensor | State, args: tuple[Any, ...] = ()
) -> Callable[[Any], Any]:
    """The product with the Hessian of `f(x, *args)` among the tensors of the Tucker rank of `x`.

    It has the manifold's curvature term. At a tensor it maps a `TangentVector` to another. At a `State` it
    maps the flat vectors of `state.space`, which hold all the unknowns.
    """
    space = x.space._tangent() if isinstance(x, State) else space_at(x, [check_bound(x, None)])
    oracle = riemannian_oracle(Problem.of(f, args), space)
    return functools.partial(_flat_product if isinstance(x, State) else _product, oracle, space)


@stage
def _flat_product(oracle: Oracle, space: Space, v: jax.Array) -> jax.Array:
    return hessian(oracle, space)(v)


@stage
def _product(oracle: Oracle, space: Space, v: TangentVector) -> TangentVector:
    if not isinstance(v, TangentVector):
        raise TypeError(f"expected a TangentVector, not {type(v).__name__}; see project_tangent")
    return space.unflatten(_flat_product(oracle, space, space.flatten(v)))


def stationarity(
    f: Function,
    x: TuckerTensor,
    max_rank: checks.RankLike | None = None,
    *,
    threshold: float = 1e-3,
    sweeps: int = 8,
    key: jax.Array | None = None,
) -> jax.Array:
    """The norm of −∇f projected onto the tangent cone, at `x` or a nearby point of lower rank.

    The projected gradient can vanish along a sequence whose limit is not stationary, because the
    cone is larger at the limit. So this also drops the singular values below `threshold` times the
    largest, projects there, and returns the larger norm. The projections are approximate: the
    result is a lower bound on that of the exact ones, and a small value proves nothing.

    Args:
        f: The objective.
        x: The point.
        max_rank: The bound. The default is `x.rank`.
        threshold: Keep it below the singular values that the solution really has. 0 looks at `x` alone.
        sweeps: The number of power steps that turn the new directions towards the gradient.
        key: For their random start.
    """
    check_range("threshold", threshold, 0, 1, closed=True)
    check_range("sweeps", sweeps, 0, float("inf"), closed=True)
    point = as_point(x, check_bound(x, max_rank))
    return _stationarity(Problem.of(f).oracle(stay, point.tensor), point, threshold, as_key(key), sweeps)


@stage
def _stationarity(oracle: Oracle, full: Point, threshold: float, key: jax.Array, sweeps: int) -> jax.Array:
    def at(rank: jax.Array) -> jax.Array:
        point = canonical(full.tensor.replace(core=restrict(full.tensor.core, rank)))
        return _cone_gradient(oracle, point, key, sweeps)._length()

    return jax.lax.map(at, jnp.stack([full.rank, rank_above(full, threshold)])).max()
