"""Derivatives of a solve, from the condition that the Riemannian gradient vanishes at its result.

In the flat coordinates of its space, the minimizer moves by −H⁻¹ ∂∇f/∂θ. No SVD is differentiated, so
repeated singular values do no harm, and the steps of the solve are not stored.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._warn import warn_if
from jaxtucker.geometry.spaces import Space, dot, length
from jaxtucker.objectives.base import value_of
from jaxtucker.objectives.hessian import Product, conjugate_gradients
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import shapes_of
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.modes import divide, full_precision, times

# The result may be this far from the minimizer, relative to its smallest singular value, which is the
# length over which the manifold bends. The objective's curvature may change by about as much on the way.
_NEAR = 1e-2
_MOST_STEPS = 5000
_UNCONVERGED = (
    "the derivative of this solve is NaN, because the solve has not converged or its minimum is very flat. "
    "Raise max_steps, lower the tolerances, add a penalty or use float64, or pass approximate_derivative=True"
)
_SINGULAR = (
    "the derivative of this solve is NaN, because its Hessian could not be inverted: the minimum is not "
    "isolated, as with an empty slice or too high a rank, or the objective has no second derivative there. "
    "Add a penalty or lower the rank"
)


def with_derivatives(solution: Solution, f: Problem, is_approximate: bool) -> Solution:
    """`solution`, with implicit derivatives in what `f` holds or closes over, and none in anything else."""
    state = solution.state
    function = Closure.of(lambda params: value_of(f, params), shapes_of(state.params))
    space = state.space._tangent()
    params, value = _minimizer(is_approximate, function, space, state.value)
    return solution.replace(state=state.replace(space=state.space._with_params(params), value=value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimizer(
    is_approximate: bool, function: Closure, space: Space, value: jax.Array
) -> tuple[Any, jax.Array]:
    return space.params, value


@_minimizer.defjvp
@full_precision
def _minimizer_jvp(is_approximate: bool, primals: Any, tangents: Any) -> Any:
    function, space, _ = primals
    # Not `space.params`, which would stand still in a second derivative.
    params, value = _minimizer(is_approximate, *primals)
    zero, eps = jnp.zeros(space.size, value.dtype), float(jnp.finfo(value.dtype).eps)
    moving = [i for i, c in enumerate(function.constants) if jnp.issubdtype(jnp.result_type(c), jnp.inexact)]
    numbers, changes = ([closure.constants[i] for i in moving] for closure in (function, tangents[0]))

    def near(numbers: list[Any], v: jax.Array) -> jax.Array:
        given = dict(zip(moving, numbers, strict=True))
        constants = tuple(given.get(i, c) for i, c in enumerate(function.constants))
        return function.replace(constants=constants)(jax.tree.map(jnp.add, params, space._velocity(v)))

    def first_order(numbers: list[Any]) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(near, 1)(numbers, zero)

    if "custom_vjp_call" not in function.code.primitives:
        d_value, d_gradient = jax.jvp(first_order, (numbers,), (changes,))[1]
        gradient, hessian = jax.linearize(jax.grad(functools.partial(near, numbers)), zero)
    else:
        # Such a function has no forward mode, but the transpose of its reverse mode serves as one.
        like, pullback = jax.vjp(first_order, numbers)
        ((d_value, d_gradient),) = jax.linear_transpose(pullback, like)((changes,))
        gradient, pull = jax.vjp(jax.grad(functools.partial(near, numbers)), zero)
        hessian = lambda v: pull(v)[0]  # noqa: E731

    def solved(product: Product, right: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        """H⁻¹ `right`, and whether conjugate gradients failed to find it."""
        largest = jnp.abs(right).max()
        # Rounding leaves parts that no tangent vector holds, and that no step could remove.
        right = space._held(divide(right, largest))
        v = conjugate_gradients(product, right, tolerance, min(10 * space.size, _MOST_STEPS), lambda r: r).v
        return largest * v, ~(length(right - product(v)) <= max(eps**0.3, 2 * tolerance) * length(right))

    sigma = jnp.concatenate([s for t in space._tuckers for s in t.with_unit(times, t.point.singular_values)])
    gradient, sigma = jax.lax.stop_gradient((gradient, sigma))
    reach = _NEAR * jnp.where(sigma > 0, sigma, jnp.finfo(sigma.dtype).max).min()
    # The Newton step is how far the result is from the minimizer.
    step = -solved(lambda v: jax.lax.stop_gradient(hessian(v)), gradient, eps**0.25)[0]
    slope = jax.grad(functools.partial(near, numbers))
    bends = _bends(lambda v: jax.lax.stop_gradient(slope(v) - hessian(v)), gradient, step, space)
    is_far = (~(length(step) <= reach) | bends) & (not is_approximate)

    def invert(product: Product, right: jax.Array) -> jax.Array:
        v, has_failed = solved(product, right, eps**0.7)
        # That step can miss a very flat direction, but this solution shows its part along `right`.
        is_off = ~(jnp.abs(dot(v, gradient)) <= reach * length(right)) & (not is_approximate)
        v *= _nan_if(has_failed & ~is_far, _SINGULAR, v)
        return v * _nan_if(is_off & ~has_failed & ~is_far, _UNCONVERGED, v)

    move = jax.lax.custom_linear_solve(hessian, d_gradient, invert, symmetric=True)
    one = _nan_if(is_far, _UNCONVERGED, value)
    return (params, value), (space._velocity(-one * move), one * d_value)


def _bends(intercept: Product, gradient: jax.Array, step: jax.Array, space: Space) -> jax.Array:
    """Whether the curvature changes along the Newton `step`. If not, ∇f(v) − H v is the `gradient` at 0."""
    tiny = jnp.finfo(step.dtype).eps ** 0.75 * space.norm()
    # A tiny move backwards shows how much of a change is rounding.
    moves = jnp.stack([step, -divide(tiny, length(step)) * step])
    change, rounding = jnp.abs((jax.lax.map(intercept, moves) - gradient[None, :]) @ step)
    return (length(step) > tiny) & ~(change <= _NEAR * jnp.abs(dot(step, gradient)) + 10 * rounding)


def _nan_if(condition: jax.Array, reason: str, like: jax.Array) -> jax.Array:
    """NaN after a warning that gives the `reason`, if the condition holds, and else 1."""
    return jnp.where(warn_if(condition, reason), jnp.nan, 1).astype(like.dtype)
