"""Forecasts from the seasons: each step is a weighted mean of earlier steps of its own series.

The weights are those of ordinary kriging, from the variogram of all series together. So they fall on the
lags at which the data repeat themselves, such as a day and a week.
"""

import dataclasses

import numpy as np

from jaxtucker.completion.basics.neighbours import fibre_keys, time_mode
from jaxtucker.completion.basics.shares import best_mean
from jaxtucker.completion.candidates.base import Candidate
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.sample import Sample

# The weights are spread over at most this many lags.
_LAGS = 24
# There are seasons if some lag has under this share of the squared difference that a shorter one has.
_SEASONAL = 0.5
# The variogram is taken from this many of the last steps, less this share of unusual ones, such as holidays.
_HISTORY, _UNUSUAL = 4096, 1 / 8


def horizon(known: Sample, mode: int, places: np.ndarray) -> np.ndarray:
    """Return a mask of the slices that lie after the last entry."""
    return places > places[known.counts(mode) > 0].max()


class Seasons(Candidate):
    """The forecast of the empty steps at the end. In other gaps it gives NaN."""

    name = "seasons"

    @classmethod
    def of(cls, given: ScaledData) -> "Seasons | None":
        """Return the candidate if there is a forecast to make, and the entries have seasons."""
        time, known = time_mode(given.positions), given.sample
        if time is None or not known.fits_array or not horizon(known, time, given.positions[time]).any():
            return None
        differences = Past.of(known, time, given.positions[time]).differences
        return cls() if (differences < _SEASONAL * np.maximum.accumulate(differences)).any() else None

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        past = Past.of(given.sample, time := time_mode(given.positions) or 0, given.positions[time])
        table = past.forecast(past.steps, len(past.table) - past.steps)
        series, steps = np.divmod(
            fibre_keys(cells, given.sample.shape, time, given.positions[time]), len(past.table)
        )
        return np.where(steps >= past.steps, table[np.maximum(steps - past.steps, 0), series], np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Past:
    """The entries as a `table`, with a row for each step in order and a column for each series.

    Attributes:
        steps: The number of steps up to the last entry.
        differences: The variogram of the table.
    """

    table: np.ndarray
    steps: int
    differences: np.ndarray
    _weights: dict[int, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, known: Sample, mode: int, places: np.ndarray) -> "Past":
        """Lay out the entries along the ordered `mode`, whose slices lie at `places`."""
        table = np.moveaxis(known.array(), mode, 0)[np.argsort(places)].reshape(len(places), -1)
        steps = int(np.sum(~horizon(known, mode, places)))
        return cls(table, steps, _variogram(table[:steps]))

    def forecast(self, origin: int, count: int) -> np.ndarray:
        """Return the next `count` rows, as they are predicted from the first `origin` rows of the table."""
        longest, known = len(self.differences), self.table[:origin]
        # Where a series has no entry at any of the lags, it gets its mean.
        means = np.nansum(known, axis=0) / np.sum(~np.isnan(known), axis=0).clip(1)
        table = np.pad(known[-longest:], [(max(longest - origin, 0), count), (0, 0)], constant_values=np.nan)
        step = longest
        while step < len(table):
            # Far ahead, the forecast goes on from itself.
            if (shortest := min(step - longest + 1, max(longest // 2, 1))) not in self._weights:
                self._weights[shortest] = _weights(self.differences, shortest)
            lags, weights = self._weights[shortest]
            steps = np.arange(step, min(max(longest + lags.min(), step + 1), len(table)))
            sources = table[steps[:, None] - lags]
            shares = weights[:, None] * ~np.isnan(sources)
            total = np.sum(shares * np.nan_to_num(sources), axis=1) + 1e-9 * means
            table[steps], step = total / (shares.sum(axis=1) + 1e-9), steps[-1] + 1
        return table[longest:]


def _variogram(table: np.ndarray) -> np.ndarray:
    """Return the mean squared difference between rows at each lag, up to two thirds of their number.

    Unusual rows are left out: those that differ most at the lag which fits best without them.
    """
    table = table[-_HISTORY:]
    seen, values = 1.0 * ~np.isnan(table), np.nan_to_num(table)
    pairs, half = seen @ seen.T, values**2 @ seen.T - values @ values.T
    lags = range(1, max(2 * len(table) // 3, 1) + 1)
    counts = [np.diagonal(pairs, lag) for lag in lags]
    sums = [(np.diagonal(half, lag) + np.diagonal(half, -lag)).clip(0) for lag in lags]
    worst = [
        np.argsort(-s / c.clip(1))[: int(_UNUSUAL * np.count_nonzero(c))]
        for s, c in zip(sums, counts, strict=True)
    ]
    unrelated = 2 * np.var(values)

    def mean(lag: int, left_out: np.ndarray) -> float:
        # One more pair of unrelated entries keeps a lag that has few from looking good by chance.
        total, count = (np.delete(a[lag - 1], left_out).sum() for a in (sums, counts))
        return (total + unrelated) / (count + 1)

    best, unusual = min(lags, key=lambda lag: mean(lag, worst[lag - 1])), np.zeros(len(table), bool)
    unusual[worst[best - 1]] = True
    return np.array([0, *(mean(lag, np.flatnonzero(unusual[lag:] | unusual[:-lag])) for lag in lags)])


def _weights(differences: np.ndarray, shortest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags from `shortest` on that get a weight in the forecast, and their weights."""
    lags = shortest + np.argsort(differences[shortest:], kind="stable")[:_LAGS]
    gram = differences[lags, None] + differences[lags] - differences[np.abs(lags[:, None] - lags)]
    weights = best_mean(gram)
    return lags[weights > 1e-3], weights[weights > 1e-3]
