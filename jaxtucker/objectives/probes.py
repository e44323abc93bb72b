"""What directions of rank 1 tell about an objective: fibres of its gradient, and its Hessian's diagonal.

A probe is an outer product of vectors of random signs, scaled to norm 1. The mean of ⟨z, A z⟩ over probes z
is the mean of A's diagonal, and one probe is exact where A is diagonal, as the Hessian of a loss over entries
is. The probes are the same at each call, so that what they measure changes smoothly with the point.

The vectors of an outer product are the *rows* of one array, padded with zeros. All modes then share their
kernels, and it is the number of different kernels that decides the compile time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.hessian import linearized
from jaxtucker.objectives.oracle import Oracle, Vectors, rank_one
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import real_gradient, times
from jaxtucker.tensor.random import random_signs
from jaxtucker.tensor.tucker import TuckerTensor

Fibres = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


def as_columns(rows: jax.Array, shape: Shape) -> Vectors:
    """The factors of the outer product of some rows."""
    return tuple(rows[k, :n, None] for k, n in enumerate(shape))


def as_rows(columns: Vectors) -> jax.Array:
    """The inverse of `as_columns`."""
    longest = max(map(len, columns))
    return jnp.stack([jnp.pad(v[:, 0], (0, longest - len(v))) for v in columns])


def unpadded(rows: jax.Array, shape: Shape) -> jax.Array:
    """`rows` with zeros beyond each mode's size."""
    sizes = np.array(shape, np.int32)[:, None]
    return jnp.where(jnp.arange(max(shape), dtype=jnp.int32)[None, :] < sizes, rows, 0)


def probe(x: TuckerTensor, number: Any = 0) -> jax.Array:
    """The unit vectors of the probe with this number, as rows."""
    (signs,) = random_signs(number, [(x.ndim, max(x.shape))], x.dtype)
    return unpadded(times(signs, np.array(x.shape)[:, None] ** -0.5), x.shape)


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
    """A function of the rows of some `anchors`, and of those of an outer product Z.

    It gives −∇f and H Z, each contracted with the anchors in all modes but one, with a row for each mode. The
    work at the point is done once, here, so a call costs what rank 1 costs.
    """
    near, zero, x = oracle.near(space), jnp.zeros_like(space.norm()), probed_point(oracle, space).tensor

    def fibres(*rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        anchors, z = (as_columns(a, x.shape) for a in rows)

        def gradient(t: jax.Array) -> jax.Array:
            still = tuple(map(jnp.zeros_like, anchors))
            return as_rows(real_gradient(lambda change: near(space.params, (anchors, change, z, t)))(still))

        here, product = linearized(oracle, gradient, zero, space)
        return -here, product(zero + 1)

    like = jnp.zeros((x.ndim, max(x.shape)), x.dtype)
    return _hoisted(fibres, (like, like))


@stage
def many_fibres(
    oracle: Oracle, space: Space, anchors: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`fibres_of`, for one pair of rows after another."""
    fibres = fibres_of(oracle, space)
    descent, image = jax.lax.map(lambda pair: jnp.stack(fibres(*pair)), (anchors, z)).swapaxes(0, 1)
    return descent, image


def _hoisted(function: Fibres, like: Any) -> Fibres:
    """`function`, with the work that does not depend on its arguments done now.

    XLA does not move such work out of a loop, but `jax.linearize` does so for a derivative's rule, linear or
    not. So the results must have the shapes of the arguments.
    """
    stand_in = jax.custom_jvp(lambda *args: args)
    stand_in.defjvp(lambda primals, tangents: (primals, function(*tangents)))
    return jax.linearize(stand_in, *like)[1]


@stage
def tangent_image(oracle: Oracle, space: Space, rows: jax.Array) -> tuple[Any, jax.Array]:
    """The partials of H Z, and ⟨Z, H Z⟩, for the outer product Z of some rows."""
    z = as_columns(rows, probed_point(oracle, space).tensor.shape)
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
    x, z = point.tensor, probe(point.tensor)
    rows = [len(v) * v for v in as_columns(jnp.abs((fibres_of(oracle, space)(z, z)[1] * z).real), x.shape)]
    # A little of the mean keeps the steps of rows without data finite.
    factors = [times(jnp.ones_like(u), r + 0.01 * r.mean()) for r, u in zip(rows, x.factors, strict=True)]
    return TangentVector(point, jnp.full(x.rank, rows[0].mean().astype(x.dtype)), tuple(factors))
