"""Errors of predictions, with the features of their cells that can make an error large."""

from typing import Any, NamedTuple

import numpy as np

from jaxtucker.completion.basics.neighbours import around, has_entries, time_mode
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.tensor.checks import others

# Having no neighbour at all can multiply an error by at most exp(`_JUMP`).
_JUMP = 10.0


class Errors(NamedTuple):
    """Errors of predictions at some `cells`, in standard units.

    Attributes:
        covariates: The `features` of each cell, at the time of its prediction.
        weights: How much each error counts in the quantiles.
        pieces: The run, fibre or forecast that each error is part of. Errors in one are not independent.
        is_trained: For each error and mode, whether its slice had entries to predict from.
        runs: A number that an error shares with the others in its run of gaps.
    """

    cells: np.ndarray
    values: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray
    pieces: np.ndarray
    is_trained: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, given: ScaledData, cells: np.ndarray, fills: np.ndarray, readings: np.ndarray) -> "Errors":
        """Return the errors of `fills` that were predicted from the `given` entries, as separate pieces."""
        covariates, is_trained = features(given, cells, fills), has_entries(given.sample, cells)
        weights, pieces = np.ones(len(cells)), np.arange(len(cells))
        return cls(cells, fills - readings, covariates, weights, pieces, is_trained, runs(given, cells))

    def take(self, rows: Any) -> "Errors":
        """Return some of the errors."""
        return Errors(*(column[rows] for column in self))


def runs(given: ScaledData, cells: np.ndarray) -> np.ndarray:
    """Return for each cell the step at which its run of gaps began. The series in one outage share it."""
    if (time := time_mode(given.positions)) is None:
        return np.zeros(len(cells), int)
    near = around(known := given.sample.known(), time, given.positions[time], cells)
    return np.where(np.isinf(near.distances[0]), 0, 1 + known.indices[near.rows[0], time])


def features(given: ScaledData, cells: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """Return for each cell the logarithms of factors that can enlarge its error, by a power from 0 to 1.

    Counts are relative to their mean, which is lower for the training entries than for all.
    """
    known = given.sample.known()
    positions = given.positions
    low = given.scale.limits()[0][given.scale.variable(cells)]
    # A fill's height is its distance from its lower bound, or else from the mean.
    heights = np.where(np.isfinite(low), (fills - low) / (1 + np.abs(np.nan_to_num(low))), np.abs(fills))
    heights, count = np.maximum(heights, 0), len(known.values)
    columns = [np.log(heights + 0.01), np.log(heights + 1)]
    for mode in range(len(known.shape)):
        near, slices = around(known, mode, positions.get(mode), cells), known.counts(mode)
        columns += [
            -np.log((1 + slices[cells[:, mode]]) / (1 + slices.mean())) / 2,
            -np.log((1 + near.others) / (1 + count / others(known.shape, mode))) / 2,
            _JUMP * (near.others == 0),
        ]
        if mode in positions:
            # The variance of a random walk that is pinned at both neighbours.
            variance = 1 / ((1 / near.distances).sum(axis=0) + 1 / (1 + np.ptp(positions[mode])))
            columns += [np.log(variance), _JUMP * np.isinf(near.distances).any(axis=0)]
    return np.column_stack(columns)
