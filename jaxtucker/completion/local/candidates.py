"""The local candidates: straight lines along each ordered mode, and a few variants of kriging."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from scipy import fft

from jaxtucker.completion.combine import Candidate
from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.local import kriging, regression, seasons
from jaxtucker.completion.local.transform import Transform
from jaxtucker.completion.neighbours import Positions, interpolate, time_mode
from jaxtucker.completion.offsets import fit_offsets
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample

_T = TypeVar("_T")

# The strength of the transform, and the levelling. Which of them suits the data shows in their errors.
_VARIANTS = ((0.5, 1.0), (1.0, 0.0), (0.0, 0.5))
# The refit goes on from the chain of the last fold, for as many rounds again.
_ROUNDS = 14
# Kriging works on every cell, known or not. It takes any grid up to the first size, and so many cells
# for each entry up to the second. Further variants are tried while they add up to less than the third.
_ANY_GRID, _CELLS_PER_ENTRY, _LARGEST_GRID, _BUDGET = 2**20, 6, 2**23, 2**21
# On a smaller grid, threads would only wait for Python's lock.
_THREADED = 2**15
# A basis of n vectors takes so many times n whole fibres to estimate.
_FIBRES = 10
# Uneven steps are laid on a grid that is at most about so many times as long, or has so many nodes.
_FINER, _ANY_LENGTH = 3, 128
# The cosine basis mirrors a series at its ends, which breaks its seasons, so each end gets a margin.
_MARGIN = 1 / 16


def straight_lines(sample: Sample, mode: int, positions: Positions, holdout: Holdout) -> Candidate:
    """Linear interpolation along `mode`. A fibre with no entry gets its variable's mean."""

    def at(known: Sample, cells: np.ndarray) -> np.ndarray:
        return np.nan_to_num(interpolate(known, mode, positions[mode], cells))

    held = np.concatenate([at(training, cells) for training, cells in holdout.splits(sample)])
    return Candidate("interpolation", held, lambda: _filled(sample.known(), at))


def regressions(sample: Sample, positions: Positions, holdout: Holdout) -> list[Candidate]:
    """Regression on the rest of the row, for a table whose rows have no order."""
    if positions or not regression.suits(sample.shape):
        return []
    held = [regression.regressed(training)[tuple(cells.T)] for training, cells in holdout.splits(sample)]
    return [Candidate("regression", np.concatenate(held), lambda: regression.regressed(sample.known()))]


def seasonal(sample: Sample, positions: Positions, holdout: Holdout) -> list[Candidate]:
    """The forecast from the seasons, if there are empty steps at the end, and seasons. Elsewhere it is 0."""
    known, time = sample.known(), time_mode(positions)
    if time is None or not seasons.horizon(known, time, positions[time]).any():
        return []
    if not seasons.are_in(known, time, positions[time]):
        return []
    splits = holdout.splits(sample)
    held = [seasons.forecast(training, time, positions[time])[tuple(cells.T)] for training, cells in splits]
    return [
        Candidate("seasons", np.concatenate(held), lambda: seasons.forecast(known, time, positions[time]))
    ]


