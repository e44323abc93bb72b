"""Statistics of entries in groups, such as those of each variable."""

from typing import Any

import numpy as np

from jaxtucker.sampling.sample import Sample


def groups_of(sample: Sample, mode: int | None) -> tuple[np.ndarray, int]:
    """Return each entry's slice along `mode`, and the number of slices. With no mode there is one group."""
    if mode is None:
        return np.zeros(len(sample.values), np.int32), 1
    return sample.indices[:, mode], sample.shape[mode]


def quantiles(values: np.ndarray, groups: np.ndarray, count: int, level: float | np.ndarray) -> np.ndarray:
    """Return a quantile of each of `count` groups, rounded down to one of its values.

    An empty group gets 0.
    """
    sizes = np.bincount(groups, minlength=count)
    order = np.argsort(values)
    ranked = np.append(values[order[np.argsort(groups[order], kind="stable")]], 0)
    return ranked[np.where(sizes > 0, np.cumsum(sizes) - sizes + (level * (sizes - 1)).astype(int), -1)]


def means(values: np.ndarray, groups: np.ndarray, count: int = 0, weights: Any = 1.0) -> np.ndarray:
    """Return the weighted mean of each of at least `count` groups. An empty group gets 0."""
    totals = np.bincount(groups, np.broadcast_to(weights, groups.shape), count)
    return np.bincount(groups, weights * values, count) / np.where(totals > 0, totals, 1)


def moments(values: np.ndarray, groups: np.ndarray, count: int, weights: Any = 1.0) -> tuple[np.ndarray, ...]:
    """Return the mean and the standard deviation of each group. A second pass removes the mean's rounding."""
    mean = means(values, groups, count, weights)
    mean += means(values - mean[groups], groups, count, weights)
    return mean, np.sqrt(means((values - mean[groups]) ** 2, groups, count, weights))


def extremes(known: Sample, mode: int | None) -> np.ndarray:
    """Return the smallest and the largest entry of each slice along `mode`, as two rows in float64."""
    return quantiles(known.values, *groups_of(known, mode), np.array([[0], [1]])).astype(float)
