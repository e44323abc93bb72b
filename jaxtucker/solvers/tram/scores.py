"""What makes one rank better than another: a component stands out of the noise, an accuracy needs it, or
held-out data are predicted better."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import make_possible, parameters
from jaxtucker.objectives.problem import Problem
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.cuts import Cut
from jaxtucker.solvers.tram.levels import size_of
from jaxtucker.solvers.tram.outliers import outliers_in
from jaxtucker.solvers.tram.search import Outliers, Search
from jaxtucker.tensor.modes import divide

# A residual is much if it has this share of the tensor's energy.
_MUCH = 0.05
# For `is_promising`: the noise's fall for each component, and how many components are few.
_FALL, _FEW_COMPONENTS = 0.85, 8
# Between sparse data, a component is reliably found from this many times its price on.
_FOUND = 3
# A trial may have this many components more than the best point, where the test against noise cannot be used.
PATIENCE = 3


class Score(Pytree):
    """A number that is lower for the better of two points, whatever their ranks.

    Attributes:
        overfits: Whether too high a rank does harm that only a cut and a refit can show.
        is_eager: Whether to try a higher rank at each review, even while the steps still gain.
        validates: Whether the score is a validation loss, which can rise at any step.
    """

    overfits: ClassVar[bool] = False
    is_eager: ClassVar[bool] = False
    validates: ClassVar[bool] = False

    @property
    def criterion(self) -> Any:
        """A number that differs between scores that judge differently."""
        return -1.0

    def outliers(self, f: Problem, search: Search, trial: State) -> tuple[Outliers, Any]:
        """The findings of `outliers_in` for a new trial. Only the test against noise looks for any."""
        return search.agenda.outliers, np.int32(0)

    def lead(self, search: Search, best: State) -> tuple[jax.Array, Any]:
        """How far the trial's score is below that of the `best` point, and about what a step adds to that."""
        raise NotImplementedError

    def supported_lead(self, search: Search, best: State) -> tuple[jax.Array, Any]:
        """`lead`, but a trial with a component that only outliers pay for cannot be ahead."""
        lead, progress = self.lead(search, best)
        return jnp.where(search.agenda.outliers.gain > 0, jnp.minimum(lead, 0), lead), progress

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        """What the objective must gain from one rank to a higher one."""
        return search.levels.rounding

    def next_price(self, search: Search) -> jax.Array:
        """The price of one more component."""
        point = search.point
        return self.price(search, point.rank, make_possible(jnp.minimum(point.rank + 1, point.bound)))

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        """Whether the score falls, without a refit, by a cut that adds `cost` to the objective."""
        return cost <= self.price(search, lower, higher)

    def is_promising(self, search: Search, best: State) -> jax.Array:
        """Whether a growth that does not pay yet should grow on."""
        return jnp.array(False)

    def is_awaited(self, search: Search, best: State) -> jax.Array:
        """Whether a trial that is behind may stay at its rank for as long as it is catching up."""
        return jnp.array(False)

    def is_telling(self, search: Search, best: State) -> jax.Array:
        """Whether the trial's gain is more than rounding, so that its defeat says something."""
        return search.is_resolved(best.value - search.trial.value)

    def objection(self, search: Search, cut: Cut) -> jax.Array:
        """The status if the search were to end here, or `RUNNING` if that of the last step would hold."""
        return code(Status.RUNNING)


