"""Validation entries that are missing in the way that the data are.

A rank that fills scattered gaps well can be far too high for whole missing fibres, so the entries
that are held out must look like the gaps.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from jaxtucker.completion.sample import Sample
from jaxtucker.sampling.entries import group_rows
from jaxtucker.tensor.checks import others

# Small data are validated several times over, until about this many pieces have been held out.
_ENOUGH, _MOST_FOLDS, _SMALL = 600, 5, 20_000


class Gaps(NamedTuple):
    """How entries are missing: one by one, or along `mode` in whole fibres or in runs of `length`."""

    kind: Literal["scattered", "fibres", "runs"]
    mode: int = 0
    length: int = 1

    def __str__(self) -> str:
        if self.kind == "scattered":
            return "scattered"
        return (
            f"{'whole fibres' if self.kind == 'fibres' else f'runs of {self.length}'} along mode {self.mode}"
        )


def _fibres(sample: Sample, mode: int) -> np.ndarray:
    """For each entry, a number for its fibre along `mode`."""
    return group_rows(
        np.delete(sample.indices, mode, axis=1), sample.shape[:mode] + sample.shape[mode + 1 :]
    )[1]


def find_gaps(sample: Sample) -> Gaps:
    """The pattern that accounts for most of the missing entries. Empty slices are left aside."""
    sample = sample.take(sample.weights > 0)
    used = [int(np.count_nonzero(sample.counts(k))) for k in range(len(sample.shape))]
    count, missing = len(sample.values), math.prod(used) - len(sample.values)
    found = [(0.0, Gaps("scattered"))]
    for mode, n in enumerate(used):
        fibre = _fibres(sample, mode)
        fibres = int(fibre.max()) + 1
        fill = count / (fibres * n)
        # Thinly filled fibres are a matter of who was asked, not of how readings fail.
        if missing == 0 or fill < 0.25 or n < 3:
            continue
        empty = others(used, mode) - fibres
        by_chance = others(used, mode) * (1 - count / math.prod(used)) ** n
        if empty * n > missing / 2 and empty > 2 * by_chance + 2:
            found.append((n * empty * n / missing, Gaps("fibres", mode, n)))
        position = (np.cumsum(sample.counts(mode) > 0) - 1)[sample.indices[:, mode]]
        steps = np.diff(np.sort(fibre * (n + 1) + position + 1), prepend=0, append=fibres * (n + 1)) - 1
        # The length of the gap that the median missing entry lies in. By chance it is about 1.7/fill.
        holes = np.sort(np.minimum(steps[steps > 0], n))
        length = int(holes[np.searchsorted(np.cumsum(holes), holes.sum() / 2)]) if holes.size else 0
        if length > 3 / fill:
            found.append((length, Gaps("runs", mode, min(length, max(n // 2, 1)))))
    return max(found, key=lambda pair: pair[0])[1]


def hold_out(
    sample: Sample, gaps: Gaps, fraction: float, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Disjoint masks, each with about `fraction` of the entries, and for each entry the piece that it is in.

    A single entry gives no mask.
    """
    usable = sample.weights > 0
    unit = np.arange(len(usable))
    if gaps.kind != "scattered":
        unit, n = _fibres(sample, gaps.mode), sample.shape[gaps.mode]
        if gaps.kind == "runs":
            shift = rng.integers(gaps.length, size=unit.max() + 1)
            unit = unit * (2 * n) + (sample.indices[:, gaps.mode] + shift[unit]) // gaps.length
    units, piece = np.unique(unit[usable], return_inverse=True)
    if len(units) < 2:
        return ([], unit) if gaps.kind == "scattered" else hold_out(sample, Gaps("scattered"), fraction, rng)
    size = min(max(round(fraction * len(units)), 1), len(units) - 1)
    most = _MOST_FOLDS if len(unit) < _SMALL else 2 if len(unit) < 10 * _SMALL else 1
    folds = max(1, min(round(_ENOUGH / size), most, len(units) // size))
    fold = np.full(len(usable), -1)
    fold[usable] = rng.permutation(len(units))[piece] // size
    return [fold == k for k in range(folds)], unit
