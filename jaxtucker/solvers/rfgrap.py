"""Algorithm 3: X ← X + s P̂(−∇f)."""

import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.geometry.point import draw_spare
from jaxtucker.geometry.projection import keep_term, largest_partial_projection
from jaxtucker.geometry.retraction import straight_step
from jaxtucker.objectives.base import Objective
from jaxtucker.solvers.base import State
from jaxtucker.solvers.cone_search import ConeSolver


class RFGRAP(ConeSolver):
    """The retraction-free GRAP method (Algorithm 3).

    Each step moves the core or one factor, whichever has the longest partial projection. It takes
    the keywords of `ConeSolver` and `LineSearchSolver`. Its `angle` should be below 1/√(d + 1).
    """

    def _advance(self, f: Objective, state: State) -> State:
        g = self._direction(f, state, largest_partial_projection)
        z = g
        if self.preconditioner is not None:
            term = jnp.stack([jnp.any(a != 0) for a in (g.core, *g.factors)]).argmax()
            z = keep_term(
                self._preconditioner(f, state, select(term == 0, state.point.bound, state.rank))(g), term
            )
        return self._search(f, state, z, g._dot(z), lambda v: draw_spare(straight_step(v), state.step_key))