def krigings(
    sample: Sample, scale: Scale, positions: Positions, holdout: Holdout, seed: int, late: Callable[[], bool]
) -> list[Candidate]:
    """The variants of kriging that the data's size and the time allow."""
    if not sample.fits_array or late():
        return []
    # The cosine basis serves time, and any other ordered mode whose own basis the entries cannot tell.
    positions = {
        k: places
        for k, places in positions.items()
        if k == time_mode(positions)
        or _FIBRES * len(places) ** 2 > len(sample.values)
        or not sample.counts(k).all()
    }
    nodes = [_nodes(positions[k]) if k in positions else np.arange(n) for k, n in enumerate(sample.shape)]
    spans = [int(a.max()) + 1 for a in nodes]
    most = min(max(_ANY_GRID, _CELLS_PER_ENTRY * max(len(sample.values), _seen(sample))), _LARGEST_GRID)
    if math.prod(spans) > most:
        return []
    if (time := time_mode(positions)) is not None:
        margin = math.ceil(_MARGIN * spans[time])
        nodes[time], spans[time] = nodes[time] + margin, spans[time] + 2 * margin
    grid = [fft.next_fast_len(n, real=True) if k in positions else n for k, n in enumerate(spans)]
    chosen, known = _VARIANTS[: max(_BUDGET // (math.prod(grid) * len(holdout.folds)), 1)], sample.known()
    variants = [
        _Kriging(
            nodes, tuple(grid), scale, Transform.of(known, scale, strength), levelling, positions, seed, late
        )
        for strength, levelling in chosen
    ]
    jobs = [functools.partial(variant.fit, sample, holdout) for variant in variants]
    if math.prod(grid) < _THREADED:
        return [job() for job in jobs]
    fitted = _side_by_side(jobs)
    refits = functools.cache(lambda: _side_by_side([candidate.refit for candidate in fitted]))
    return [c._replace(refit=functools.partial(lambda k: refits()[k], k)) for k, c in enumerate(fitted)]


def _side_by_side(jobs: Sequence[Callable[[], _T]]) -> list[_T]:
    """Their results. The first runs in this thread, where Ctrl-C can end it."""
    pool = ThreadPoolExecutor(len(jobs))
    try:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]
    finally:
        pool.shutdown(wait=False)


def _seen(sample: Sample) -> int:
    """The number of entries that there would be if the empty slices were like the others."""
    return int(
        len(sample.values) / math.prod(np.mean(sample.counts(k) > 0) for k in range(len(sample.shape)))
    )


def _nodes(positions: np.ndarray) -> np.ndarray:
    """For each slice, its node on an even grid. Long breaks are shortened to keep the grid small."""
    order = np.argsort(positions)
    steps = np.diff(positions[order])
    if not steps.size:
        return np.zeros(1, int)
    steps = np.maximum(np.rint(steps / max(np.quantile(steps, 0.1), 1 / 2)), 1)
    while steps.sum() > max(_FINER * len(steps), _ANY_LENGTH):
        steps = np.minimum(steps, np.ceil(steps.max() / 2))
    return np.r_[0, np.cumsum(steps)].astype(int)[np.argsort(order)]


def _filled(known: Sample, at: Callable[[Sample, np.ndarray], np.ndarray]) -> np.ndarray:
    array, gaps = np.zeros(known.shape), ~known.mask()
    array[tuple(known.indices.T)] = known.values
    array[gaps] = at(known, np.argwhere(gaps))
    return array


@dataclasses.dataclass(frozen=True)
class _Kriging:
    """One variant, on a grid of this shape that has each slice at one of `nodes`."""

    nodes: list[np.ndarray]
    grid: tuple[int, ...]
    scale: Scale
    transform: Transform
    levelling: float
    positions: Positions
    seed: int
    late: Callable[[], bool]

    def fit(self, sample: Sample, holdout: Holdout) -> Candidate:
        held, rng = [], np.random.default_rng(self.seed)
        for training, cells in holdout.splits(sample):
            chain, means = self._run(training, None, rng)
            held.append(means[tuple(self._on_grid(cells).T)])
        found, variables = np.concatenate(held), self.scale.variable(sample.indices[holdout.rows])
        errors = self.transform.forward(sample.values[holdout.rows], variables) - found
        back = self.transform.mean_of(errors, variables)

        def refit() -> np.ndarray:
            which = self.scale.along(np.arange(len(self.scale.spread)), len(self.grid))
            return back(self._run(sample.known(), chain, rng)[1][np.ix_(*self.nodes)], which)

        return Candidate("kriging", back(found, variables), refit)

    def _on_grid(self, cells: np.ndarray) -> np.ndarray:
        return np.column_stack([nodes[column] for nodes, column in zip(self.nodes, cells.T, strict=True)])

    def _run(
        self, known: Sample, chain: kriging.Chain | None, rng: np.random.Generator
    ) -> tuple[kriging.Chain, np.ndarray]:
        values = self.transform.forward(known.values, self.scale.variable(known.indices))
        known = Sample(self._on_grid(known.indices), values, known.weights, self.grid)
        start, gaps = _filled(known, self._guess).astype(np.float32), ~known.mask()
        if chain is None:
            chain = kriging.first_chain(start, gaps, tuple(self.positions), rng)
        else:
            chain = chain._replace(drawn=np.where(gaps, chain.drawn, start))
        return kriging.learn(chain, start, gaps, self.levelling, _ROUNDS, rng, self.late)

    def _guess(self, known: Sample, cells: np.ndarray) -> np.ndarray:
        """Straight lines in time, and offsets where a series has no entry."""
        offsets, mode = fit_offsets(known, known.weights), time_mode(self.positions)
        if mode is None:
            return offsets.at(cells)
        lines = interpolate(known, mode, np.arange(self.grid[mode]), cells)
        return np.where(np.isnan(lines), offsets.at(cells), lines)
