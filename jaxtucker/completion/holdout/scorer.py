"""The held-out entries, and the one test of whether predictions for them are better than others."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.scaling.scale import Scale, ScaledData

# A kind of gap with `_HARDER` times the squared error of the inner ones has no say in choices. It is also
# hopeless if it keeps more than the share `_HOPELESS` of the mean's squared error.
_HARDER, _HOPELESS = 4.0, 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Scorer:
    """The entries, in standard units and fold after fold.

    Attributes:
        importance: Their weights, changed so that each kind of gap that counts has its share.
        pieces: The run or fibre that each was held out with. Errors within one are not independent.
        floor: The mean squared error that rounding causes.
    """

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    importance: np.ndarray
    pieces: np.ndarray
    kinds: np.ndarray
    scale: Scale
    floor: float

    @classmethod
    def of(
        cls, given: ScaledData, holdout: Holdout, dtype: np.dtype, guesses: Sequence[np.ndarray]
    ) -> "Scorer":
        """Collect the held-out entries. The `guesses` for them show how hard each kind of gap is."""
        entries = given.sample.take(holdout.rows)
        kinds = holdout.kinds[holdout.rows]
        count = len(holdout.shares)
        sizes = np.bincount(kinds, entries.weights, count)
        counted = sizes > 0
        if guesses and holdout.shares[0] and sizes[0]:
            squares = ((guess - entries.values) ** 2 for guess in guesses)
            errors = np.min([by_group.means(own, kinds, count, entries.weights) for own in squares], axis=0)
            counted &= errors <= _HARDER * errors[0]
        importance = entries.weights * (np.maximum(holdout.shares, 1e-3) * counted)[kinds] / sizes[kinds]
        # Rounding grows with the level. Levels above 100 spreads are taken out on the host, by offsets.
        levels = given.scale.levels[given.scale.variable(entries.indices)]
        floor = (30 * float(np.finfo(dtype).eps)) ** 2 * (1 + np.mean(np.minimum(levels**2, 100.0**2)))
        pieces = np.unique(holdout.pieces[holdout.rows], return_inverse=True)[1]
        parts = entries.indices, entries.values, entries.weights, importance, pieces, kinds
        return cls(*parts, given.scale, float(floor))

    @property
    def variables(self) -> np.ndarray:
        """The variable of each entry."""
        return self.scale.variable(self.indices)

    @property
    def size(self) -> float:
        """The mean square that reported errors are relative to: of the data, or of standard variables."""
        return 1.0 if self.scale.mode is not None else self.error(-self.scale.levels[0]) or 1.0

    def bounded(self, predictions: np.ndarray) -> np.ndarray:
        """Return `predictions` within the bounds on the values."""
        return self.scale.bounded(predictions, self.indices)

    def error(self, predictions: np.ndarray | float) -> float:
        """Return the mean squared error."""
        return float(np.average((predictions - self.values) ** 2, weights=self.importance))

    def errors_by_variable(self, predictions: np.ndarray) -> np.ndarray:
        """Return each variable's mean squared error, or NaN if none of its entries was held out."""
        squares, count = self.importance * (predictions - self.values) ** 2, len(self.scale.spread)
        totals = np.bincount(self.variables, self.importance, count)
        return np.bincount(self.variables, squares, count) / np.where(totals > 0, totals, np.nan)

    def hopeless(self, predictions: np.ndarray) -> np.ndarray:
        """Return for each kind of gap whether it is hard, and filled hardly better than by the mean."""
        own, of_mean = (
            by_group.means((guess - self.values) ** 2, self.kinds, self.kinds.max() + 1, self.weights)
            for guess in (predictions, 0)
        )
        is_hard = (np.bincount(self.kinds, self.importance) == 0) | (own > _HARDER * (own[0] or np.inf))
        return is_hard & (own > _HOPELESS * of_mean)

    def is_exact(self, predictions: np.ndarray) -> bool:
        """Whether the error is within ten times that of rounding."""
        return self.error(predictions) <= 10**2 * self.floor

    def is_biased(self, predictions: np.ndarray) -> bool:
        """Whether the errors add up to more than three standard errors, so that totals would be wrong."""
        sums = np.bincount(self.pieces, self.importance * (predictions - self.values))
        return bool(abs(sums.sum()) > 3 * np.linalg.norm(sums))

    def better(self, new: np.ndarray, old: np.ndarray, clearly: bool = False) -> bool:
        """Whether the predictions `new` beat `old` by one standard error, or if `clearly` by two.

        The threshold stays between 0.5% and 12% of the loss, or if `clearly` between 2% and 25%: a smaller
        gain does not matter however sure it is, and a larger one counts even on a few pieces.
        """
        errors, sigmas = np.column_stack([old, new]) - self.values[:, None], 1 + clearly
        if not np.isfinite(errors).all():
            return bool(np.isfinite(new).all())
        weights = self.importance * huber_weights(np.abs(errors).min(axis=1))
        before, after = (np.bincount(self.pieces, weights * column**2) for column in errors.T)
        chance, loss = sigmas * np.std(before - after) * len(before) ** 0.5, before.sum()
        threshold = np.clip(chance, loss * sigmas**2 / 200, loss * sigmas / 8) + self.floor * weights.sum()
        return bool(loss - after.sum() > threshold and self.error(new) < self.error(old))

    def better_somewhere(self, new: np.ndarray, old: np.ndarray) -> bool:
        """Whether `new` is clearly better for some kind of gap or some variable, where `old` is not exact."""
        even = dataclasses.replace(self, importance=self.weights)
        for rows in (group == k for group in (self.kinds, self.variables) for k in np.unique(group)):
            if not (part := even.take(rows)).is_exact(old[rows]) and part.better(new[rows], old[rows], True):
                return True
        return False

    def take(self, rows: np.ndarray) -> "Scorer":
        """Return some of the entries."""
        names = "indices", "values", "weights", "importance", "kinds"
        pieces = np.unique(self.pieces[rows], return_inverse=True)[1]
        return dataclasses.replace(self, pieces=pieces, **{name: getattr(self, name)[rows] for name in names})


def huber_weights(misses: np.ndarray) -> np.ndarray:
    """Return weights as in Huber's loss, so that a few entries on which all candidates fail do not decide."""
    usual = misses.mean() or 1.0
    return usual / np.maximum(misses, usual)
