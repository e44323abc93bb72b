"""The distribution of a missing reading: its fill plus an error, within its variable's values."""

import dataclasses
import functools

import numpy as np
from scipy.special import ndtri

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.completion.scaling.scale import COMMON, Scale
from jaxtucker.completion.uncertainty.calibration import DEVIATES, Margins
from jaxtucker.sampling.sample import Sample

# Means are taken over every fourth of `DEVIATES`, and matched by this many bisections.
_STRIDE, _BISECTIONS = 4, 20


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """The distribution of the reading at each of some cells.

    Attributes:
        means: The fills.
        margins: The distribution of their errors.
        which: The variable of each cell.
        known: The readings, which show what values a variable takes.
    """

    means: np.ndarray
    margins: Margins
    which: np.ndarray
    scale: Scale
    known: Sample

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bars.

        One that ends within a step of the lower bound goes down to it, as the draws do.
        """
        low = self.scale.low[self.which]
        high = self.scale.high[self.which]
        half = self.margins.half_widths(level)
        reaches = self.means - half < low + self._resolution[1][self.which]
        return np.where(reaches, low, self.means - half), np.minimum(self.means + half, high)

    def drawn(self, deviates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the readings for standard normal `deviates`. Over many draws their mean is the fill."""
        low, high = self.scale.low[self.which], self.scale.high[self.which]
        values = (self._centres + self.margins.errors(deviates)).clip(low, high)
        whole, step = (a[self.which] for a in self._resolution)
        # Rounding at random keeps the mean.
        chance, base = rng.random(len(values)), np.where(step > 0, low, 0)
        rounded = np.floor(values + chance).clip(np.ceil(low), np.floor(high))
        values = np.where(
            (step > 0) & (values < base + step), base + step * (values - base > chance * step), values
        )
        yes = deviates > -ndtri(self.means.clip(0, 1))
        return np.where(whole, np.where((low == 0) & (high == 1), yes, rounded), values)

    @functools.cached_property
    def _resolution(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, whether it holds whole numbers, and its least step up from the lower bound.

        The step is the larger, the more readings are at that bound. So a faint fill of rain is mostly drawn
        as a dry day, and not as a little drizzle. For whole numbers it is a half, where they begin to round
        to 1.
        """
        groups, count = groups_of(self.known, self.scale.mode)
        heights = self.known.values - self.scale.low[groups]
        at_bound = by_group.means(heights <= 0, groups, count)
        whole = by_group.means(self.known.values % 1 == 0, groups, count) == 1
        step = by_group.quantiles(heights[heights > 0], groups[heights > 0], count, at_bound / 3)
        return whole, np.where(at_bound > COMMON, np.where(whole, 0.5, step), 0)

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        """What the errors are added to, so that the mean is the fill after clipping, as in a Tobit model.

        A fill close to its bound, as of rain, so gives draws that are mostly at the bound.
        """
        low, high = self.scale.low[self.which], self.scale.high[self.which]
        centres, reach = self.means.copy(), self.margins.errors(DEVIATES[-1])
        near = np.flatnonzero(np.minimum(self.means - low, high - self.means) < reach)
        nodes = np.r_[-DEVIATES[:0:-_STRIDE], DEVIATES[::_STRIDE]]
        density = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        for rows in np.array_split(near, 1 + len(near) // 2**14):
            errors = self.margins.errors(nodes[:, None], rows)
            for halving in range(1, _BISECTIONS):
                mean = density @ (centres[rows] + errors).clip(low[rows], high[rows])
                centres[rows] += np.sign(self.means[rows] - mean) * reach[rows] / 2**halving
        return centres
