"""Preconditioners as functions of flat vectors, and the units in which arrays are measured."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.spaces import ArraySpace, Space, dot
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


class Identity(Pytree):
    """No preconditioner."""

    def __call__(self, v: jax.Array) -> jax.Array:
        return v


class _Scaling(Pytree):
    space: Space
    curvatures: TangentVector

    @stage
    def __call__(self, v: jax.Array) -> jax.Array:
        d = self.curvatures

        def scaled(w: Any) -> Any:
            if not isinstance(w, TangentVector):
                return divide(w, d.core.real.mean())
            return w.replace(core=divide(w.core, d.core), factors=tuple(map(divide, w.factors, d.factors)))

        return _applied(scaled, self.space, v)


class _Function(Pytree):
    space: Space
    function: Closure

    @stage
    def __call__(self, v: jax.Array) -> jax.Array:
        return _applied(lambda w: self.function(w) if isinstance(w, TangentVector) else w, self.space, v)


def _applied(function: Any, space: Space, v: jax.Array) -> jax.Array:
    """`function` on each part of a flat vector, and the result projected onto the space again."""
    parts = map(function, space.tree.flatten_up_to(space.unflatten(v)))
    return space._held(space.flatten(space.tree.unflatten(parts)))


def preconditioner_at(f: Problem, space: Space, given: Call | Diagonal | None) -> Any:
    """A solver's `preconditioner` as a function of flat vectors, and a pytree that a stage can take."""
    if given is None:
        return Identity()
    if isinstance(given, Diagonal):
        return _Scaling(space, diagonal(probe_oracle(f, space), space))
    point = space._tucker.point
    like = TangentVector(point, point.tensor.core, point.tensor.factors)
    return _Function(space, f.closure(given, lambda: Closure.of(given, like), like))


def rescaled(f: Problem, state: State) -> State:
    """`state` with units in which each array among the unknowns has the mean curvature of the tensor."""
    if len(state.space.parts) == 1:
        return state
    return reprojected(state, _balanced(model_oracle(f, state.space), state.space))


@stage
def _balanced(oracle: Oracle, space: Space) -> Space:
    product = hessian(oracle, space)
    (signs,) = random_signs(1, [(space.size,)], space.norm().dtype)
    signs = space._held(signs)
    numbers = space.tree.unflatten(
        [
            jax.tree.map(
                lambda a, i=i: jnp.full_like(a, i * (1 + 1j) if a.dtype.kind == "c" else i), part.position
            )
            for i, part in enumerate(space.parts)
        ]
    )
    owners = space._joined(numbers)

    def curvature(owner: jax.Array) -> jax.Array:
        z = jnp.where(owners == owner, signs, 0)
        return jnp.abs(divide(dot(z, product(z)), dot(z, z)))

    found = jax.lax.map(curvature, jnp.arange(len(space.parts), dtype=signs.dtype))
    ratios = divide(found, found[[isinstance(part, ArraySpace) for part in space.parts].index(False)])
    changes = jnp.where((ratios > 0) & (ratios < jnp.inf), jnp.sqrt(ratios), 1)
    parts = [
        p.replace(unit=p.unit * c) if isinstance(p, ArraySpace) else p
        for p, c in zip(space.parts, changes, strict=True)
    ]
    return space.replace(parts=tuple(parts))
