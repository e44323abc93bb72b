"""A check of an objective and its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import as_point, check_bound
from jaxtucker.geometry.projection import project
from jaxtucker.objectives.base import Function, Objective, as_objective, evaluate, value_of
from jaxtucker.tensor.hosvd import widen
from jaxtucker.tensor.modes import divide, matmul, multiply_all
from jaxtucker.tensor.random import as_key, normal_arrays, orthonormal_columns
from jaxtucker.tensor.tucker import TuckerTensor, inner

_STEPS = np.logspace(-9, -0.5, 35)


def check_gradient(
    f: Function, x: TuckerTensor, *, args: tuple[Any, ...] = (), key: jax.Array | None = None
) -> float:
    """The slope of the Taylor remainder of `f` at `x`, on a log-log scale. It runs outside `jit`.

    The slope is 2 or more if the gradient is right, and 1 if it is wrong. It is `inf` if the
    remainder is nothing but rounding.

    Raises:
        ValueError: If `f` changes when `x` is factored differently, or is not finite at `x`.
    """
    objective, point = as_objective(f, args), as_point(x, check_bound(x, None))
    value, descent = evaluate(objective, point.tensor)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, descent))):
        raise ValueError("the objective or its gradient is not finite at x")
    x, eps = point.tensor, float(jnp.finfo(x.dtype).eps)
    shapes = [x.rank, *(u.shape for u in x.factors)]
    core, *factors = normal_arrays(as_key(key), shapes, x.dtype)
    noise = project(point, jax.grad(inner)(x, TuckerTensor(core, factors)), point.rank)
    steepest = project(point, descent, point.rank)
    # Along a random direction alone the slope would be too faint to tell a wrong one.
    v = noise * divide(point.norm(), noise.norm()) + steepest * divide(point.norm(), 2 * steepest.norm())
    values = np.asarray(_along(objective, x, v.velocity, _STEPS.astype(x.dtype)), float)
    size = abs(float(value)) + np.abs(values[np.isfinite(values)] - float(value)).max(initial=0)

    for change, other in _refactored(x, as_key(key)).items():
        if not abs(float(changed := value_of(objective, other)) - float(value)) <= eps**0.5 * size:
            raise ValueError(
                f"the objective depends on the factorization, not only on the tensor: it goes from "
                f"{value:.6g} to {changed:.6g} when {change}. Use norm, entries, inner or to_dense"
            )

    remainder = np.abs(values - float(value) + _STEPS * float(steepest.inner(v)))
    # At the smallest steps a right gradient leaves only rounding, whose size they thus reveal.
    rounding = max(
        eps * size,
        np.abs(
            np.diff(values[:4] - float(value))
            - np.diff(_STEPS[:4]) * (values[3] - values[0]) / (_STEPS[3] - _STEPS[0])
        ).max(),
    )
    clear = np.flatnonzero(remainder > 100 * rounding)[:6]
    return (
        float(np.polyfit(np.log(_STEPS[clear]), np.log(remainder[clear]), 1)[0]) if len(clear) > 1 else np.inf
    )


@jax.jit
def _along(f: Objective, x: TuckerTensor, velocity: TuckerTensor, steps: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return jax.lax.map(lambda t: value_of(f, jax.tree.map(lambda a, b: a + t * b, x, velocity)), steps)


def _refactored(x: TuckerTensor, key: jax.Array) -> dict[str, TuckerTensor]:
    """The same tensor, factored in other ways."""
    turns = [orthonormal_columns(m) for m in normal_arrays(key, [(r, r) for r in x.rank], x.dtype)]
    scales = [jnp.linspace(2, 1.2, r, dtype=x.dtype)[None, :] for r in x.rank]
    core = multiply_all(x.core, [(q / s).T for q, s in zip(turns, scales, strict=True)])
    factors = [matmul(u, q * s) for u, q, s in zip(x.factors, turns, scales, strict=True)]
    return {
        "the factors' columns are mixed and scaled": TuckerTensor(core, factors),
        "the core is padded with zeros": widen(x, tuple(r + 1 for r in x.rank)),
    }
