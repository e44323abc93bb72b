"""Error codes, such as −9999, which a logger writes in place of a reading.

A code can be more common than the readings, so it is not found by its residual as other outliers are. It is a
number that repeats, at one end of the range, and apart from the other numbers. So is the power of a heater
that is on, however. A code must therefore also look like one.
"""

import re

import numpy as np

from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.sampling.sample import Sample

# Up to this many different codes are found at each end of the range.
_MOST_CODES = 3
# Customary codes are nines, a repeated digit, or the limit of an integer type.
_CUSTOMARY = re.compile(r"-?(9\.?9[9.]*[08]*|(\d)\2{2,}|3276[78]|65535)")
# Any number counts as a code if it lies this many times the range of the others beyond them.
_ABSURD = 1e4


def find_codes(sample: Sample, variables: int | None) -> np.ndarray:
    """Return a mask of the entries that hold an error code. Each variable has its own codes."""
    groups, count = groups_of(sample, variables)
    known = np.flatnonzero(sample.weights > 0)
    known, is_code = known[np.argsort(groups[known], kind="stable")], np.zeros(len(groups), bool)
    for rows in np.split(known, np.cumsum(np.bincount(groups[known], minlength=count))[:-1]):
        values = sample.values[rows].astype(float)
        codes = np.r_[_codes_at_end(values, 1), _codes_at_end(values, -1)]
        is_code[rows] = np.isin(values, codes)
        for found in (rows[values == code] for code in codes if variables is None):
            is_code[found] = not _is_a_variable(sample, found, np.isin(sample.values, codes))
    return is_code


def is_customary(number: float) -> bool:
    """Whether a number is one that loggers commonly use as a code."""
    return bool(_CUSTOMARY.fullmatch(f"{number:.7g}"))


def _codes_at_end(values: np.ndarray, sign: int) -> np.ndarray:
    """Return the codes at the low end of `values`, or with a `sign` of −1 those at the high end."""
    numbers, counts = np.unique(sign * values, return_counts=True)
    for cut in range(min(_MOST_CODES, len(numbers) - 2), 0, -1):
        suspects, others = sign * numbers[:cut][counts[:cut] > 1], numbers[cut:]
        gap, width, spacing = others[0] - numbers[cut - 1], np.ptp(others), np.median(np.diff(others))
        # Few numbers leave wide gaps by themselves, as prices of 19, 49 and 99 do.
        is_apart = gap > max(width / 4, 10 * spacing)
        look_so = all(map(is_customary, suspects))
        # A negative number is impossible among readings that never are, as −1 is among concentrations.
        is_impossible = sign > 0 and numbers[cut - 1] < 0 <= others[0] and gap > 3 * spacing
        if (
            suspects.size
            and suspects.all()
            and ((is_apart and look_so) or is_impossible or gap > _ABSURD * width)
        ):
            return suspects
    return numbers[:0]


def _is_a_variable(sample: Sample, rows: np.ndarray, is_suspect: np.ndarray) -> bool:
    """Whether the entries `rows` all lie in one slice without varying readings, as in a constant column."""
    for n, column in zip(sample.shape, sample.indices.T, strict=True):
        readings = sample.values[(column == column[rows[0]]) & (sample.weights > 0) & ~is_suspect]
        if n > 1 and not np.ptp(column[rows]) and len(np.unique(readings)) < 2:
            return True
    return False
