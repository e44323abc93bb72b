"""The score for `rtol`: an estimate of the relative error, which must count the whole tail.

The gradient tells how much the objective has left to gain, but not how far away that is: that depends on the
curvature along the missing components. So the error is estimated by a component whose size and gain are both
known, which is the next one if a trial can find it, and else the weakest one.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point, restrict
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.cuts import Cut
from jaxtucker.solvers.tram.scores import Score
from jaxtucker.solvers.tram.search import Search
from jaxtucker.tensor.modes import divide, safe_norm

# The shares of `rtol` that may be taken by a trial's estimate, by the bound from the gradient, by a cut, and
# by the last step of a trial that counts as converged.
_ESTIMATE, _BOUND, _CUT, _STEP = 0.5, 0.8, 0.2, 0.1
# No direction is taken to have more than this many times the mean curvature.
_STEEPEST = 100


class Accuracy(Score):
    """A trial wins if it shows that the best point's error is not well within `rtol`."""

    rtol: float

    is_eager: ClassVar[bool] = True

    @property
    def criterion(self) -> Any:
        return self.rtol

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        moved, gain = _moved(search, best), best.value - search.trial.value
        error = jnp.where(gain > 0, jnp.hypot(moved, _tail(search, moved, gain)), 0)
        # Under a poor condition a new component starts small and rough, and unfolds over several steps.
        is_unfolding = search.gain > (_STEP * self.rtol) ** 2 * jnp.fmin(search.levels.whole, gain / moved**2)
        return error - _ESTIMATE * self.rtol, jnp.where(is_unfolding, jnp.inf, 0)

    def is_awaited(self, search: Search, best: State) -> jax.Array:
        return jnp.array(True)

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        levels, most = search.levels, _CUT * self.rtol
        is_small = _beyond(search.point, lower) <= most
        return is_small & (cost + levels.remaining + levels.rounding <= most**2 * levels.whole)

    def is_telling(self, search: Search, best: State) -> jax.Array:
        """Rounding is only estimated, so a gain is also rounding if the move is too short for it."""
        most = _STEEPEST * search.levels.curvature * (_moved(search, best) * search.point.norm()) ** 2 / 2
        return super().is_telling(search, best) & (best.value - search.trial.value <= most)

    def objection(self, search: Search, cut: Cut) -> jax.Array:
        # In a mode where no trial could look further, the last singular value stands in for the next one.
        x = search.point
        last = divide(jnp.stack([s[r - 1] for s, r in zip(x.singular_values, x.rank, strict=True)]), x.norm())
        is_open = x.rank < np.array(x.tensor.shape, np.int32)
        is_limited = is_open & (x.rank == x.bound)
        unseen = jnp.where(is_limited | is_open & ~search.agenda.is_tested, last, 0).max()
        tail = _tail(search, _beyond(x, cut.weaker), cut.cost)
        tail = jnp.where(search.agenda.is_tested & ~is_limited.any(), 0, tail)
        is_met = (jnp.hypot(unseen, tail) <= self.rtol) | (_largest_error(search) <= _BOUND * self.rtol)
        failure = jnp.where(is_limited.any(), code(Status.RANK_LIMIT), code(Status.UNVERIFIED))
        return jnp.where(is_met, code(Status.RUNNING), failure)


def _tail(search: Search, size: jax.Array, gain: jax.Array) -> jax.Array:
    """The trial's relative error, if what is missing is curved like a component of this size and gain.

    Where rounding hides that gain, the whole tensor takes the component's place.
    """
    levels = search.levels
    inverse = jnp.where(
        search.is_resolved(gain), divide(size**2, gain), divide(jnp.ones_like(gain), levels.whole)
    )
    return jnp.sqrt(levels.remaining * inverse)


def _largest_error(search: Search) -> jax.Array:
    """The relative error if what is missing were as flat as the tensor itself, or as the mean direction."""
    levels = search.levels
    mean = levels.curvature * search.point.norm() ** 2 / 2
    return jnp.where(
        levels.remaining == 0, 0, jnp.sqrt(levels.remaining * mean) / jnp.minimum(levels.whole, mean)
    )


def _moved(search: Search, best: State) -> jax.Array:
    """The relative distance from the best point to the trial."""
    return divide((search.point.tensor - search.point_in(best).tensor).norm(), search.point.norm())


def _beyond(point: Point, rank: jax.Array) -> jax.Array:
    """The relative error of cutting the tensor to `rank`."""
    core = point.tensor.core
    return divide(safe_norm(core - restrict(core, rank)), safe_norm(core))
