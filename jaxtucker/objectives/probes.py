"""What random probes tell about a model: its diagonal, and the units of the other unknowns.

A probe is an outer product of vectors of random signs, scaled to norm 1. The mean of ⟨z, A z⟩ over probes z
is the mean of A's diagonal, and one probe is exact where A is diagonal, as the Hessian of a loss over entries
is. The probes are the same at each call, so that what they measure changes smoothly with the point.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._tracing import precomputed
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import is_opaque
from jaxtucker.objectives.hessian import dot, zeros_like
from jaxtucker.objectives.model import Model, Move
from jaxtucker.objectives.unknowns import Others
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.random import random_signs
from jaxtucker.tensor.tucker import TuckerTensor

Vectors = tuple[jax.Array, ...]
Fibres = Callable[[Vectors, Vectors], tuple[Vectors, Vectors]]


def probe(x: TuckerTensor, number: Any) -> Vectors:
    """The unit vectors of one probe, as columns."""
    signs = random_signs(number, [(n, 1) for n in x.shape], x.dtype)
    return tuple(z / math.sqrt(len(z)) for z in signs)


def outer(vectors: Sequence[jax.Array]) -> TuckerTensor:
    """The outer product of columns."""
    return TuckerTensor(jnp.ones((1,) * len(vectors), vectors[0].dtype), vectors)


def only(mode: Any, vectors: Vectors) -> Vectors:
    """`vectors` with zeros in all modes but one, which may be traced."""
    return tuple(jnp.where(k == mode, v, 0) for k, v in enumerate(vectors))


def fibres_of(model: Model) -> Fibres:
    """A function of some vectors and a change of them, which changes their outer product by D.

    It gives −∇f and H D, each contracted with the vectors in all modes but one, for each mode. The work at
    the model's point is done once, here, so a call costs what rank 1 costs.
    """

    def fibres(vectors: Vectors, change: Vectors) -> tuple[Vectors, Vectors]:
        y = outer(vectors)
        descent, product = model.restricted(
            lambda z: Move(anchor=y, core=jnp.zeros_like(y.core), factors=z), zeros_like(vectors)
        )
        return descent, product(change)

    like = tuple(jax.ShapeDtypeStruct((n, 1), model.point.tensor.dtype) for n in model.point.tensor.shape)
    return precomputed(fibres, like, like)


def diagonal(model: Model) -> TangentVector:
    """The mean curvature along each row of each factor, and along the core."""
    point, parts = model.point, []
    for weight, term in model.f._terms():
        given = term.diagonal(point) if model.others is None or not is_opaque(term) else None
        parts.append((given or _probed_diagonal(Model(term, point, model.others))) * weight)
    return functools.reduce(TangentVector._plus, parts)


def _probed_diagonal(model: Model) -> TangentVector:
    x, fibres = model.point.tensor, fibres_of(model)
    z = probe(x, 0)
    images = jax.lax.map(lambda k: fibres(z, only(k, z))[1], jnp.arange(x.ndim))
    rows = [jnp.abs((image[k] * v).real) * len(v) for k, (image, v) in enumerate(zip(images, z, strict=True))]
    # A little of the mean keeps the steps of rows without data finite.
    factors = [
        (r + 0.01 * r.mean()).astype(x.dtype) * jnp.ones_like(u) for r, u in zip(rows, x.factors, strict=True)
    ]
    return TangentVector(model.point, jnp.full(x.rank, rows[0].mean().astype(x.dtype)), tuple(factors))


def balanced_units(model: Model, others: Others) -> Others:
    """`others` with units in which each of its arrays has the mean curvature of the tensor."""
    if not others.values.size:
        return others
    y, owners = outer(probe(model.point.tensor, 0)), others.owners()
    (signs,) = random_signs(1, [others.values.shape], others.values.dtype)
    zero = zeros_like((signs, y.core))
    product = model.restricted(lambda z: Move(others=z[0], anchor=y, core=z[1]), zero)[1]

    def curvature(owner: jax.Array) -> jax.Array:
        z = jnp.where(owners == owner, signs, 0), jnp.where(owner < 0, y.core, 0)
        return jnp.abs(divide(dot(z, product(z)), dot(z, z)))

    found = jax.lax.map(curvature, jnp.arange(-1, owners.max() + 1, dtype=jnp.int32))
    ratio = divide(found[1:], found[0])[owners]
    return others.replace(units=others.units * jnp.where((ratio > 0) & (ratio < jnp.inf), jnp.sqrt(ratio), 1))
