"""A Gaussian model of a table's rows, which fills each new row on its own."""

import dataclasses

import numpy as np

# These noise variances are tried, as shares of a column's variance.
_NOISES = 10.0 ** np.r_[-12:-4:2, -4:1.1:0.5]
# The cross-validation has `_FOLDS` folds, and fills `_TRIALS` rows in each.
_FOLDS, _TRIALS = 4, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A standardized row is normal, with the covariance `loadings` `loadings`ᵀ + diag(`noises`).

    Attributes:
        errors: The cross-validated RMSE of each column's fills.
    """

    centre: np.ndarray
    loadings: np.ndarray
    noises: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, rank: int | None) -> "Rows":
        """Take the mean and the first `rank` principal components of a table without gaps."""
        _, values, basis = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
        ones = np.ones(table.shape[1])
        return cls(table.mean(axis=0), basis[:rank].T * values[:rank] / len(table) ** 0.5, ones, ones)

    @classmethod
    def fitted(
        cls,
        table: np.ndarray,
        known: np.ndarray,
        unseen: np.ndarray,
        rank: int | None,
        rng: np.random.Generator,
    ) -> "Rows":
        """Choose the noise at which some rows best predict `known` entries that are hidden in the others.

        Each column's noise also has the variance that is `unseen` in the table, since its gaps hold fills.
        """
        squares, counts = np.zeros((len(_NOISES), table.shape[1])), np.zeros(table.shape[1])
        for fold in np.array_split(rng.permutation(len(table)), _FOLDS) if len(table) >= _FOLDS else ():
            others, rows = cls.of(np.delete(table, fold, axis=0), rank), np.resize(fold, _TRIALS)
            hidden = known[rows] & (rng.random(known[rows].shape) < 0.25)
            given, counts = np.where(known[rows] & ~hidden, table[rows], np.nan), counts + hidden.sum(axis=0)
            for k, noise in enumerate(_NOISES):
                fills = dataclasses.replace(others, noises=noise + unseen).filled(given)
                squares[k] += np.sum(hidden * (fills - table[rows]) ** 2, axis=0)
        # Each column counts by the share of its error that it gains, so that the noisiest do not decide
        # alone.
        best = len(_NOISES) - 1 - np.argmin(np.log(squares + 1e-20).sum(axis=1)[::-1])
        errors = np.sqrt(np.where(counts > 0, squares[best] / counts.clip(1), 1))
        return dataclasses.replace(cls.of(table, rank), noises=_NOISES[best] + unseen, errors=errors)

    def filled(self, table: np.ndarray) -> np.ndarray:
        """Return `table` with the conditional mean in place of each NaN."""
        gaps, result, unit = np.isnan(table), table.astype(float), np.sqrt(self.noises)
        # In units of the noise, the inverse covariance is I − WWᵀ.
        basis, values, _ = np.linalg.svd(self.loadings / unit[:, None], full_matrices=False)
        weights = basis * values / np.hypot(values, 1)
        projections = np.where(gaps, 0, (result - self.centre) / unit) @ weights
        patterns, which = np.unique(gaps, axis=0, return_inverse=True)
        order = np.argsort(which := which.ravel())
        for gap, rows in zip(patterns, np.split(order, np.cumsum(np.bincount(which))[:-1]), strict=True):
            w = weights[gap]
            if len(w) <= w.shape[1]:
                fills = np.linalg.solve(np.eye(len(w)) - w @ w.T, w @ projections[rows].T)
            else:
                fills = w @ np.linalg.solve(np.eye(w.shape[1]) - w.T @ w, projections[rows].T)
            result[np.ix_(rows, gap)] = self.centre[gap] + unit[gap] * fills.T
        return result
