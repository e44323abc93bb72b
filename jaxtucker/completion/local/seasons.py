"""Forecasts from the seasons: each step is a weighted mean of earlier steps of its own series.

The weights are those of ordinary kriging, from the variogram of all series together. So they fall on the
lags at which the data repeat themselves, such as a day and a week.
"""

import numpy as np

from jaxtucker.completion.candidate import Candidate, Given
from jaxtucker.completion.combine import best_mean
from jaxtucker.completion.neighbours import fibre_keys, time_mode
from jaxtucker.sampling.sample import Sample

# The weights are spread over at most this many lags.
_LAGS = 24
# There are seasons if some lag has under this share of the squared difference that a shorter one has.
_SEASONAL = 0.5
# The variogram is taken from this many of the last steps, less this share of unusual ones, such as holidays.
_HISTORY, _UNUSUAL = 4096, 1 / 8


def horizon(known: Sample, mode: int, places: np.ndarray) -> np.ndarray:
    """Which slices lie after the last entry."""
    return places > places[known.counts(mode) > 0].max()


class Seasons(Candidate):
    """The forecast of the empty steps at the end. In other gaps it gives 0."""

    name = "seasons"

    @staticmethod
    def are_in(given: Given) -> bool:
        """Whether there is a forecast to make, and the entries have seasons."""
        time, known = time_mode(given.positions), given.sample
        if time is None or not known.fits_array or not horizon(known, time, given.positions[time]).any():
            return False
        table, past = _table(known, time, given.positions[time])
        differences = _variogram(table[:past])
        return bool((differences < _SEASONAL * np.maximum.accumulate(differences)).any())

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        time, shape = time_mode(given.positions) or 0, given.sample.shape
        table, past = _table(given.sample, time, given.positions[time])
        differences, seen, step = _variogram(table[:past]), ~np.isnan(table), past
        # Where a series has no entry at any of the lags, it gets its mean.
        means = np.sum(table, axis=0, where=seen) / seen.sum(axis=0).clip(1)
        while step < len(table):
            # Far ahead, the forecast goes on from itself.
            lags, weights = _weights(differences, min(step - past + 1, max(len(differences) // 2, 1)))
            steps = np.arange(step, min(max(past + lags.min(), step + 1), len(table)))
            sources = table[steps[:, None] - lags]
            shares = weights[:, None] * ~np.isnan(sources)
            total = np.sum(shares * np.nan_to_num(sources), axis=1) + 1e-9 * means
            table[steps], step = total / (shares.sum(axis=1) + 1e-9), steps[-1] + 1
        series, steps = np.divmod(fibre_keys(cells, shape, time, given.positions[time]), shape[time])
        return np.nan_to_num(table[steps, series])


def _table(known: Sample, mode: int, places: np.ndarray) -> tuple[np.ndarray, int]:
    """A row for each step in order and a column for each series, and the steps up to the last entry."""
    table = np.moveaxis(known.array(), mode, 0)[np.argsort(places)].reshape(len(places), -1)
    return table, int(np.sum(~horizon(known, mode, places)))


def _variogram(table: np.ndarray) -> np.ndarray:
    """For each lag up to two thirds of the rows, the mean squared difference between rows that far apart.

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
    """The lags from `shortest` on that have a weight, and those weights."""
    lags = shortest + np.argsort(differences[shortest:], kind="stable")[:_LAGS]
    gram = differences[lags, None] + differences[lags] - differences[np.abs(lags[:, None] - lags)]
    weights = best_mean(gram)
    return lags[weights > 1e-3], weights[weights > 1e-3]
