"""Derivatives of a solve, from the condition that the Riemannian gradient vanishes at its result.

In the coordinates of `objectives/hessian.py` the minimizer moves by −H⁻¹ ∂∇f/∂θ. No SVD is
differentiated, so repeated singular values do no harm, and the steps of the solve are not stored.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._tracing import has_forward_mode, hoist
from jaxtucker._warn import warn_if
from jaxtucker.geometry.point import Point
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.hessian import (
    Coordinates,
    coordinates,
    dot,
    plus,
    second_derivative,
    vector,
    zeros_like,
)
from jaxtucker.solvers.conjugate import conjugate_gradients
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.modes import divide, times
from jaxtucker.tensor.tucker import TuckerTensor

# The result may be this far from the minimizer, relative to its smallest singular value, which is the
# length over which the manifold bends.
_NEAR = 1e-2
_MOST_STEPS = 5000
_UNCONVERGED = (
    "the derivative of this solve is only approximate, because the solve has not converged or its minimum is "
    "very flat. Raise max_steps, lower the tolerances, add a penalty, or use float64"
)
_SINGULAR = (
    "the derivative of this solve is NaN, because its Hessian could not be inverted: the minimum is not "
    "isolated, as with an empty slice or too high a rank, or the objective has no second derivative there. "
    "Add a penalty or lower the rank"
)


def differentiable(run: Callable[[], Solution], f: Objective) -> Solution:
    """`run()`, with implicit derivatives in whatever `f` holds or closes over, and none in anything else."""
    solve, inputs = hoist(run)
    solution = solve(jax.lax.stop_gradient(inputs))
    state, others = solution.state, solution.state.others
    # The other unknowns go through the linear solve in their units, like the tensor in its coordinates.
    units = None if others is None else others.units

    def objective(x: TuckerTensor, scaled: Any, units: Any) -> jax.Array:
        return value_of(
            f, x, others and type(others)(scaled / units, scaled, units, others.tree, others.leaves)
        )

    at = state.tensor, others and others.values * others.units
    with jax.default_matmul_precision("highest"):
        function, parameters = hoist(objective, *at, units)
    (tensor, scaled), value = _minimizer(function, parameters, state.point, at[1], units, state.value)
    others = others and others.replace(values=others.values + (scaled - at[1]) / units)
    state = state.replace(point=state.point.replace(tensor=tensor), others=others, value=value)
    return solution.replace(state=state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimizer(
    function: Any, parameters: list[Any], point: Point, others: Any, units: Any, value: jax.Array
) -> tuple[Coordinates, jax.Array]:
    return (point.tensor, others), value


@_minimizer.defjvp
def _minimizer_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    parameters, point, _, units, _ = primals
    # Not `point.tensor`, which would stand still in a second derivative.
    x, value = _minimizer(function, *primals)
    zero, eps = zeros_like(x), float(jnp.finfo(value.dtype).eps)

    def velocity(z: Coordinates) -> Coordinates:
        return vector(point, z).velocity, z[1]

    moving = [i for i, p in enumerate(parameters) if jnp.issubdtype(p.dtype, jnp.inexact)]

    def near(numbers: list[Any], z: Coordinates) -> jax.Array:
        given = dict(zip(moving, numbers, strict=True))
        return function([given.get(i, p) for i, p in enumerate(parameters)], *plus(x, 1, velocity(z)), units)

    numbers, changes = ([tree[i] for i in moving] for tree in (parameters, tangents[0]))
    with jax.default_matmul_precision("highest"):
        if has_forward_mode(near, numbers, zero):
            d_value, d_gradient = jax.jvp(
                lambda p: jax.value_and_grad(near, 1)(p, zero), (numbers,), (changes,)
            )[1]
        else:
            like, pullback = jax.vjp(lambda p: jax.value_and_grad(near, 1)(p, zero), numbers)
            ((d_value, d_gradient),) = jax.linear_transpose(pullback, like)((changes,))
        gradient, hessian = second_derivative(functools.partial(near, numbers), zero)
        gradient = jax.lax.stop_gradient(gradient)
        slope, smallest = dot(gradient, gradient), _smallest(point)
        far = ~(slope**1.5 <= _NEAR * smallest * jnp.abs(dot(gradient, hessian(gradient))))

        def invert(conjugated: Any, right: Coordinates) -> Coordinates:
            def product(z: Coordinates) -> Coordinates:
                return _conjugate(conjugated(z))

            right = _conjugate(right)
            largest = jnp.stack([jnp.abs(a).max(initial=0) for a in jax.tree.leaves(right)]).max()
            # Rounding leaves parts that no tangent vector holds, and that no step could remove.
            right = coordinates(vector(point, jax.tree.map(lambda a: divide(a, largest), right)))
            found = conjugate_gradients(product, right, eps**0.7, min(10 * _size(x), _MOST_STEPS))
            missed = plus(right, -1, product(found.z))
            failed = warn_if(~(dot(missed, missed) <= eps**0.6 * dot(right, right)), _SINGULAR)
            flat = ~failed & ~far & (slope**0.5 > _NEAR * smallest * jnp.abs(found.least))
            size = jnp.where(failed, jnp.nan, largest) * _one(warn_if(flat, _UNCONVERGED), flat, value.dtype)
            return jax.tree.map(lambda a: times(a, size), found.z)

        # JAX's gradients are conjugated. So is this product, which makes it symmetric in JAX's sense.
        move = jax.lax.custom_linear_solve(
            lambda z: _conjugate(hessian(z)), d_gradient, invert, symmetric=True
        )
    sign = -_one(warn_if(far, _UNCONVERGED), far, value.dtype)
    return (x, value), (jax.tree.map(lambda a: times(a, sign), velocity(move)), -sign * d_value)


def _conjugate(tree: Any) -> Any:
    return jax.tree.map(jnp.conj, tree)


def _one(warned: jax.Array, condition: jax.Array, dtype: Any) -> jax.Array:
    """1, in a form that needs the warning to have been issued."""
    return (warned == condition).astype(dtype)


def _smallest(point: Point) -> jax.Array:
    values = jnp.concatenate(point.singular_values)
    return jnp.where(values > 0, values, jnp.inf).min()


def _size(x: Coordinates) -> int:
    return sum(a.size for a in jax.tree.leaves(x))
