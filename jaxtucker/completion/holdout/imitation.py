"""A holdout that is a copy of the gaps, moved to where the entries are known.

The copy has whatever shape the gaps have: runs of all lengths, clouds, outages of a whole site. Gaps
come in kinds that are not equally hard to fill, and each kind is copied by itself:

- inner gaps, in series that have entries on both sides;
- for each mode, the fibres along it that have no entry at all;
- the time before a series begins and after it ends;
- empty steps at the end of all series, which are a forecast. The last known steps stand in for them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxtucker.completion.basics.neighbours import Positions, beyond, fibre_keys, time_mode
from jaxtucker.completion.basics.options import Gaps
from jaxtucker.completion.holdout.folds import IN_PIECES, Holdout, fold_count, hold_out
from jaxtucker.sampling.entries import group_rows
from jaxtucker.sampling.sample import Sample

# A kind with less than the share `_RARE` of the gaps counts as inner. One with more gets at least the share
# `_LEAST` of the holdout.
_RARE, _LEAST = 0.05, 0.25
# Copies are cut into blocks of `_BLOCK` times the gaps' own extent, which leaves most gaps whole.
_BLOCK = 3
_MOST_COPIES = 20
# Below this density, gaps count as sparse sampling, and not as outages.
_THIN = 0.25
# Of data that fit no array, a corner of at most this many cells shows the kinds of gap.
_CORNER = 2**20
# For each step that is held out at the end, at least this many are known.
_PAST_PER_STEP = 4


class _Kind(NamedTuple):
    cells: np.ndarray
    extent: tuple[int, ...]
    gaps: Gaps
    # The mode along which a copy must stay in place.
    fixed: int | None = None
    is_forecast: bool = False


def imitate(
    sample: Sample, positions: Positions, fraction: float | None, rng: np.random.Generator
) -> Holdout:
    """Hold out copies of the gaps. Data that fit no array get the main kind of gap of a corner that does."""
    # Ordered slices are put in order, and empty ones of other modes are left out: they cannot be filled.
    slices = [
        np.argsort(positions[k]) if k in positions else np.flatnonzero(sample.counts(k))
        for k in range(len(sample.shape))
    ]
    while not sample.fits_array and math.prod(lengths := list(map(len, slices))) > _CORNER:
        longest = int(np.argmax(lengths))
        slices[longest] = slices[longest][: max(lengths) // 2]
    places = np.full_like(sample.indices, -1)
    for k, (kept, n) in enumerate(zip(slices, sample.shape, strict=True)):
        places[:, k] = np.bincount(kept, 1 + np.arange(len(kept)), n)[sample.indices[:, k]] - 1
    seen = np.zeros(list(map(len, slices)), bool)
    free = np.flatnonzero((sample.weights > 0) & (places >= 0).all(axis=1))
    seen[tuple(places[free].T)] = True
    if len(free) < 2:
        return hold_out(sample, Gaps("scattered"), fraction, rng)
    kinds = _kinds(seen, time_mode(positions))
    main = max(kinds, key=lambda kind: -1 if kind.is_forecast else kind.cells.sum()).gaps
    if not sample.fits_array or (len(kinds) == 1 and main.kind == "scattered"):
        main = main._replace(length=sample.shape[main.mode]) if main.kind == "fibres" else main
        return hold_out(sample, main, fraction, rng)

    shares = np.array([kind.cells.sum() for kind in kinds]) / np.count_nonzero(~seen)
    wanted = np.maximum(shares, _LEAST)
    wanted *= (fraction or IN_PIECES) * seen.sum() / wanted.sum()
    pieces, numbers = np.zeros(len(places), int), np.zeros(len(places), np.int8)
    folds: list[np.ndarray] = []
    while not folds or len(folds) < fold_count(len(places), len(np.unique(pieces[folds[0]]))):
        fold = np.zeros(len(places), bool)
        for number, kind in reversed(list(enumerate(kinds))):
            if not kind.is_forecast:
                count = min(max(round(wanted[number]), 1), len(free) - 1)
                rows, blocks = _copy(kind, places[free], count, rng)
                if kind.gaps.kind == "runs":
                    training = places[(sample.weights > 0) & ~fold]
                    spare = _can_be_spared(places[free[rows]], training, seen, positions)
                    rows, blocks = rows[spare], blocks[spare]
            elif folds:
                continue
            else:
                rows, blocks = _last_steps(kind, places[free])
            fold[free[rows]] = True
            numbers[free[rows]] = number
            pieces[free[rows]] = pieces.max() + 1 + blocks
            if kind.gaps.kind == "fibres" and folds:
                # A few entries can give a whole fibre away, so those that an earlier fold took go with it.
                taken = np.flatnonzero(np.any(folds, axis=0) & (numbers == 0))
                taken, like = _in_same_fibres(places, taken, free[rows], kind.gaps.mode)
                for earlier in folds:
                    earlier[taken] = False
                fold[taken], numbers[taken], pieces[taken] = True, number, pieces[like]
            free = np.delete(free, rows)
        if not fold.any():
            break
        folds.append(fold)
    cells = np.zeros(sample.shape, np.int8)
    cells[np.ix_(*slices)] = sum(number * kind.cells.astype(np.int8) for number, kind in enumerate(kinds))
    return Holdout(
        [fold for fold in folds if fold.any()], pieces, numbers, [kind.gaps for kind in kinds], shares, cells
    )


def _in_same_fibres(
    places: np.ndarray, rows: np.ndarray, others: np.ndarray, mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `rows` that share a fibre along `mode` with one of the `others`, and that one for each."""
    fibres = np.delete(places[np.r_[others, rows]], mode, axis=1)
    first, group = group_rows(fibres, tuple((fibres.max(axis=0, initial=0) + 1).tolist()))
    partners = first[group[len(others) :]]
    return rows[partners < len(others)], others[partners[partners < len(others)]]


