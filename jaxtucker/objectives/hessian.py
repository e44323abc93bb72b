"""Products with the Hessian, and conjugate gradients on them. Vectors are the flat ones of a `Space`.

The *model's* Hessian is that in the space of all tensors, restricted to the tangent cone. It lacks the
manifold's curvature, and for a sum of squares it gives Gauss-Newton steps. The *Riemannian* Hessian has that
term.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.geometry.spaces import Space, dot, length
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.geometry.unknowns import is_tensor
from jaxtucker.objectives.base import weighted_sum
from jaxtucker.objectives.oracle import Oracle, stay, tangent
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.tensor.modes import adjoint, divide, matmul, unfold
from jaxtucker.tensor.tucker import TuckerTensor

Product = Callable[[jax.Array], jax.Array]


def linearized(
    oracle: Oracle, gradient: Callable[[Any], Any], zero: jax.Array, space: Space
) -> tuple[Any, Any]:
    """`gradient(zero)` and its derivative. Only this function chooses how to take second derivatives."""
    if oracle.is_smooth:
        return jax.linearize(gradient, zero)
    here, norm = gradient(zero), space.norm()

    def difference(v: jax.Array) -> Any:
        step = divide(jnp.finfo(norm.dtype).eps ** 0.5 * jnp.where(norm > 0, norm, 1), length(v))
        return jax.tree.map(lambda a, b: divide(a - b, step), gradient(step * v), here)

    return here, difference


def model_oracle(f: Problem, space: Space) -> Oracle:
    """The oracle for the model's Hessian."""
    return f.oracle(tangent, space, space.params, jax.ShapeDtypeStruct((), space._real))


def riemannian_oracle(f: Problem, space: Space) -> Oracle:
    """The oracle for the Riemannian Hessian."""
    return f.oracle(stay, space).replace(is_smooth=f.is_smooth(space.params))


def hessian(oracle: Oracle, space: Space) -> Product:
    """The product with the Hessian that the oracle is for. The work at the point is done once."""

    def value(v: jax.Array) -> jax.Array:
        if oracle.kind is tangent:
            return near(space.params, space._velocity(v), jnp.ones((), v.dtype))
        vectors = space.unflatten(v)
        return oracle(jax.tree.map(_along_geodesic, space.params, vectors, is_leaf=is_tensor))

    near = oracle.near(space) if oracle.kind is tangent else oracle
    return linearized(oracle, jax.grad(value), jnp.zeros(space.size, space.norm().dtype), space)[1]


def _along_geodesic(x: Any, v: Any) -> Any:
    """The end of the geodesic along `v`, to second order. Through it, a Hessian is the Riemannian one.

    The curve (G + C, Uₖ + Wₖ) accelerates along the manifold by WₖC₍ₖ₎G₍ₖ₎†, which is taken out here.
    """
    if not isinstance(v, TangentVector):
        return x + v
    factors = []
    for k, (u, w, s) in enumerate(zip(x.factors, v.factors, v.point.singular_values, strict=True)):
        turn = matmul(unfold(v.core, k), adjoint(v.point.rows(k)))
        factors.append(u + w - matmul(w, divide(turn, s[None, :])))
    return TuckerTensor(x.core + v.core, factors)


@hot_stage
def curvature(oracle: Oracle, space: Space, v: jax.Array) -> jax.Array:
    """⟨V, H V⟩ for the model's Hessian. In forward mode it costs less than a gradient."""
    if not oracle.is_smooth:
        return dot(v, hessian(oracle, space)(v))
    velocity, zero = space._velocity(v), jnp.zeros((), v.dtype)
    vector = space._item(space.unflatten(v), space._places[0])  # The library's objectives are for one tensor.

    def of_term(term: Any) -> jax.Array:
        if not isinstance(term, Closure) and (known := term.curvature(vector)) is not None:
            return known.astype(v.dtype)
        value = functools.partial(oracle.only(term), space.params, velocity)
        return jax.jvp(lambda t: jax.jvp(value, (t,), (zero + 1,))[1], (zero,), (zero + 1,))[1]

    return weighted_sum([(weight, of_term(term)) for weight, term in oracle.pairs()])


class Linear(NamedTuple):
    """An approximate solution of H v = b.

    Attributes:
        v: The solution.
        length: That of v, in the norm of the radius.
        gain: ⟨b, v⟩ − ½⟨v, H v⟩, by which a quadratic with the antigradient b falls along v.
        products: The number of products with H.
    """

    v: jax.Array
    length: jax.Array
    gain: jax.Array
    products: jax.Array


def conjugate_gradients(
    product: Product, right: jax.Array, tolerance: Any, most: Any, precondition: Product, radius: Any = None
) -> Linear:
    """Iterate until the residual has fallen by the factor `tolerance`, in the preconditioner's norm.

    With a `radius` in the inverse of that norm, a step that would pass it, or that has no positive curvature,
    ends there, as Steihaug and Toint do. A radius of 0 ends before such a step, unless it is the first.
    """
    better = precondition(right)
    first = dot(right, better)
    nothing = jnp.zeros_like(first)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (v, norm, gain, count), residual, p, size, vp, pp, _ = carry
        image = product(p)
        bend = dot(p, image)
        step, on_edge = divide(size, bend), jnp.array(False)
        if radius is not None:
            reach = divide(jnp.sqrt(vp**2 + pp * (radius**2 - norm**2)) - vp, pp)
            on_edge = ~(bend > 0) | (step >= reach) & (radius > 0)
            step = jnp.where(on_edge, jnp.where(radius > 0, reach, (count == 0).astype(pp.dtype)), step)
        norm = jnp.sqrt(norm**2 + step * (2 * vp + step * pp))
        found = Linear(v + step * p, norm, gain + step * (size - step * bend / 2), count + 1)
        residual = residual - step * image
        better = precondition(residual)
        left = dot(residual, better)
        beta, done = divide(left, size), on_edge | ~(left > tolerance**2 * first)
        return found, residual, better + beta * p, left, beta * (vp + step * pp), left + beta**2 * pp, done

    zero = Linear(jnp.zeros_like(right), nothing, nothing, jnp.int32(0))
    start = zero, right, better, first, nothing, first, ~(first > 0)
    return jax.lax.while_loop(lambda carry: ~carry[-1] & (carry[0].products < most), step, start)[0]


@stage
def newton_step(
    oracle: Oracle, space: Space, right: jax.Array, precondition: Product, tol: Any, most: Any, radius: Any
) -> Linear:
    """`conjugate_gradients` with the oracle's Hessian. The loop is inside the stage, to spare the host."""
    return conjugate_gradients(hessian(oracle, space), right, tol, most, precondition, radius)
