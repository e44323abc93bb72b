"""How a new row is filled: which of its readings are trusted, and which bounds its fills keep.

New rows can leave the range of the training rows. A column that the others predict is followed there, as a
temperature is into winter. One that they do not predict says nothing of them either, however far it goes.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.candidates.relations import Relations
from jaxtucker.completion.description.codes import is_customary
from jaxtucker.completion.scaling.scale import Scale, ScaledData
from jaxtucker.sampling.sample import Sample
from jaxtucker.sklearn.rows import Rows

# A column with fewer training readings than this, and than half of the rows, is not used to fill others.
_FEWEST = 10
# A column is followed beyond its range if the other columns predict at least this share of its variance.
_PREDICTED = 0.5
# In standard deviations: a reading beyond `_FAULTY` is ignored, unless most of its row is beyond `_UNUSUAL`.
# One that looks like an error code is ignored from twice `_UNUSUAL` on.
_FAULTY, _UNUSUAL = 30, 4
# A fill that crosses a guessed bound by this many times its column's error shows that the guess was wrong.
_CLEARLY = 3


class Training(NamedTuple):
    """The training rows as arrays, whose last mode holds the variables.

    Attributes:
        readings: With NaN in place of gaps and outliers.
        filled: The same with fills in those places.
        errors: The RMSE of each variable's fills, or NaN.
        codes: The error codes among the rows, and NaN elsewhere.
    """

    readings: np.ndarray
    filled: np.ndarray
    errors: np.ndarray
    codes: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class TableModel:
    """A model of the rows. Each array has a number for each column along its last axis.

    Attributes:
        scale: The units in which `rows` and `relations` work.
        is_used: Whether a column had enough readings to fill others from.
        ranges: The lowest and the highest reading that other columns are filled from.
        bounds: The lowest and the highest fill.
        is_guessed: Which of those bounds the caller has not given.
        is_common: Which of them many readings have equalled, as on dry days.
        codes: Pairs of a column and one of its error codes.
    """

    scale: Scale
    rows: Rows
    relations: Relations | None
    is_used: np.ndarray
    ranges: np.ndarray
    bounds: np.ndarray
    is_guessed: np.ndarray
    is_common: np.ndarray
    codes: set[tuple[int, float]]

    @classmethod
    def of(
        cls, training: Training, bounds: tuple[np.ndarray, ...], rank: int | None, rng: np.random.Generator
    ) -> "TableModel":
        """Learn from the training rows. The `bounds` are the caller's, with NaN where they give none."""
        shape = training.readings.shape

        def by_column(*numbers: np.ndarray) -> np.ndarray:
            return np.array([np.broadcast_to(a, shape[1:]).ravel() for a in numbers])

        readings, filled, codes = (
            a.reshape(len(a), -1) for a in (training.readings, training.filled, training.codes)
        )
        known, sample = ~np.isnan(readings), Sample.of(readings)
        scale = Scale.of(Sample.of(filled.astype(readings.dtype)), 1)
        standard = (filled - scale.centre) / scale.spread
        # Fills vary less than readings do, by the variance of their errors.
        unseen = (1 - known.mean(axis=0)) * np.fmin(by_column(training.errors)[0] / scale.spread, 1) ** 2
        is_used = known.sum(axis=0) >= min(_FEWEST, len(known) / 2)
        rows = Rows.fitted(standard, known & is_used, unseen, rank, rng)
        is_followed = rows.errors**2 <= 1 - _PREDICTED
        ranges = np.where(is_followed, [[-np.inf], [np.inf]], [filled.min(axis=0), filled.max(axis=0)])
        guess = Scale.of(Sample.of(training.readings), len(shape) - 1, *bounds)
        limits = by_column(guess.low, guess.high)
        is_guessed, is_common = (
            np.isnan(by_column(*bounds)),
            (readings[None] == limits[:, None]).sum(axis=1) > 1,
        )
        relations = Relations.of(ScaledData(scale.standard(sample), {}, scale))
        found = {(column, codes[row, column]) for row, column in np.argwhere(~np.isnan(codes))}
        return cls(scale, rows, relations, is_used, ranges, limits, is_guessed, is_common, found)

    def trusted(self, table: np.ndarray) -> np.ndarray:
        """Return the rows as other columns are filled from them, with NaN in place of misleading readings."""
        table = self._readings(table)
        return np.where((table < self.ranges[0]) | (table > self.ranges[1]), np.nan, table)

    def _readings(self, table: np.ndarray) -> np.ndarray:
        """Return the rows without codes, faulty readings, and the columns that are not used."""
        table = np.where(self.is_used, table, np.nan).astype(float)
        for column, code in self.codes:
            table[table[:, column] == code, column] = np.nan
        sizes = np.abs(table - self.scale.centre) / self.scale.spread
        is_unusual = 2 * np.sum(sizes > _UNUSUAL, axis=1) > np.sum(~np.isnan(table), axis=1)
        is_code = np.isin(table, list(filter(is_customary, np.unique(table[sizes > 2 * _UNUSUAL]))))
        return np.where(
            (sizes > np.where(is_code, 2 * _UNUSUAL, _FAULTY)) & ~is_unusual[:, None], np.nan, table
        )

    def filled(self, table: np.ndarray) -> np.ndarray:
        """Return the fill for each gap of the rows, which does not depend on the other rows."""
        centre, spread, trusted = self.scale.centre, self.scale.spread, self.trusted(table)
        standard = (trusted - centre) / spread
        if self.relations is not None:
            sample, gaps = Sample.of((self._readings(table) - centre) / spread), np.isnan(table)
            standard[gaps] = self.relations.deduced(sample, np.argwhere(gaps))[0]
        fills, (low, high) = centre + spread * self.rows.filled(standard), self.bounds
        margin, readings = _CLEARLY * self.rows.errors * spread, self._readings(table)
        crossed = np.stack([readings < low, readings > high]) & self.is_guessed[:, None]
        is_doubted = crossed.any(axis=(0, 2))[:, None] | (fills < low - margin) | (fills > high + margin)
        # A bound that readings have often equalled gives way only if the row crosses another such bound.
        is_refuted = (crossed & self.is_common[:, None]).any(axis=(0, 2))[:, None]
        is_free = self.is_guessed[:, None] & np.where(self.is_common[:, None], is_refuted, is_doubted)
        return fills.clip(*np.where(is_free, [[[-np.inf]], [[np.inf]]], self.bounds[:, None]))
