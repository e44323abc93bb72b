"""Preconditioners as functions of flat vectors, and the units in which the unknowns are measured."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.spaces import Space, dot
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.hessian import hessian, model_oracle
from jaxtucker.objectives.oracle import Oracle
from jaxtucker.objectives.probes import diagonal, probe_oracle
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Call, Closure
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.state import State, reprojected
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.random import random_signs


class Diagonal(Pytree):
    """Stands for `preconditioner="diagonal"`, since a string cannot be a leaf."""


def as_preconditioner(given: Any) -> Call | Diagonal | None:
    """A solver's `preconditioner` as a pytree."""
    if not isinstance(given, str):
        return given if given is None or isinstance(given, Diagonal | Call) else Call.of(given)
    if given != "diagonal":
        raise ValueError(f'preconditioner must be a function or "diagonal", not {given!r}')
    return Diagonal()


def preconditioner_at(f: Problem, space: Space, given: Call | Diagonal | None) -> Partial:
    """The preconditioner as a function of flat vectors, and a pytree that a stage can take."""
    if given is None:
        return Partial(_unchanged)
    if isinstance(given, Diagonal):
        curvatures = [diagonal(probe_oracle(f, space, place), space) for place in space._places]
        return Partial(_scaled, space, curvatures)
    like = _directions(
        space, space._map(lambda t, x: TangentVector(t.point, x.core, x.factors), space.params)
    )
    return Partial(_applied, space, f.closure(given, lambda: Closure.of(given, like), like))


def _directions(space: Space, vectors: Any) -> Any:
    """What a user's preconditioner gets: the only tensor's vector, or for several the whole pytree."""
    return vectors if len(space._places) > 1 else space._item(vectors, space._only_place)


def _unchanged(v: jax.Array) -> jax.Array:
    return v


@stage
def _scaled(space: Space, curvatures: list[TangentVector], v: jax.Array) -> jax.Array:
    """Arrays are measured in units in which they have the mean curvature of the first tensor's core."""
    divisors = jax.tree.map(lambda a: curvatures[0].core.real.mean(), space.params)
    for place, tucker, own in zip(space._places, space._tuckers, curvatures, strict=True):
        in_units = tucker.with_unit(lambda a, unit: divide(a, unit**2), own.velocity)
        divisors = space._with_item(divisors, place, in_units)
    return space._held(space._joined(jax.tree.map(divide, space._split(v), divisors)))


@stage
def _applied(space: Space, function: Closure, v: jax.Array) -> jax.Array:
    vectors = space.unflatten(v)
    better = function(_directions(space, vectors))
    if len(space._places) == 1:
        better = space._with_item(vectors, space._only_place, better)
    return space._held(space._flat(better))


def rescaled(f: Problem, state: State) -> State:
    """`state` with units in which each unknown has the mean curvature of the first tensor."""
    if len(state.space.parts) == 1:
        return state
    return reprojected(state, _balanced(model_oracle(f, state.space), state.space))


@stage
def _balanced(oracle: Oracle, space: Space) -> Space:
    product = hessian(oracle, space)
    (signs,) = random_signs(1, [(space.size,)], space.norm().dtype)
    signs = space._held(signs)
    owners = np.repeat(np.arange(len(space.parts), dtype=signs.dtype), space._sizes)

    def curvature(owner: jax.Array) -> jax.Array:
        z = jnp.where(owners == owner, signs, 0)
        return jnp.abs(divide(dot(z, product(z)), dot(z, z)))

    found = jax.lax.map(curvature, jnp.arange(len(space.parts), dtype=signs.dtype))
    ratios = divide(found, found[space._places[0]])
    changes = jnp.where((ratios > 0) & (ratios < jnp.inf), jnp.sqrt(ratios), 1)
    pairs = zip(space.parts, changes, strict=True)
    parts = (part if part.unit is None else part.replace(unit=part.unit * c) for part, c in pairs)
    return space.replace(parts=tuple(parts))
