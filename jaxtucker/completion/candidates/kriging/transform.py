"""Power transforms, which make skewed and heavy-tailed variables more nearly normal."""

import dataclasses

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.completion.scaling.scale import Scale
from jaxtucker.sampling.sample import Sample

# These powers are tried. The last one stands in for the logarithm.
_POWERS = np.array([1, 0.5, 0.01])


@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """u ↦ ±((1 + |u|)^power − 1)/power for u = (x − origin)/unit, and then to mean 0 and spread 1.

    Each field has one number for each variable. The origin of a variable that is never negative is 0,
    and of any other its median. Values map back to `low` and `high` at most, since the inverse is steep.
    """

    origin: np.ndarray
    unit: np.ndarray
    power: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, known: Sample, scale: Scale, strength: float) -> "Transform":
        """Choose each variable's power. `strength` runs from 0, for no transform, to 1, for the likeliest."""
        (groups, count), values = groups_of(known, scale.mode), known.values
        least, median, most = (by_group.quantiles(values, groups, count, level) for level in (0, 0.5, 1))
        positive = least + scale.levels >= -1e-9
        origin = np.where(positive, np.minimum(-scale.levels, least), median)
        moved = values - origin[groups]
        away = np.abs(moved) > 1e-9
        small, usual = (by_group.quantiles(np.abs(moved[away]), groups[away], count, q) for q in (0.05, 0.5))
        unit = np.where(usual > 0, np.where(positive, small, usual), 1)
        moved /= unit[groups]
        # Box and Cox: the normal likelihood of the transformed values, with the Jacobian.
        log_size = _moments(np.log1p(np.abs(moved)), groups, count)[0]
        likelihoods = [
            (p - 1) * log_size - np.log(_moments(_bend(moved, p), groups, count)[1]) for p in _POWERS
        ]
        power = 1 + strength * (_POWERS[np.argmax(likelihoods, axis=0)] - 1)
        mean, spread = _moments(_bend(moved, power[groups]), groups, count)
        return cls(origin, unit, power, mean, spread, least - (most - least) / 2, most + (most - least) / 2)

    def forward(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Transform `values`, which belong to the variables `which`."""
        bent = _bend((values - self.origin[which]) / self.unit[which], self.power[which])
        return (bent - self.centre[which]) / self.spread[which]

    def back(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the inverse of `forward`."""
        values = values.clip(self.forward(self.low[which], which), self.forward(self.high[which], which))
        bent, power = values * self.spread[which] + self.centre[which], self.power[which]
        moved = np.sign(bent) * np.expm1(np.log1p(power * np.abs(bent)) / power)
        return self.origin[which] + self.unit[which] * moved

    def mean(self, values: np.ndarray, which: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the mean reading, if each variable's `values` have this RMSE. `back` alone gives the median.

        It is the mean at one standard deviation to either side, which is exact for a square.
        """
        return (self.back(values - errors[which], which) + self.back(values + errors[which], which)) / 2


def _bend(values: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    return np.sign(values) * np.expm1(power * np.log1p(np.abs(values))) / power


def _moments(values: np.ndarray, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = by_group.moments(values, groups, count)
    return mean, np.where(spread > 1e-12, spread, 1)
