"""Kriging: the mean of the gaps, given the entries, under a Gaussian model that is learned from them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.neighbours import interpolate
from jaxtucker.completion.basics.offsets import fit_offsets
from jaxtucker.completion.candidates.base import Candidate, OutOfFold
from jaxtucker.completion.candidates.kriging import em
from jaxtucker.completion.candidates.kriging.covariance import Covariance
from jaxtucker.completion.candidates.kriging.grid import Grid
from jaxtucker.completion.candidates.kriging.transform import Transform
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.sample import Sample

# Each variant has a strength of the transform and a levelling of the covariance, which suit different data.
VARIANTS = ((0.5, 1.0), (1.0, 0.0), (0.0, 0.5))


@dataclasses.dataclass(frozen=True, eq=False)
class Kriging(Candidate):
    """One of the `VARIANTS`.

    Attributes:
        covariances: Those of the last rounds of EM. Each is itself random, so their means are averaged.
        errors: For each variable, the held-out RMSE after the transform.
    """

    name, priority = "kriging", 1
    grid: Grid
    transform: Transform
    covariances: tuple[Covariance, ...]
    errors: np.ndarray

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        return self.transform.mean(self._transformed(given, cells), given.scale.variable(cells), self.errors)

    def _transformed(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        """Return the means before they are transformed back.

        Only the windows that hold `cells` are solved.
        """
        (nodes, starts), means = self.grid.windows(given, cells), np.zeros(len(cells))
        for start in np.unique(starts):
            solved = em.means(self.covariances, *self._window(given, start))
            means[starts == start] = solved[tuple(self.grid.moved(nodes[starts == start], start).T)]
        return means

    def _window(self, given: ScaledData, start: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the transformed window with a first guess in its gaps, and a mask of those."""
        grid, known = self.grid, given.sample.known()
        nodes = grid.windows(given, known.indices)[0]
        values = self.transform.forward(known.values, given.scale.variable(known.indices))
        inside = (nodes[:, grid.time] >= start) & (nodes[:, grid.time] < start + grid.length)
        known = Sample(grid.moved(nodes, start), values, known.weights, grid.shape).take(inside)
        array, gaps = known.array(0).astype(np.float32), ~known.mask()
        if inside.any():
            # The guess is straight lines in time, and offsets where a series has no entry.
            cells = np.argwhere(gaps)
            guess = fit_offsets(known).at(cells)
            if grid.ordered:
                lines = interpolate(known, grid.time, np.arange(grid.shape[grid.time]), cells)
                guess = np.where(np.isnan(lines), guess, lines)
            array[gaps] = guess
        return array, gaps


def fit_kriging(
    variant: tuple[float, float],
    given: ScaledData,
    holdout: Holdout,
    grid: Grid,
    seed: int,
    out_of_time: Callable[[], bool],
) -> OutOfFold:
    """Learn the covariance on the fullest window, for each fold. The refit goes on from the last fold's."""
    (strength, levelling), sample, rng = variant, given.sample, np.random.default_rng(seed)
    blank = Kriging(grid, Transform.of(sample.known(), given.scale, strength), (), np.zeros(0))
    fullest = int(np.bincount(grid.windows(given, sample.indices)[1], sample.weights).argmax())

    def learned(entries: ScaledData, chain: em.Chain | None) -> tuple[Kriging, em.Chain]:
        array, gaps = blank._window(entries, fullest)
        chain = chain or em.first_chain(array, gaps, grid.ordered, rng)
        chain = em.learn(chain, array, gaps, levelling, rng, out_of_time)
        return dataclasses.replace(blank, covariances=chain.covariances), chain

    predictions = []
    for fold in holdout.folds:
        model, chain = learned(given.without(fold), None)
        predictions.append(model._transformed(given.without(fold), sample.indices[fold]))
    found, which = np.concatenate(predictions), given.scale.variable(sample.indices[holdout.rows])
    squares = (blank.transform.forward(sample.values[holdout.rows], which) - found) ** 2
    errors = np.sqrt(by_group.means(squares, which, len(given.scale.spread)))
    return OutOfFold(
        Kriging,
        blank.transform.mean(found, which, errors),
        lambda: dataclasses.replace(learned(given, chain)[0], errors=errors),
    )
