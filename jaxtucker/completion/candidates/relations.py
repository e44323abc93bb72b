"""Exact linear relations between columns, such as a total and its parts, or one quantity in two units.

A statistical model only comes close to such a relation. Where a relation has a single gap in a row, the gap
is therefore computed from it.
"""

import dataclasses

import numpy as np

from jaxtucker.completion.candidates.base import Candidate
from jaxtucker.completion.candidates.regression import MOST_WORK, normal_fit
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.sample import Sample

# A relation is exact if its residual is below this share of a column's spread, which allows for float32.
_EXACT = 1e-4
# The rounding of the readings may explain a residual up to this share, given this many rows for each term.
_ROUNDED, _ROWS_PER_TERM = 0.03, 5
# A relation must hold in this many more rows than it has terms, so that it does not hold by chance.
_SPARE_ROWS = 8
# A normal model proposes the relations. It gets this many rounds of EM, on at most this many rows.
_ROUNDS, _MOST_ROWS = 10, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Relations(Candidate):
    """The relations that hold between the slices of `mode`, in standard units.

    Attributes:
        weights: A row for each relation, whose product with a row of the table and a final 1 is 0.
        errors: The root mean square by which each product misses 0.
    """

    # Smooth series nearly obey many relations, which must not replace a blend that is better still.
    name, must_win = "relations", True
    mode: int
    weights: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, given: ScaledData) -> "Relations | None":
        """Find the relations between the variables, or between the columns of a table, if there are any."""
        sample, mode = given.sample, given.scale.mode
        if mode is None and len(sample.shape) == 2:
            mode = int(np.argmin(sample.shape))
        if mode is None or not sample.fits_array:
            return None
        table, columns = _table(sample, mode), sample.shape[mode]
        rows = min(len(table), _MOST_ROWS, int(MOST_WORK / columns**3))
        if not 1 < columns <= rows / 3:
            return None
        fullest = np.argsort(np.isnan(table).sum(axis=1), kind="stable")[:rows]
        precision = np.linalg.inv(normal_fit(table[fullest], _ROUNDS)[1])
        steps = np.array([np.diff(np.unique(a[~np.isnan(a)])).min(initial=1) for a in table.T])
        found = list(
            filter(None, (_relation(table, column, row, steps) for column, row in enumerate(precision)))
        )
        return cls(mode, *map(np.array, zip(*found, strict=True))) if found else None

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        """Return the values at those `cells` that a relation determines, and NaN at the others."""
        return self.deduced(given.sample, cells)[0]

    def deduced(self, sample: Sample, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `mean` at `cells`, and the root mean square of its error."""
        table = _table(sample, self.mode)
        errors = np.full(table.shape, np.nan)
        # A gap that one relation has filled can leave a single gap in another, so each has two turns.
        for weights, error in 2 * list(zip(self.weights, self.errors, strict=True)):
            gaps = np.isnan(table) & (weights[:-1] != 0)
            # Solving for a term of a small weight would magnify the error.
            is_sharp = np.abs(weights[:-1]) > min(error / (10 * _EXACT), 0.2)
            rows, columns = np.nonzero(gaps & (gaps.sum(axis=1, keepdims=True) == 1) & is_sharp)
            table[rows, columns] = (
                -(np.nan_to_num(table[rows]) @ weights[:-1] + weights[-1]) / weights[columns]
            )
            errors[rows, columns] = error / np.abs(weights[columns])
        others = np.delete(cells, self.mode, axis=1).T, np.delete(sample.shape, self.mode)
        places = np.ravel_multi_index(tuple(others[0]), others[1]), cells[:, self.mode]
        return np.where(np.isnan(errors), np.nan, table)[places], errors[places]


def _table(sample: Sample, mode: int) -> np.ndarray:
    return np.moveaxis(sample.array(), mode, -1).reshape(-1, sample.shape[mode])


def _relation(
    table: np.ndarray, column: int, precision: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Regress `column` on ever more others until it fits.

    The strongest in its row of the `precision` come first. `steps` is the resolution of each column.
    """
    others = [k for k in np.argsort(-np.abs(precision)) if k != column and precision[k]]
    is_known = ~np.isnan(table)
    # A column that the normal model cannot predict well is in no relation.
    for count in range(1, 1 + len(others) * int(precision[column] > 4)):
        used = others[:count]
        rows = table[is_known[:, [column, *used]].all(axis=1)]
        rows, weights = rows[:: 1 + len(rows) // _MOST_ROWS], np.zeros(table.shape[1] + 1)
        target, design = rows[:, column], np.column_stack([rows[:, used], np.ones(len(rows))])
        # Only the rows in which the column departs from its usual value are evidence.
        if len(rows) <= count + _SPARE_ROWS or np.sum(target != np.median(target)) < _SPARE_ROWS:
            break
        weights[[*used, -1]] = np.linalg.lstsq(design, target)[0]
        error = np.linalg.norm(design @ weights[[*used, -1]] - target) / (len(rows) - count - 1) ** 0.5
        tolerance = np.clip(
            np.linalg.norm(weights[used] * steps[used]) / 2 + steps[column] / 2, 0, _ROUNDED * target.std()
        )
        # Smooth series nearly obey many relations on a few rows, so rounding is an excuse only on many.
        if error < max(tolerance * (len(rows) > _ROWS_PER_TERM * (count + 1)), _EXACT * target.std()):
            is_needless = np.abs(weights[:-1]) <= error + 1e-12
            is_needless[column] = False
            if is_needless[used].any():
                return _relation(table, column, np.where(is_needless, 0, precision), steps)
            weights[column] = -1
            return weights, float(error)
    return None
