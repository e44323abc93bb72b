"""A check of an objective and its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker.geometry.point import as_point, check_bound
from jaxtucker.geometry.projection import partials_of, project
from jaxtucker.objectives.base import Function, Objective, as_objective, value_of
from jaxtucker.objectives.hessian import plus
from jaxtucker.objectives.model import known
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import adjoint, divide, matmul, multiply_all
from jaxtucker.tensor.random import as_key, normal_arrays
from jaxtucker.tensor.subspaces import orthonormal_columns
from jaxtucker.tensor.tucker import TuckerTensor, widen

# Steps of a few eps leave nothing but rounding in the remainder, and so measure it.
_TINY = np.arange(1, 9)
_STEPS_PER_DECADE, _FITTED = 4, 6


def check_gradient(
    f: Function, x: TuckerTensor, *, args: tuple[Any, ...] = (), key: jax.Array | None = None
) -> float:
    """The slope of the Taylor remainder of `f` at `x`, on a log-log scale. It runs outside `jit`.

    The slope is about 2, or more, if the gradient is right, and about 1 if it is wrong. It is `inf`
    if the remainder is nothing but rounding. The gradient is the one that solvers use, from `descent`.

    Raises:
        ValueError: If `f` changes when `x` is factored differently, if it is not finite at `x`, or
            if `x` is 0.
    """
    bound = check_bound(x, None)
    objective, key_of_code = known(as_objective(f, args), x, bound)
    eps = float(jnp.finfo(x.dtype).eps)
    ladder = 10 ** np.arange(np.log10(10 * eps), -0.5, 1 / _STEPS_PER_DECADE)
    steps = np.concatenate([eps * _TINY, ladder]).astype(np.finfo(x.dtype).dtype)
    both_ways = np.concatenate([steps, -steps])
    norm, value, slope, values, refactored = jax.tree.map(
        lambda a: np.asarray(a, float),
        _probe(objective, x, as_key(key), both_ways, bound, key_of_code),
    )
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


@program(4, 5)
def _probe(
    f: Objective, x: TuckerTensor, key: jax.Array, steps: jax.Array, bound: Shape, _: object
) -> tuple[Any, ...]:
    """‖X‖, f(X), its slope and its values along a curve, and its values for other factorizations."""
    with jax.default_matmul_precision("highest"):
        point = as_point(x, bound)
        x, norm = point.tensor, point.norm()
        value, descent = f.descent(point)
        core, *factors = normal_arrays(key, [x.rank, *(u.shape for u in x.factors)], x.dtype)
        noise = project(point, partials_of(TuckerTensor(core, factors), x), point.rank)
        steepest = project(point, descent, point.rank)
        # Along a random direction alone the slope would be too faint to tell a wrong one.
        v = (noise * divide(norm, noise._length()))._plus(steepest * divide(norm, 2 * steepest._length()))
        values = jax.lax.map(lambda t: value_of(f, plus(x, t, v.velocity)), steps)
        refactored = {change: value_of(f, other) for change, other in _refactored(x, key).items()}
        return norm, value, -steepest._dot(v), values, refactored


def _refactored(x: TuckerTensor, key: jax.Array) -> dict[str, TuckerTensor]:
    """The same tensor, factored in other ways."""
    turns = [orthonormal_columns(m) for m in normal_arrays(key, [(r, r) for r in x.rank], x.dtype)]
    scales = [jnp.linspace(2, 1.2, r, dtype=x.dtype)[None, :] for r in x.rank]
    core = multiply_all(x.core, [adjoint(q / s) for q, s in zip(turns, scales, strict=True)])
    factors = [matmul(u, q * s) for u, q, s in zip(x.factors, turns, scales, strict=True)]
    return {
        "the factors' columns are mixed and scaled": TuckerTensor(core, factors),
        "the core is padded with zeros": widen(x, tuple(r + 1 for r in x.rank)),
    }
