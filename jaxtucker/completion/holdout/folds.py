"""Validation entries that are missing in the way that the data are.

A rank that fills scattered gaps well can be far too high for whole missing fibres, so the entries
that are held out must look like the gaps.
"""

import dataclasses

import numpy as np

from jaxtucker.completion.basics.neighbours import fibre_keys, has_entries
from jaxtucker.completion.basics.options import Gaps
from jaxtucker.sampling.sample import Sample

# By default these fractions are held out, of scattered entries and of runs or fibres.
SCATTERED, IN_PIECES = 0.1, 0.15
# Small data are validated several times over, in up to `_MOST_FOLDS` folds, to hold out `_ENOUGH` pieces.
_ENOUGH, _MOST_FOLDS, _SMALL = 600, 5, 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Holdout:
    """The entries that are held out, and the kinds of gap that they stand for.

    Attributes:
        folds: Disjoint masks on the entries. Each is left out of one fit.
        pieces: For each entry, a number that it shares with those that were held out along with it.
        kinds: For each entry that is held out, its kind.
        gaps: For each kind, what it looks like.
        shares: For each kind, its share of the gaps.
        cells: For each cell of the array its kind, or `None` if there is only one.
    """

    folds: list[np.ndarray]
    pieces: np.ndarray
    kinds: np.ndarray
    gaps: list[Gaps]
    shares: np.ndarray
    cells: np.ndarray | None = None

    @property
    def rows(self) -> np.ndarray:
        """The entries that are held out, fold after fold. Held-out predictions come in this order."""
        return np.concatenate([np.flatnonzero(fold) for fold in self.folds])

    def in_trained_slices(self, sample: Sample) -> np.ndarray:
        """Return for each held-out entry whether all its slices keep entries to train on."""
        found = [has_entries(sample.without(fold), sample.indices[fold]) for fold in self.folds]
        return np.asarray(np.vstack(found).all(axis=1))


def fold_count(entries: int, pieces: int) -> int:
    """Return how many folds to take, if each holds out this number of `pieces`."""
    most = _MOST_FOLDS if entries < _SMALL else 2 if entries < 10 * _SMALL else 1
    return max(1, min(round(_ENOUGH / pieces), most))


def hold_out(sample: Sample, gaps: Gaps, fraction: float | None, rng: np.random.Generator) -> Holdout:
    """Hold out about `fraction` of the entries in each fold, in whole pieces. One entry gives no fold."""
    usable = sample.weights > 0
    unit = np.arange(len(usable))
    if gaps.kind != "scattered":
        n = sample.shape[gaps.mode]
        unit = np.unique(fibre_keys(sample.indices, sample.shape, gaps.mode) // n, return_inverse=True)[1]
        if gaps.kind == "runs":
            shift = rng.integers(gaps.length, size=unit.max() + 1)
            unit = unit * (2 * n) + (sample.indices[:, gaps.mode] + shift[unit]) // gaps.length
    units, piece = np.unique(unit[usable], return_inverse=True)
    if len(units) < 2 and gaps.kind != "scattered":
        return hold_out(sample, Gaps("scattered"), fraction, rng)
    fraction = fraction or (SCATTERED if gaps.kind == "scattered" else IN_PIECES)
    size = max(min(round(fraction * len(units)), len(units) - 1), 1)
    folds = min(fold_count(len(unit), size), len(units) // size) if len(units) > 1 else 0
    fold = np.full(len(usable), -1)
    fold[usable] = rng.permutation(len(units))[piece] // size
    return Holdout([fold == k for k in range(folds)], unit, np.zeros(len(unit), np.int8), [gaps], np.ones(1))
