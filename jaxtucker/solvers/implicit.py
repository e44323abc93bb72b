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
from jaxtucker.objectives.hessian import coordinates, dot, plus, second_derivative, vector
from jaxtucker.solvers.conjugate import conjugate_gradients
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.modes import divide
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


def differentiable(run: Callable[[], Solution], f: Objective, like: TuckerTensor) -> Solution:
    """`run()`, with implicit derivatives in whatever `f` holds or closes over, and none in anything else."""
    with jax.default_matmul_precision("highest"):
        function, parameters = hoist(lambda x: value_of(f, x), like)
    solve, inputs = hoist(run)
    solution = solve(jax.lax.stop_gradient(inputs))
    state = solution.state
    tensor, value = _minimizer(function, parameters, state.point, state.value)
    return solution.replace(state=state.replace(point=state.point.replace(tensor=tensor), value=value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimizer(
    function: Any, parameters: list[Any], point: Point, value: jax.Array
) -> tuple[TuckerTensor, jax.Array]:
    return point.tensor, value


@_minimizer.defjvp
def _minimizer_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    parameters, point, _ = primals
    # Not `point.tensor`, which would stand still in a second derivative.
    x, value = _minimizer(function, *primals)
    zero, eps = jax.tree.map(jnp.zeros_like, x), float(jnp.finfo(x.dtype).eps)
    moving = [i for i, p in enumerate(parameters) if jnp.issubdtype(p.dtype, jnp.inexact)]

    def near(numbers: list[Any], z: TuckerTensor) -> jax.Array:
        given = dict(zip(moving, numbers, strict=True))
        return function(
            [given.get(i, p) for i, p in enumerate(parameters)], plus(x, 1, vector(point, z).velocity)
        )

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

        def invert(product: Any, right: TuckerTensor) -> TuckerTensor:
            largest = jnp.stack([jnp.abs(a).max() for a in jax.tree.leaves(right)]).max()
            # Rounding leaves parts that no tangent vector holds, and that no step could remove.
            right = coordinates(vector(point, jax.tree.map(lambda a: divide(a, largest), right)))
            found = conjugate_gradients(product, right, eps**0.7, min(10 * _size(x), _MOST_STEPS))
            missed = plus(right, -1, product(found.z))
            failed = warn_if(~(dot(missed, missed) <= eps**0.6 * dot(right, right)), _SINGULAR)
            flat = ~failed & ~far & (slope**0.5 > _NEAR * smallest * jnp.abs(found.least))
            size = jnp.where(failed, jnp.nan, largest) * _one(warn_if(flat, _UNCONVERGED), flat, x.dtype)
            return jax.tree.map(lambda a: size * a, found.z)

        move = jax.lax.custom_linear_solve(hessian, d_gradient, invert, symmetric=True)
    sign = -_one(warn_if(far, _UNCONVERGED), far, x.dtype)
    return (x, value), (jax.tree.map(lambda a: sign * a, vector(point, move).velocity), -sign * d_value)


def _one(warned: jax.Array, condition: jax.Array, dtype: Any) -> jax.Array:
    """1, in a form that needs the warning to have been issued."""
    return (warned == condition).astype(dtype)


def _smallest(point: Point) -> jax.Array:
    values = jnp.concatenate(point.singular_values)
    return jnp.where(values > 0, values, jnp.inf).min()


def _size(x: TuckerTensor) -> int:
    return sum(a.size for a in jax.tree.leaves(x))
