"""Algorithm 3: X ← X + s P̂(−∇f)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import keep_term, longest_term, partial_projections
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.geometry.unknowns import beside_tensors, tensors_of
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.grap import ConeSolver
from jaxtucker.solvers.state import State, reprojected
from jaxtucker.tensor.tucker import TuckerTensor


class RFGRAP(ConeSolver):
    """The retraction-free GRAP method (Algorithm 3).

    Each step moves the core or one factor of each tensor, whichever has the longest partial projection.
    It takes the keywords of `ConeSolver` and `LineSearchSolver`. Its `angle` should be below 1/√(d + 1).
    """

    @staged
    def step(self, f: Any, state: State) -> State:
        state = self._within_angle(f, state, _longest_projection)
        terms, limits = _longest(state._bare())
        narrow = reprojected(state, state.space._with_limits(limits))
        z = self.precondition(f, narrow)(_only(narrow.space, narrow.downhill, terms))
        new = self.search(f, narrow, _only(narrow.space, z, terms), retract=straight)
        # A search that fails hands back the narrow space.
        return reprojected(new, new.space._limited_like(state.space))


def _longest_projection(point: Point, partials: TuckerTensor) -> TangentVector:
    """P̂(−∇f) of section 5.2."""
    return longest_term(partial_projections(point, partials))


@stage
def _longest(state: State) -> tuple[Any, list[jax.Array]]:
    """For each tensor, the number of the longest term, and the limit of the cone that holds that term."""
    terms, limits = [], []
    for point, partials in zip(state._points, tensors_of(state.partials), strict=True):
        v = _longest_projection(point, partials)
        terms.append(jnp.stack([jnp.any(a != 0) for a in (v.core, *v.factors)]).argmax())
        # Only the core's term adds rank.
        limits.append(jnp.where(terms[-1] == 0, point.bound, point.rank))
    return beside_tensors(state.params, terms), limits


@stage
def _only(space: Space, v: jax.Array, terms: Any) -> jax.Array:
    return space._flat(space._map(lambda _, w, term: keep_term(w, term), space.unflatten(v), terms))


def straight(space: Space, v: jax.Array, step: jax.Array) -> Space:
    """A vector with one term leads along a straight line that stays on the variety (section 3.2)."""
    moved = _shifted(space, v, step)
    return moved._with_tuckers(tucker.at(tucker.position) for tucker in moved._tuckers)


@stage
def _shifted(space: Space, v: jax.Array, step: jax.Array) -> Space:
    return space._with_params(jax.tree.map(jnp.add, space.params, space._velocity(step * v)))