def _can_be_spared(
    cells: np.ndarray, training: np.ndarray, seen: np.ndarray, positions: Positions
) -> np.ndarray:
    """Mark the `cells` whose slices stay as full as the thinnest one, or half as full as the usual one.

    Such a slice would be harder to fill than all gaps, and its errors would drown the others. One of an
    ordered mode still has its neighbours. If no cell qualifies, all do, so that the fold is not empty.
    """
    spare = np.ones(len(cells), bool)
    for mode, n in ((k, n) for k, n in enumerate(seen.shape) if k not in positions):
        left = np.bincount(training[:, mode], minlength=n) - np.bincount(cells[:, mode], minlength=n)
        counts = np.moveaxis(seen, mode, 0).reshape(n, -1).sum(axis=1)
        spare &= (left >= min(counts.min(), np.median(counts) // 2))[cells[:, mode]]
    return spare if spare.any() else ~spare


def _kinds(seen: np.ndarray, time: int | None) -> list[_Kind]:
    """Return the kinds of gap that there are. The first is that of the inner ones, even if there are none."""
    rest, kinds, everywhere = ~seen, [], np.ones_like(seen)
    forecast = [] if time is None else _forecast(seen, time)
    rest = rest & ~forecast[0].cells if forecast else rest
    least = _RARE * rest.sum()
    for mode in sorted(range(seen.ndim), key=lambda k: -seen.shape[k]):
        occupied, n = seen.any(axis=mode, keepdims=True), seen.shape[mode]
        cells = rest & ~occupied
        if (
            cells.sum() > least
            and seen.sum() >= _THIN * n * occupied.sum()
            and not empty_by_chance(cells.sum() // n, occupied.size, n, seen.sum() / (seen | rest).sum())
        ):
            kinds.append(_Kind(cells, _extent(cells, everywhere), Gaps("fibres", mode, n)))
            rest = rest & ~cells
    if time is not None:
        cells = rest & beyond(seen, time, np.arange(seen.shape[time]))
        fill = seen.sum() / (seen | rest).sum()
        # Scattered gaps leave 1/fill − 1 cells at each end of a series.
        if cells.sum() > max(least, 4 * (1 / fill - 1) * seen.any(axis=time).sum()) and fill >= _THIN:
            extent = _extent(cells, everywhere)
            kinds.append(_Kind(cells, extent, Gaps("runs", time, extent[time]), time))
            rest = rest & ~cells
    extent = _extent(rest, seen | rest) if seen.sum() >= _THIN * (seen | rest).sum() else (1,) * seen.ndim
    mode = int(np.argmax(extent))
    return [
        _Kind(rest, extent, Gaps("runs", mode, extent[mode]) if extent[mode] > 1 else Gaps("scattered")),
        *kinds,
        *forecast,
    ]


def empty_by_chance(empty: int, fibres: int, length: int, fill: float) -> bool:
    """Whether scattered gaps could leave `empty` of the fibres empty, with the share `fill` known."""
    # The margin is for slices that differ in how full they are. It is on the rarer of the two counts.
    expected = fibres * (1 - fill) ** length
    return empty <= expected + min(expected, (fibres - expected) / 3) + 2


def _forecast(seen: np.ndarray, time: int) -> list[_Kind]:
    """Return the empty steps at the end as a kind of gap, if at least four steps come before them."""
    past = int(np.nonzero(seen)[time].max()) + 1
    if not _PAST_PER_STEP <= past < seen.shape[time]:
        return []
    cells = np.indices(seen.shape, sparse=True)[time] + np.zeros(seen.shape, np.int8) >= past
    return [_Kind(cells, seen.shape, Gaps("runs", time, seen.shape[time] - past), is_forecast=True)]


def _last_steps(kind: _Kind, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `places` in the last known steps, and their series. They stand in for a forecast."""
    _, time, length = kind.gaps
    past = kind.cells.shape[time] - length
    rows = np.flatnonzero(places[:, time] >= past - min(length, past // _PAST_PER_STEP))
    rows = rows[: len(places) - 1]
    series = fibre_keys(places[rows], kind.cells.shape, time) // kind.cells.shape[time]
    return rows, np.unique(series, return_inverse=True)[1]


def _extent(cells: np.ndarray, domain: np.ndarray) -> tuple[int, ...]:
    """Return how far gaps reach along each mode.

    That is the sum of their autocorrelation while it exceeds chance.
    """
    centred = (domain * (cells - cells.sum() / domain.sum())).astype(np.float32)
    extent = []
    for mode, n in enumerate(cells.shape):
        size, others = fft.next_fast_len(2 * n, real=True), tuple(k for k in range(cells.ndim) if k != mode)
        products = fft.irfft(
            (np.abs(fft.rfft(centred, size, mode)) ** 2).sum(axis=others, dtype=float), size
        )[:n]
        lags = products[1:] / (products[0] or 1)
        clear = np.logical_and.accumulate(lags > 4 / math.sqrt(domain.sum()))
        extent.append(min(round(1 + 2 * lags[clear].sum()), n))
    return tuple(extent)


def _copy(
    kind: _Kind, places: np.ndarray, wanted: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return about `wanted` rows of `places` that lie under moved copies of the gaps, and their blocks."""
    if kind.gaps.kind == "scattered":
        return rng.permutation(len(places))[:wanted], np.arange(wanted)
    shape = np.array(kind.cells.shape)
    block = np.minimum([1 if e == 1 else _BLOCK * e for e in kind.extent], shape)
    # One block must not use up the holdout. Blocks are split across the gaps' own mode first.
    while block.prod() > 1 and block.prod() * kind.cells.mean() * len(places) / shape.prod() > wanted / 2:
        across = np.where(np.arange(len(block)) == kind.gaps.mode, 0, block)
        longest = int(np.argmax(across if across.max() > 1 else block))
        if longest == kind.gaps.mode and kind.gaps.kind == "fibres":
            break
        block[longest] = (block[longest] + 1) // 2
    counts, number, taken = -(-shape // block), np.full(len(places), -1), 0
    for copy in range(_MOST_COPIES):
        moved = (places + rng.integers(shape) * (np.arange(len(shape)) != kind.fixed)) % shape
        under = np.flatnonzero(kind.cells[tuple(moved.T)] & (number < 0))
        blocks, within = np.unique(
            np.ravel_multi_index(tuple((moved[under] // block).T), counts), return_inverse=True
        )
        turn = rng.permutation(len(blocks))[within]
        sizes = np.bincount(turn)
        ends = taken + np.cumsum(sizes)
        chosen = ((ends - sizes < wanted) & (ends < len(places)))[turn]
        number[under[chosen]] = copy * len(places) + turn[chosen]
        if (taken := taken + int(chosen.sum())) >= wanted:
            break
    rows = np.flatnonzero(number >= 0)
    return rows, np.unique(number[rows], return_inverse=True)[1]
