"""Algorithm 3: X ← X + s P̂(−∇f)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.projection import keep_term, longest_term, partial_projections
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.grap import ConeSolver
from jaxtucker.solvers.state import State, reprojected


class RFGRAP(ConeSolver):
    """The retraction-free GRAP method (Algorithm 3).

    Each step moves the core or one factor, whichever has the longest partial projection. It takes
    the keywords of `ConeSolver` and `LineSearchSolver`. Its `angle` should be below 1/√(d + 1).
    """

    @staged
    def step(self, f: Any, state: State) -> State:
        state = self._within_angle(f, state, _longest_projection)
        term, limit = _longest(state._bare())
        narrow = reprojected(state, state.space._with_tucker(limit=limit))
        z = self.precondition(f, narrow)(_only(narrow.space, narrow.downhill, term))
        new = self.search(f, narrow, _only(narrow.space, z, term), retract=straight)
        # A search that fails hands back the narrow space.
        return reprojected(new, new.space._with_tucker(limit=state.space._tucker.limit))


def _longest_projection(state: State) -> TangentVector:
    """P̂(−∇f) of section 5.2."""
    return longest_term(partial_projections(state.point, state.descent))


@stage
def _longest(state: State) -> tuple[jax.Array, jax.Array]:
    """The number of the longest term, and the limit of the cone that holds it. Only the core's adds rank."""
    v = _longest_projection(state)
    term = jnp.stack([jnp.any(a != 0) for a in (v.core, *v.factors)]).argmax()
    return term, jnp.where(term == 0, state.point.bound, state.rank)


@stage
def _only(space: Space, v: jax.Array, term: jax.Array) -> jax.Array:
    vectors = space.unflatten(v)
    return space._flat(space._with_part(vectors, keep_term(space._part(vectors), term)))


def straight(space: Space, v: jax.Array, step: jax.Array) -> Space:
    """A vector with one term leads along a straight line that stays on the variety (section 3.2)."""
    moved = _shifted(space, v, step)
    return moved._at(moved._tucker.position)


@stage
def _shifted(space: Space, v: jax.Array, step: jax.Array) -> Space:
    return space._with_params(jax.tree.map(jnp.add, space.params, space._velocity(step * v)))
