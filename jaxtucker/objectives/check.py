"""A check of an objective and its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.bounds import check_bounds
from jaxtucker.geometry.spaces import Space, dot, length, space_at
from jaxtucker.geometry.unknowns import checked_unknowns, map_tensors
from jaxtucker.objectives.base import Function
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.tensor.modes import adjoint, divide, matmul, multiply_all
from jaxtucker.tensor.random import as_key, normal_arrays
from jaxtucker.tensor.subspaces import orthonormal_columns
from jaxtucker.tensor.tucker import TuckerTensor, widen

# Steps of a few eps leave nothing but rounding in the remainder, and so measure it.
_TINY = np.arange(1, 9)
_STEPS_PER_DECADE, _FITTED = 4, 6


def check_gradient(f: Function, x: Any, *, args: tuple[Any, ...] = (), key: jax.Array | None = None) -> float:
    """The slope of the Taylor remainder of `f` at `x`, on a log-log scale. It runs outside `jit`.

    The slope is about 2, or more, if the gradient is right, and about 1 if it is wrong. It is `inf`
    if the remainder is nothing but rounding. The gradient is the one that solvers use.
    Like the start of `minimize`, `x` may be a pytree of tensors and arrays.

    Raises:
        ValueError: If `f` changes when `x` is factored differently, if it is not finite at `x`, or
            if `x` is 0.
    """
    space = space_at(checked_unknowns(x), check_bounds(x, None))
    dtype = space._real
    eps = float(jnp.finfo(dtype).eps)
    ladder = 10 ** np.arange(np.log10(10 * eps), -0.5, 1 / _STEPS_PER_DECADE)
    steps = np.concatenate([eps * _TINY, ladder]).astype(dtype)
    both_ways = np.concatenate([steps, -steps])
    found = Problem.of(f, args).compiled(_probe, space, as_key(key), both_ways)
    norm, value, slope, values, refactored = jax.tree.map(lambda a: np.asarray(a, float), found)
    if norm == 0:
        raise ValueError("x is 0, where there is no tangent direction to check; use random_tucker")
    if not np.isfinite([value, slope]).all():
        raise ValueError("the objective or its gradient is not finite at x")

    changes = np.where(np.isfinite(values), values - value, np.nan)
    size = abs(value) + np.nanmax(np.abs(changes), initial=0)
    for change, other in refactored.items():
        if not abs(other - value) <= eps**0.5 * size:
            raise ValueError(
                f"the objective depends on the factorization, not only on the tensor: it goes from "
                f"{value:.6g} to {other:.6g} when {change}. Use norm, entries, inner or to_dense"
            )

    # On one side a wrong slope and the curvature cancel, and on the other they add up.
    remainder = np.fmax(*np.abs(changes - both_ways * slope).reshape(2, -1))
    rounding = np.nanmax(remainder[: len(_TINY)], initial=eps * abs(value))
    clear = np.flatnonzero(remainder > 100 * rounding)[:_FITTED]
    if len(clear) < 2:
        return np.inf
    return float(np.polyfit(np.log(steps[clear]), np.log(remainder[clear]), 1)[0])


def _probe(f: Problem, space: Space, key: jax.Array, steps: jax.Array) -> tuple[Any, ...]:
    """‖X‖, f(X), its slope and its values along a curve, and its values for other factorizations."""
    params, norm = space.params, space.norm()
    value, partials = f.oracle(stay, params).descent(space)
    steepest, noise = space.project(partials), space._held(jax.random.normal(key, (space.size,), norm.dtype))
    # Along a random direction alone the slope would be too faint to tell a wrong one.
    noise = jnp.where(dot(noise, steepest) < 0, -noise, noise)
    v = noise * divide(norm, length(noise)) + steepest * divide(norm, length(steepest))
    values = jax.lax.map(lambda t: f(jax.tree.map(jnp.add, params, space._velocity(t * v))), steps)
    refactored = {
        "the factors' columns are mixed and scaled": f(map_tensors(lambda x: _mixed(x, key), params)),
        "the core is padded with zeros": f(
            map_tensors(lambda x: widen(x, tuple(r + 1 for r in x.rank)), params)
        ),
    }
    return space._tensors_norm(), value, -dot(steepest, v), values, refactored


def _mixed(x: TuckerTensor, key: jax.Array) -> TuckerTensor:
    """The same tensor, with factors that are not orthonormal."""
    turns = [orthonormal_columns(m) for m in normal_arrays(key, [(r, r) for r in x.rank], x.dtype)]
    scales = [jnp.linspace(2, 1.2, r, dtype=x.dtype)[None, :] for r in x.rank]
    core = multiply_all(x.core, [adjoint(q / s) for q, s in zip(turns, scales, strict=True)])
    factors = [matmul(u, q * s) for u, q, s in zip(x.factors, turns, scales, strict=True)]
    return TuckerTensor(core, factors)
