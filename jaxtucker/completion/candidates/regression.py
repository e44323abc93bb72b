"""For a table of few columns: each gap by regression on the rest of its row, under a normal model."""

import numpy as np

from jaxtucker.completion.candidates.base import Candidate
from jaxtucker.completion.scaling.scale import ScaledData

# EM takes `_ROUNDS` rounds. The work of one, rows × columns³, may be at most `MOST_WORK`.
_ROUNDS, MOST_WORK = 40, 5e7


class Regression(Candidate):
    """Unlike a low-rank model, it lets two columns repeat each other while the others are unrelated."""

    name, priority = "regression", 2

    @staticmethod
    def suits(given: ScaledData) -> bool:
        """Whether this is a table in no order, with enough rows to tell its covariance, and small enough."""
        columns, *_, rows = shape = sorted(given.sample.shape)
        is_table = len(shape) == 2 and not given.positions and given.sample.fits_array
        return is_table and 1 < columns <= rows / 3 and rows * columns**3 <= MOST_WORK

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        table = given.sample.array()
        if len(table) < table.shape[1]:
            table, cells = table.T, cells[:, ::-1]
        return normal_fit(table, _ROUNDS)[0][tuple(cells.T)]


def normal_fit(table: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit a normal distribution to standardized rows by EM. Return the filled table and the covariance."""
    gaps, identity = np.isnan(table), np.eye(table.shape[1])
    both, mean, covariance = gaps[:, :, None] & gaps[:, None, :], np.zeros(len(identity)), identity
    for _ in range(rounds):
        precision, centred = np.linalg.inv(covariance), np.where(gaps, 0, table - mean)
        # This is the covariance of each row's gaps, given its entries.
        posterior = np.linalg.inv(np.where(both, precision, identity)) * both
        filled = mean + centred - np.einsum("nij,nj->ni", posterior, centred @ precision)
        mean = filled.mean(axis=0)
        # A ridge worth a hundredth of a row keeps the covariance invertible.
        covariance = (filled - mean).T @ (filled - mean) + posterior.sum(axis=0) + 0.01 * identity
        covariance /= len(table)
    return filled, covariance
