"""For a table of few columns: each gap by regression on the rest of its row, under a normal model.

Unlike a low-rank model, it lets two columns repeat each other while the others are unrelated.
"""

import numpy as np

from jaxtucker.sampling.sample import Sample

_ROUNDS = 40
# The most work for one round: the rows times the cube of the columns.
_MOST_WORK = 5e7
# The covariance is estimated as if from this share of a row more, whose columns are unrelated.
_PRIOR = 0.01


def suits(shape: tuple[int, ...]) -> bool:
    """Whether this is a table with enough rows to tell its covariance, and small enough."""
    columns, rows = min(shape), max(shape)
    return len(shape) == 2 and 1 < columns <= rows / 3 and rows * columns**3 <= _MOST_WORK


def regressed(known: Sample) -> np.ndarray:
    """The table with each gap at its conditional mean. The model is fitted by expectation maximization."""
    array = np.full(known.shape, np.nan)
    array[tuple(known.indices.T)] = known.values
    table = array if len(array) == max(known.shape) else array.T
    gaps, identity = np.isnan(table), np.eye(table.shape[1])
    both = gaps[:, :, None] & gaps[:, None, :]
    mean, covariance = np.zeros(len(identity)), identity
    for _ in range(_ROUNDS):
        # For each row, the covariance of its gaps given its entries.
        precision = np.linalg.inv(covariance)
        doubt = np.linalg.inv(np.where(both, precision, identity)) * both
        centred = np.where(gaps, 0, table - mean)
        filled = mean + centred - np.einsum("nij,nj->ni", doubt, centred @ precision)
        mean = filled.mean(axis=0)
        covariance = ((filled - mean).T @ (filled - mean) + doubt.sum(axis=0) + _PRIOR * identity) / len(
            table
        )
    return filled if table is array else filled.T
