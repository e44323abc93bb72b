"""What makes one rank better than another: a component stands out of the noise, an accuracy needs it, or
held-out data are predicted better."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import has_room, parameters, restrict
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.cuts import lone_slices
from jaxtucker.solvers.tram.search import Search
from jaxtucker.tensor.modes import divide, safe_norm

# For `is_promising`: the share of the tensor's energy that is much, and the noise's fall for each component.
_MUCH, _FALL = 0.05, 0.85
# A trial may have this many components more than the point with the best validation loss.
_PATIENCE = 3


class Score(Pytree):
    """A number that is lower for the better of two points, whatever their ranks.

    Attributes:
        overfits: Whether too high a rank does harm that only a cut and a refit can show.
        is_eager: Whether to try a higher rank at each review, even while the steps still gain.
    """

    overfits: ClassVar[bool] = False
    is_eager: ClassVar[bool] = False

    def lead(self, search: Search, best: State) -> tuple[jax.Array, Any]:
        """How far the trial's score is below that of the `best` point, and about what a step adds to that."""
        raise NotImplementedError

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        """What the objective must gain from one rank to a higher one."""
        return search.levels.rounding

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        """Whether the score falls, without a refit, by a cut that adds `cost` to the objective."""
        return cost <= self.price(search, lower, higher)

    def is_promising(self, search: Search, best: State) -> jax.Array:
        """Whether a growth that does not pay yet should grow on.

        In a small tensor the rest of the truth looks like noise. Unlike noise, it falls with each component.
        """
        trial, levels = search.trial, search.levels
        much_left = levels.remaining > _MUCH * levels.curvature * trial.point.norm() ** 2 / 2
        added = (trial.rank - best.rank).max().astype(levels.noise.dtype)
        return much_left & (added > 0) & (levels.noise < search.best_noise * _FALL**added)

    def last_status(self, search: Search, status: jax.Array) -> jax.Array:
        """The status of a search that has ended, after a step with this `status`."""
        return status


class Significance(Score):
    """The objective, plus what the parameters could gain by fitting noise.

    The price of one parameter is significance · (1 + log(d/2)) · σ² / (1 − p/m), for a tensor of order d.
    σ² is `Levels.noise`, which for half a sum of squares is the variance of the noise, and p/m is
    `Levels.fitted`, the parameters over the data. As in Hurvich and Tsai's correction of Akaike's criterion,
    it rises as the parameters use up the data. It is up to doubled where a single slice is the only evidence
    for a component.
    """

    significance: float

    overfits: ClassVar[bool] = True

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        # The first component is free: no one asks for the zero tensor.
        price = self.price(search, jnp.maximum(best.rank, 1), jnp.maximum(search.trial.rank, 1))
        return best.value - search.trial.value - price, search.gain

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        x, levels = search.trial.tensor, search.levels
        added = parameters(x, higher) - parameters(x, lower)
        # The lower rank's estimate of the noise includes unfitted signal, so use the smaller estimate.
        smaller = jnp.minimum(divide(search.best_noise, levels.noise), 1)
        share = jnp.where(search.is_behind & (added < 0), smaller, 1)
        each = self.significance * share * levels.by_chance(x.ndim) / (1 - levels.fitted)
        each *= jnp.clip(lone_slices(search.trial.point)[0].max(), 1, 2)
        return each * added + jnp.where(added < 0, -1, 1) * levels.rounding


class Accuracy(Score):
    """The relative error, plus a third of `rtol` for each component. The rest is left for later ones."""

    rtol: float

    is_eager: ClassVar[bool] = True

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        added = _beyond(search.trial, best.rank)
        return added - self.rtol / 3, added

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        # Half of what a growth needs, so that the two do not take turns.
        return (_beyond(search.trial, lower) <= self.rtol / 6) | (cost <= 0)

    def last_status(self, search: Search, status: jax.Array) -> jax.Array:
        levels, point = search.levels, search.trial.point
        is_wanting = levels.remaining > jnp.maximum(self.rtol**2 * levels.whole, levels.rounding)
        return jnp.where(is_wanting & ~has_room(point.rank, point.bound), code(Status.RANK_LIMIT), status)


def _beyond(state: State, rank: jax.Array) -> jax.Array:
    """The relative error of cutting the tensor to `rank`."""
    core = state.tensor.core
    return divide(safe_norm(core - restrict(core, rank)), safe_norm(core))


class Validation(Score):
    """The user's validation loss. It can rise at any step, so the first trial that loses ends the search."""

    def lead(self, search: Search, best: State) -> tuple[jax.Array, float]:
        return search.best_loss - search.loss, float("inf")

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        # As without held-out data, a start that gains no more than noise is dropped.
        return search.is_first() & Significance(1.0).is_cheap(search, lower, higher, cost)

    def is_promising(self, search: Search, best: State) -> jax.Array:
        return (search.trial.rank - best.rank).max() < _PATIENCE

    def last_status(self, search: Search, status: jax.Array) -> jax.Array:
        return jnp.where(search.best_loss < jnp.inf, code(Status.BEST_VALIDATION), code(Status.NON_FINITE))
