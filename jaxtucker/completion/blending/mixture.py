"""The blend: a weighted mean of candidates, with weights for each group of cells."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import around, time_mode
from jaxtucker.completion.candidates.base import Candidate, LowRank
from jaxtucker.completion.candidates.relations import Relations
from jaxtucker.completion.candidates.seasons import Seasons, horizon
from jaxtucker.completion.scaling.scale import ScaledData

# In time, a cell lies between entries of its series, outside them, or after the entries of all series.
INSIDE, OUTSIDE, FORECAST = PLACES = range(3)


def blend_groups(given: ScaledData, cells: np.ndarray, kinds: np.ndarray | int = 0) -> np.ndarray:
    """Return each cell's place in time, kind of gap and variable, as rows that index `Mixture.shares`."""
    places = np.full(len(cells), INSIDE)
    if (time := time_mode(given.positions)) is not None:
        known, positions = given.sample.known(), given.positions[time]
        places[np.isinf(around(known, time, positions, cells).distances).any(axis=0)] = OUTSIDE
        places[horizon(known, time, positions)[cells[:, time]]] = FORECAST
    return np.stack(np.broadcast_arrays(places, kinds, given.scale.variable(cells)))


def overrides(given: ScaledData, has_relations: bool = True) -> list[Candidate]:
    """Return the candidates that take the place of the blend wherever their mean is not NaN.

    Seasons are fitted to all past steps, which say more than the one end that can be held out. Relations are
    exact. Both are found anew from the `given` entries, so they follow `fold_in` and need not be stored.
    """
    return [c for c in (Seasons.of(given), Relations.of(given) if has_relations else None) if c]


def overridden(means: np.ndarray, override: np.ndarray) -> np.ndarray:
    """Return the `override` where it is not NaN, and else the `means`."""
    return np.where(np.isnan(override), means, override)


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture(Candidate):
    """Its first part is a Tucker tensor: the low-rank model, until the blend is exported.

    Attributes:
        shares: The weights, of shape (places in time, kinds of gap, variables, parts).
        is_exported: Whether the data fit an array. The blend's mean is then exported to one Tucker tensor,
            which serves all later fills, and takes the place of the first part.
        has_relations: Whether exact relations between the columns proved better than the blend.
    """

    parts: tuple[Candidate, ...]
    shares: np.ndarray
    is_exported: bool = False
    has_relations: bool = False

    def mean(
        self,
        given: ScaledData,
        cells: np.ndarray,
        kinds: np.ndarray | int = 0,
        each: Callable[..., Any] = map,
    ) -> np.ndarray:
        """Blend the parts' means at `cells`. `each` maps a function over the parts, as a thread pool does."""
        means = each(lambda part: given.scale.bounded(part.mean(given, cells), cells), self.parts)
        groups = blend_groups(given, cells, kinds)
        total = sum((self.shares[*groups, k] * mean for k, mean in enumerate(means)), np.zeros(len(cells)))
        for override in overrides(given, self.has_relations):
            total = overridden(total, given.scale.bounded(override.mean(given, cells), cells))
        return total

    def with_model(self, model: HostTucker, variables: int) -> "Mixture":
        """Return the blend with another low-rank model. Further variables get the mean of the weights."""
        shares = np.pad(self.shares, [(0, 0), (0, 0), (0, variables - self.shares.shape[2]), (0, 0)], "mean")
        return Mixture((LowRank(model), *self.parts[1:]), shares, self.is_exported, self.has_relations)
