"""Quick estimates that outliers cannot move. They serve to describe the data, not to fill them."""

from typing import NamedTuple

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.sampling.sample import Sample

# The rough fit has up to `_MOST_TERMS` terms, as far as the entries allow. Each term is fitted by
# `_FIRST_SWEEPS` sweeps over the modes at first, and by one more in each later pass.
_MOST_TERMS, _ENTRIES_PER_PARAMETER, _FIRST_SWEEPS, _PASSES = 6, 4, 3, 3
# This share of the entries is trusted not to be outliers.
_INLIERS = 0.95


class RoughFit(NamedTuple):
    """A robust fit to the readings, under one choice of the mode that holds `variables`.

    Attributes:
        codes: A mask of the entries that hold an error code.
        known: The other entries, as `readings` gives them.
        standard: The same entries, `standardized` for each variable.
    """

    variables: int | None
    codes: np.ndarray
    known: Sample
    standard: Sample
    residuals: np.ndarray

    @classmethod
    def of(cls, sample: Sample, variables: int | None, codes: np.ndarray) -> "RoughFit":
        """Fit the entries that are not `codes`."""
        standard = standardized(known := readings(sample.without(codes)), variables)
        return cls(variables, codes, known, standard, _residuals(standard))


def readings(sample: Sample) -> Sample:
    """Return the known entries, scaled so that their squares cannot overflow."""
    known = sample.known()
    return known.with_values(known.values.astype(float) / known.size())


def reach(deviations: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return how large the inliers' deviations get in each group. Zeros, such as dry days, do not count."""
    moved = deviations != 0
    return by_group.quantiles(np.abs(deviations[moved]), groups[moved], count, _INLIERS)


def levels(sample: Sample, mode: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the median of each slice, or of all entries, and the `reach` around it.

    The smallest and the largest value count only if there is no other, since they may be error codes.
    """
    (groups, count), values = groups_of(sample, mode), sample.values
    least, medians, most = by_group.quantiles(values, groups, count, np.array([[0], [0.5], [1]]))
    inner = reach(
        (values - medians[groups]) * (values > least[groups]) * (values < most[groups]), groups, count
    )
    return medians, np.where(inner > 0, inner, np.maximum(most - medians, medians - least))


def standardized(sample: Sample, mode: int | None) -> Sample:
    """Return the entries less their slice's median, in units of its reach."""
    (medians, reaches), groups = levels(sample, mode), groups_of(sample, mode)[0]
    return sample.with_values((sample.values - medians[groups]) / np.where(reaches > 0, reaches, 1)[groups])


def _residuals(sample: Sample) -> np.ndarray:
    """Return the residuals of a robust fit to standardized entries: terms of rank 1 under Cauchy's loss."""
    count = min(_MOST_TERMS, len(sample.values) // (_ENTRIES_PER_PARAMETER * sum(sample.shape)))
    columns = [np.ascontiguousarray(column, np.intp) for column in sample.indices.T]
    residual, rng = sample.values.copy(), np.random.default_rng(0)
    terms = [[1 + rng.standard_normal(n) for n in sample.shape] for _ in range(count)]
    for turn in range(_PASSES * count):
        term, new = terms[turn % count], turn < count
        size = np.abs(residual)
        bend = max(np.quantile(size[:: 1 + len(size) // 2**14], _INLIERS), 1e-6)
        weights = 1 / (1 + (size / bend) ** 2)
        rows = [vector[column] for vector, column in zip(term, columns, strict=True)]
        if not new:
            residual += np.prod(rows, axis=0)
        gradient = weights * residual
        for k in list(range(len(term))) * (_FIRST_SWEEPS if new else 1):
            design = np.prod(rows[:k] + rows[k + 1 :], axis=0)
            energy = np.bincount(columns[k], weights * design**2, len(term[k]))
            # The ridge is a tenth of an entry's worth.
            ridge = 0.1 * energy.sum() / len(design) or 1.0
            term[k] = np.bincount(columns[k], gradient * design, len(term[k])) / (energy + ridge)
            rows[k] = term[k][columns[k]]
        residual -= np.prod(rows, axis=0)
    return residual
