"""Error codes, such as −9999, which a logger writes in place of a reading.

A code can be more common than the readings, so it is not found by its residual as other outliers are. It is a
number that repeats, at one end of the range, and far from all other numbers.
"""

import numpy as np

from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.sampling.sample import Sample

# Up to this many different codes are found at each end of the range.
_MOST_CODES = 3
# The gap before a code is at least this many times as wide as the tenth of the other numbers next to it.
_GAP = 4
# That tenth has at least this many numbers. With fewer in all the gap must be wider, as doses also leave
# gaps.
_FEWEST = 10


def find_codes(sample: Sample, variables: int | None) -> np.ndarray:
    """Return a mask of the entries that hold an error code. Each variable has its own codes."""
    groups, count = groups_of(sample, variables)
    known = np.flatnonzero(sample.weights > 0)
    known, is_code = known[np.argsort(groups[known], kind="stable")], np.zeros(len(groups), bool)
    for rows in np.split(known, np.cumsum(np.bincount(groups[known], minlength=count))[:-1]):
        values = sample.values[rows].astype(float)
        codes = np.r_[_lowest_codes(values), -_lowest_codes(-values)]
        is_code[rows] = np.isin(values, codes)
        for found in (rows[values == code] for code in codes if variables is None):
            is_code[found] = not _is_a_variable(sample, found, np.isin(sample.values, codes))
    return is_code


def _lowest_codes(values: np.ndarray) -> np.ndarray:
    """Return the codes at the low end of `values`. A 0 is never one, since it more often means "none"."""
    numbers, counts = np.unique(values, return_counts=True)
    for cut in range(min(_MOST_CODES, len(numbers) - 2), 0, -1):
        others = numbers[cut:]
        width = others[min(max(len(others) // 10, _FEWEST), len(others) - 1)] - others[0]
        if others[0] - numbers[cut - 1] > _GAP * (1 + _FEWEST / len(others)) * width:
            return numbers[:cut][(counts[:cut] > 1) & (numbers[:cut] != 0)]
    return numbers[:0]


def _is_a_variable(sample: Sample, rows: np.ndarray, is_suspect: np.ndarray) -> bool:
    """Whether the entries `rows` all lie in one slice without varying readings, as in a constant column."""
    for n, column in zip(sample.shape, sample.indices.T, strict=True):
        readings = sample.values[(column == column[rows[0]]) & (sample.weights > 0) & ~is_suspect]
        if n > 1 and not np.ptp(column[rows]) and len(np.unique(readings)) < 2:
            return True
    return False
