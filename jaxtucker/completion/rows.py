"""A Gaussian model of a table's rows, which fills each new row on its own."""

import dataclasses

import numpy as np

# The noise variances that are tried, as shares of a column's variance.
_NOISES = 10.0 ** np.r_[-12:-4:2, -4:1.1:0.5]
_FOLDS, _MOST_TRIALS = 4, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A standard row is normal, with covariance `basis` diag(`variances`) `basis`ᵀ + `noise` I."""

    centre: np.ndarray
    spread: np.ndarray
    basis: np.ndarray
    variances: np.ndarray
    noise: float = 1.0

    @classmethod
    def of(cls, table: np.ndarray, rank: int | None) -> "Rows":
        """The mean and the first `rank` principal components of a table without gaps."""
        size = np.where(table.any(axis=0), np.abs(table).max(axis=0), 1)
        centre, spread = (table / size).mean(axis=0), (table / size).std(axis=0)
        spread = np.where(spread > 1e-15, spread, 1)
        _, values, basis = np.linalg.svd((table / size - centre) / spread, full_matrices=False)
        return cls(size * centre, size * spread, basis[:rank].T, values[:rank] ** 2 / len(table))

    @classmethod
    def fitted(
        cls, table: np.ndarray, known: np.ndarray, rank: int | None, rng: np.random.Generator
    ) -> "Rows":
        """With the noise at which some rows best predict `known` entries that are hidden in the others."""
        errors = np.zeros(len(_NOISES))
        whole = cls.of(table, rank)
        for fold in np.array_split(rng.permutation(len(table)), _FOLDS) if len(table) >= _FOLDS else ():
            others, rows = cls.of(np.delete(table, fold, axis=0), rank), fold[:_MOST_TRIALS]
            hidden = known[rows] & (rng.random(known[rows].shape) < 0.25)
            given = np.where(known[rows] & ~hidden, table[rows], np.nan)
            for k, noise in enumerate(_NOISES):
                fills = dataclasses.replace(others, noise=noise).filled(given)
                errors[k] += np.sum(((fills - table[rows]) / whole.spread)[hidden] ** 2)
        return dataclasses.replace(whole, noise=float(_NOISES[::-1][np.argmin(errors[::-1])]))

    def filled(self, table: np.ndarray) -> np.ndarray:
        """`table` with the conditional mean in place of each NaN."""
        gaps, result = np.isnan(table), table.astype(float)
        # The inverse covariance is I − WWᵀ, up to a factor.
        weights = self.basis * np.sqrt(self.variances / (self.variances + self.noise))
        projections = np.where(gaps, 0, (result - self.centre) / self.spread) @ weights
        patterns, which = np.unique(gaps, axis=0, return_inverse=True)
        order = np.argsort(which := which.ravel())
        for gap, rows in zip(patterns, np.split(order, np.cumsum(np.bincount(which))[:-1]), strict=True):
            w = weights[gap]
            if len(w) <= w.shape[1]:
                fills = np.linalg.solve(np.eye(len(w)) - w @ w.T, w @ projections[rows].T)
            else:
                fills = w @ np.linalg.solve(np.eye(w.shape[1]) - w.T @ w, projections[rows].T)
            result[np.ix_(rows, gap)] = self.centre[gap] + self.spread[gap] * fills.T
        return result
