"""What makes a component worth keeping: it stands out of the noise, or an accuracy needs it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.geometry.point import parameters, restrict
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.solvers.base import State
from jaxtucker.solvers.tram.cuts import lone_slices
from jaxtucker.solvers.tram.growth import has_room
from jaxtucker.solvers.tram.search import Search
from jaxtucker.tensor.modes import divide, safe_norm


class Significance(NamedTuple):
    """A component must lower the objective by more than its parameters could by fitting noise.

    The price of one parameter is significance · (1 + log(d/2)) · σ² / (1 − p/m), for a tensor of order d.
    σ² is `Levels.noise`, which for half a sum of squares is the variance of the noise, and p/m is
    `Levels.fitted`, the parameters over the data. As in Hurvich and Tsai's correction of Akaike's criterion,
    it rises as the parameters use up the data. It is up to doubled where
    a single slice is the only evidence for a component.
    """

    significance: float
    # Whether too high a rank does harm.
    overfits: bool = True

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        """What the step from one rank to a higher one must gain. From a higher rank it is negative."""
        x, levels = search.work.tensor, search.levels
        added = parameters(x, higher) - parameters(x, lower)
        # The lower rank's estimate of the noise includes unfitted signal, so use the smaller estimate.
        share = jnp.where(
            search.in_trial & (added < 0), jnp.minimum(divide(search.best_noise, levels.noise), 1), 1
        )
        each = self.significance * share * levels.by_chance(x.ndim) / (1 - levels.fitted)
        each *= jnp.clip(lone_slices(search.work.point)[0].max(), 1, 2)
        return each * added + jnp.where(added < 0, -1, 1) * levels.rounding

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        """Whether to make a cut between these ranks, which adds `cost` to the objective."""
        return cost <= self.price(search, lower, higher)

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        """How far a trial is ahead of the `best` point, and how much of that the last step made."""
        # The first component is free: no one asks for the zero tensor.
        price = self.price(search, jnp.maximum(best.rank, 1), jnp.maximum(search.work.rank, 1))
        return best.value - search.work.value - price, search.gain

    def falls_short(self, f: Objective, search: Search) -> jax.Array | bool:
        """Whether the bound keeps the search from a goal that the user has set."""
        return False


class Accuracy(NamedTuple):
    """A component must be larger than a third of `rtol`. The rest is for those that would come after it."""

    rtol: float
    overfits: bool = False

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        return search.levels.rounding

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        # Half of what a growth needs, so that the two do not take turns.
        return (_beyond(search.work, lower) <= self.rtol / 6) | (cost <= 0)

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        work = search.work
        moved = divide(work.step_size * work.memory.direction._length(), work.point.norm())
        return _beyond(work, best.rank) - self.rtol / 3, moved

    def falls_short(self, f: Objective, search: Search) -> jax.Array:
        work = search.work
        # For a quadratic, this is what the whole tensor gains over 0.
        whole = 4 * jnp.abs(value_of(f, work.tensor / 2, work.others) - work.value)
        wanting = search.levels.remaining > jnp.maximum(self.rtol**2 * whole, search.levels.rounding)
        return wanting & ~has_room(work.point, work.point.bound)


def _beyond(state: State, rank: jax.Array) -> jax.Array:
    """The relative error of cutting the tensor to `rank`."""
    core = state.tensor.core
    return divide(safe_norm(core - restrict(core, rank)), safe_norm(core))


Rule = Significance | Accuracy
