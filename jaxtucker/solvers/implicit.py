"""Derivatives of a solve, from the condition that the Riemannian gradient vanishes at its result.

Near the result X, tensors of the same rank are (G + C, Uₖ + Wₖ) for a tangent vector (C, W). In
these coordinates the minimizer moves by −H⁻¹ ∂∇f/∂θ. No SVD is differentiated, so repeated singular
values do no harm, and the steps of the solve are not stored.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from jaxtucker._pytree import is_concrete
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import regauge
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.tucker import TuckerTensor

# Its cache spares each call of `minimize` a new trace of the user's function.
_cached_value = jax.jit(value_of)


def _hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with every array that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)

    def hoisted(constants: Sequence[Any], *args: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return hoisted, list(closed.consts)


def differentiable(run: Callable[[], Solution], f: Objective, like: TuckerTensor, others: Any) -> Solution:
    """`run()`, with implicit derivatives in whatever `f` holds or closes over, and none in `others`."""
    with jax.default_matmul_precision("highest"):
        function, parameters = _hoist(lambda x: _cached_value(f, x), like)
    if is_concrete((parameters, others)):
        return run()
    solve, inputs = _hoist(run)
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

    def velocity(z: TuckerTensor) -> TuckerTensor:
        # Scaled by the singular values, the coordinates are isometric and H is well conditioned.
        factors = tuple(divide(w, s[None, :]) for w, s in zip(z.factors, point.singular_values, strict=True))
        return regauge(TangentVector(point, z.core, factors), point.rank).velocity

    def value_and_gradient(parameters: list[Any], z: TuckerTensor) -> tuple[jax.Array, TuckerTensor]:
        return jax.value_and_grad(lambda z: function(parameters, jax.tree.map(jnp.add, x, velocity(z))))(z)

    zero = jax.tree.map(jnp.zeros_like, x)
    with jax.default_matmul_precision("highest"):
        d_value, d_gradient = jax.jvp(lambda p: value_and_gradient(p, zero), (parameters,), (tangents[0],))[1]

        def hessian(z: TuckerTensor) -> TuckerTensor:
            return jax.jvp(lambda z: value_and_gradient(parameters, z)[1], (zero,), (z,))[1]

        def invert(product: Any, right: TuckerTensor) -> TuckerTensor:
            return cg(product, right, tol=float(jnp.finfo(x.dtype).eps) ** 0.7)[0]

        # JAX cannot transpose a bare `cg`, whose start counts as a function of the right-hand side.
        move = jax.lax.custom_linear_solve(
            hessian, jax.tree.map(jnp.negative, d_gradient), invert, symmetric=True
        )
    return (x, value), (velocity(move), d_value)
