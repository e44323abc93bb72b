"""What directions of rank 1 tell about an objective: fibres of its gradient, and its Hessian's diagonal.

A probe is an outer product of vectors of random signs, scaled to norm 1. The mean of ⟨z, A z⟩ over probes z
is the mean of A's diagonal, and one probe is exact where A is diagonal, as the Hessian of a loss over entries
is. The probes are the same at each call, so that what they measure changes smoothly with the point.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.hessian import linearized
from jaxtucker.objectives.oracle import Oracle, Vectors, rank_one
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import times
from jaxtucker.tensor.random import random_signs
from jaxtucker.tensor.tucker import TuckerTensor, real_gradient

Fibres = Callable[[Vectors, Vectors], tuple[Vectors, Vectors]]


def probe(x: TuckerTensor, count: int) -> Vectors:
    """The unit vectors of some probes, as columns."""
    signs = random_signs(0, [(n, count) for n in x.shape], x.dtype)
    return tuple(z / math.sqrt(len(z)) for z in signs)


def probe_oracle(f: Problem, space: Space, place: int) -> Oracle:
    """The oracle for moves of rank 1 by the tensor in this place."""
    x = space.parts[place].position
    columns = tuple(jax.ShapeDtypeStruct((n, 1), x.dtype) for n in x.shape)
    move = columns, columns, columns, jax.ShapeDtypeStruct((), space._real)
    return f.oracle(rank_one, space, move, place=place)


def probed_point(oracle: Oracle, space: Space) -> Point:
    """The tensor that the oracle moves."""
    assert oracle.place is not None
    return space.parts[oracle.place].point


def fibres_of(oracle: Oracle, space: Space) -> Fibres:
    """A function of `anchors` and the vectors of an outer product Z.

    It gives −∇f and H Z, each contracted with the anchors in all modes but one, for each mode. The work at
    the point is done once, here, so a call costs what rank 1 costs.
    """
    near, zero = oracle.near(space), jnp.zeros_like(space.norm())

    def fibres(anchors: Vectors, z: Vectors) -> tuple[Vectors, Vectors]:
        def gradient(t: jax.Array) -> Vectors:
            still = tuple(map(jnp.zeros_like, anchors))
            return real_gradient(lambda change: near(space.params, (anchors, change, z, t)))(still)

        here, product = linearized(oracle, gradient, zero, space)
        return tuple(map(jnp.negative, here)), product(zero + 1)

    columns = tuple(u[:, :1] for u in probed_point(oracle, space).tensor.factors)
    return _hoisted(fibres, (columns, columns))


def _hoisted(function: Fibres, like: Any) -> Fibres:
    """`function`, with the work that does not depend on its arguments done now.

    XLA does not move such work out of a loop, but `jax.linearize` does so for a derivative's rule, linear or
    not. So the results must have the shapes of the arguments.
    """
    stand_in = jax.custom_jvp(lambda *args: args)
    stand_in.defjvp(lambda primals, tangents: (primals, function(*tangents)))
    return jax.linearize(stand_in, *like)[1]


@stage
def tangent_image(oracle: Oracle, space: Space, z: Vectors) -> tuple[Any, jax.Array]:
    """The partials of H Z, and ⟨Z, H Z⟩, for the outer product Z of some vectors."""
    near, zero, still = oracle.near(space), jnp.zeros_like(space.norm()), tuple(map(jnp.zeros_like, z))

    def gradient(t: jax.Array) -> Any:
        return real_gradient(lambda at: near(at[0], (z, still, z, at[1])))((space.params, t))

    return linearized(oracle, gradient, zero, space)[1](zero + 1)


@stage
def diagonal(oracle: Oracle, space: Space) -> TangentVector:
    """The mean curvature along each row of each factor, and along the core."""
    point, parts = probed_point(oracle, space), []
    for weight, term in oracle.pairs():
        given = None if isinstance(term, Closure) else term.diagonal(point)
        parts.append((given or _probed_diagonal(oracle.only(term), space)) * weight)
    return functools.reduce(TangentVector._plus, parts)


def _probed_diagonal(oracle: Oracle, space: Space) -> TangentVector:
    point = probed_point(oracle, space)
    x, z = point.tensor, probe(point.tensor, 1)
    images = fibres_of(oracle, space)(z, z)[1]
    rows = [jnp.abs((image * v).real) * len(v) for image, v in zip(images, z, strict=True)]
    # A little of the mean keeps the steps of rows without data finite.
    factors = [times(jnp.ones_like(u), r + 0.01 * r.mean()) for r, u in zip(rows, x.factors, strict=True)]
    return TangentVector(point, jnp.full(x.rank, rows[0].mean().astype(x.dtype)), tuple(factors))