class Significance(Score):
    """The objective, plus what the parameters could gain by fitting noise.

    The price of one parameter is significance · (1 + log(d/2)) · σ² / (1 − p/m), for a tensor of order d.
    σ² is `Levels.noise`, which for half a sum of squares is the variance of the noise, and p/m is
    `Levels.fitted`, the parameters over the data. As in Hurvich and Tsai's correction of Akaike's criterion,
    it rises as the parameters use up the data. It is up to doubled where a single slice is the only evidence
    for a component, and raised where outliers have paid for one.
    """

    significance: float

    overfits: ClassVar[bool] = True

    @property
    def criterion(self) -> Any:
        return 1 + self.significance

    def outliers(self, f: Problem, search: Search, trial: State) -> tuple[Outliers, Any]:
        return outliers_in(f, search, trial, np.True_ & (self.significance > 0))

    def lead(self, search: Search, best: State) -> tuple[jax.Array, jax.Array]:
        # The first component is free: no one asks for the zero tensor.
        ranks = (jnp.maximum(point.rank, 1) for point in (search.point_in(best), search.point))
        added = _added(search, *ranks)
        # A rebuild at the same rank pays for one parameter, or finding the best point again would win.
        price = self._price(search, jnp.where(added == 0, 1, added))
        return best.value - search.trial.value - price, search.gain

    def price(self, search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
        return self._price(search, _added(search, lower, higher))

    def _price(self, search: Search, added: jax.Array) -> jax.Array:
        """That of this many parameters."""
        x, levels = search.point.tensor, search.levels
        # The lower rank's estimate of the noise includes unfitted signal, so use the smaller estimate.
        smaller = jnp.minimum(divide(search.agenda.best_noise, levels.noise), 1)
        share = jnp.where(search.is_behind & (added < 0), smaller, 1)
        each = self.significance * share * levels.by_chance(x.ndim) / (1 - levels.fitted)
        each *= search.agenda.markup * jnp.clip(search.agenda.outliers.lone.isolation, 1, 2)
        return each * added + jnp.where(added < 0, -1, 1) * levels.rounding

    def is_promising(self, search: Search, best: State) -> jax.Array:
        """In a small tensor the rest of the truth looks like noise, but falls with each component.

        Where the whole residual is worth only a few components, a few more are tried in any case.
        """
        point, levels = search.point, search.levels
        much_left = levels.remaining > _MUCH * levels.curvature * point.norm() ** 2 / 2
        added = (point.rank - search.point_in(best).rank).max().astype(levels.noise.dtype)
        is_falling = levels.noise < search.agenda.best_noise * _FALL**added
        is_dim = (added < PATIENCE) & (levels.remaining < _FEW_COMPONENTS * self.next_price(search))
        return much_left & (added > 0) & (is_falling | is_dim)

    def is_awaited(self, search: Search, best: State) -> jax.Array:
        """A rebuild is, once it has grown back."""
        return search.is_rebuilding() & (search.point.rank >= search.point_in(best).rank).all()

    def objection(self, search: Search, cut: Cut) -> jax.Array:
        """The data are too few if the tensor can move without changing an exact fit, or if much is left and
        even a component as large as all of that might not have passed."""
        levels = search.levels
        # Between sparse data, a component must be well above its price to be found at all.
        missing = 1 - levels.data / size_of(search.point.tensor)
        price = self.next_price(search) * (1 + (_FOUND - 1) * missing)
        is_blind = (levels.remaining > _MUCH * levels.whole) & (levels.remaining < price)
        return jnp.where(is_blind | levels.is_flat, code(Status.TOO_FEW_DATA), code(Status.RUNNING))


def _added(search: Search, lower: jax.Array, higher: jax.Array) -> jax.Array:
    return parameters(search.point.tensor, higher) - parameters(search.point.tensor, lower)


class Validation(Score):
    """The user's validation loss. It can rise at any step, so the first trial that loses ends the search."""

    validates: ClassVar[bool] = True

    def lead(self, search: Search, best: State) -> tuple[jax.Array, float]:
        return search.best_loss - search.loss, float("inf")

    def is_cheap(self, search: Search, lower: jax.Array, higher: jax.Array, cost: jax.Array) -> jax.Array:
        # As without held-out data, a start that gains no more than noise is dropped.
        return search.agenda.is_first & Significance(1.0).is_cheap(search, lower, higher, cost)

    def is_promising(self, search: Search, best: State) -> jax.Array:
        return (search.point.rank - search.point_in(best).rank).max() < PATIENCE

    def objection(self, search: Search, cut: Cut) -> jax.Array:
        return jnp.where(search.best_loss < jnp.inf, code(Status.BEST_VALIDATION), code(Status.NON_FINITE))
