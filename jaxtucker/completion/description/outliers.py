"""Outliers: readings that are far out, and that the entries around them do not bear out.

An entry is far out if its residual is `FAR` times what those of inliers reach. Another entry bears it out
if it is off in the same direction, by at least 1/`FAR` as much, and is not the very same number, as
error codes are. A storm has more such entries around it than outliers would have by chance.
Other variables of the same record bear nothing out, since a faulty record is often wrong in several.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import betainc

from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.completion.basics.neighbours import Positions, fibre_keys, time_mode
from jaxtucker.completion.description import robust
from jaxtucker.sampling.sample import Sample

FAR = 4.0
# Along an ordered mode, the `_NEAR` entries on each side count as neighbours.
_NEAR = 3
# The course of a series is its running median over this many entries.
_WINDOW = 21
# Distant entries of its series support a suspect only if more than this share of them are as far out.
_RESTLESS = 0.02
# Residuals of a nearly exact fit say more about that fit than about the entries.
_LEAST_REACH = 0.02
# With fewer entries, a variable does not show what is usual for it.
_FEWEST = 20


def find_outliers(rough: robust.RoughFit, positions: Positions) -> np.ndarray:
    """Return a mask of the entries that are far from the fit, or from the course of their own series."""
    variables, _, known, standard, residuals = rough
    # Zeros are told apart, since many of them in one place are more often a holiday than a code.
    codes = known.with_values(
        np.where(known.values == 0, 2 * known.size() + np.arange(len(residuals)), known.values)
    )
    moved = standard.values != 0
    outliers = _unsupported(codes, residuals, moved, variables, positions)
    if (time := time_mode(positions)) is not None and standard.fits_array:
        jumps = _off_course(standard, time, positions[time])
        unexplained = FAR * np.abs(residuals) > np.abs(jumps)
        outliers |= unexplained & _unsupported(codes, jumps, moved, variables, positions)
    return outliers


def _off_course(known: Sample, mode: int, positions: np.ndarray) -> np.ndarray:
    """Return each entry's difference from the running median of its series."""
    keys = fibre_keys(known.indices, known.shape, mode, positions)
    order = np.argsort(keys)
    series = np.split(known.values[order], 1 + np.flatnonzero(np.diff(keys[order] // known.shape[mode])))
    residuals = np.empty(len(keys))
    residuals[order] = np.concatenate([s - median_filter(s, min(_WINDOW, len(s) | 1)) for s in series])
    return residuals


def _unsupported(
    known: Sample, residuals: np.ndarray, moved: np.ndarray, variables: int | None, positions: Positions
) -> np.ndarray:
    groups, count = groups_of(known, variables)
    sizes = residuals / np.maximum(robust.reach(residuals * moved, groups, count), _LEAST_REACH)[groups]
    far = np.flatnonzero((np.abs(sizes) > FAR) & (np.bincount(groups, moved)[groups] >= _FEWEST))
    outliers = np.zeros(len(sizes), bool)
    if not far.size:
        return outliers
    modes = [k for k in range(len(known.shape)) if k != variables]
    support = [(*_in_fibre(known, sizes, far, k), _RESTLESS * (k == time_mode(positions))) for k in modes]
    support += [(*_nearby(known, sizes, far, k, places), 0) for k, places in positions.items()]
    height, alone = np.abs(sizes[far]), np.ones(len(far), bool)
    while True:
        # The rate says how common outliers of this size are. It falls as suspects are cleared.
        rate = (1 + alone.sum() - np.searchsorted(np.sort(height[alone]), height / FAR)) / (1 + len(sizes))
        chance = np.min(
            [_tail(hits, trials, np.maximum(rate, least)) for hits, trials, least in support], axis=0
        )
        cleared = alone & (chance * np.maximum(rate * len(sizes), 10) < 0.1)
        if not cleared.any():
            outliers[far[alone]] = True
            return outliers
        alone &= ~cleared


def _tail(hits: np.ndarray, trials: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Return the binomial chance of at least this number of `hits`."""
    return np.where(hits > 0, betainc(np.maximum(hits, 1), np.maximum(trials - hits, 0) + 1, rate), 1)


def _in_fibre(known: Sample, sizes: np.ndarray, far: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """For each suspect in `far`, count the different values in its fibre that support it, and all values."""
    fibre = fibre_keys(known.indices, known.shape, mode) // known.shape[mode]
    _, fibre, lengths = np.unique(fibre, return_inverse=True, return_counts=True)
    hits = np.zeros(len(far), int)
    for sign in (1, -1):
        large = np.flatnonzero(sign * sizes > 1)
        # Complex numbers sort by their real part first. Equal values count once, by the largest of them.
        large = large[np.argsort(-sign * sizes[large])]
        large = large[np.unique(fibre[large] + 1j * known.values[large], return_index=True)[1]]
        keys, own = np.sort(fibre[large] + 1j * sign * sizes[large]), sign * sizes[far] > 0
        first = np.searchsorted(keys, fibre[far[own]] + 1j * sign * sizes[far[own]] / FAR)
        hits[own] = np.searchsorted(keys.real, fibre[far[own]], "right") - first - 1
    return hits, lengths[fibre[far]] - 1


def _nearby(
    known: Sample, sizes: np.ndarray, far: np.ndarray, mode: int, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count the same among a suspect's nearest neighbours along `mode`. Equal values in a row count once."""
    keys = fibre_keys(known.indices, known.shape, mode, positions)
    order = np.argsort(keys)
    fibre, values = keys[order] // known.shape[mode], known.values[order]
    starts = np.r_[True, (fibre[1:] != fibre[:-1]) | (values[1:] != values[:-1])]
    run = (np.cumsum(starts) - 1)[np.argsort(order)[far]]
    near = run + np.multiply.outer([-1, 1], np.arange(1, _NEAR + 1))[..., None]
    rows = order[starts][near % starts.sum()]
    inside = (near == near % starts.sum()) & (keys[rows] // known.shape[mode] == fibre[starts][run])
    agree = inside & (sizes[rows] / sizes[far] >= 1 / FAR) & (known.values[rows] != known.values[far])
    return np.logical_and.accumulate(agree, axis=1).sum(axis=(0, 1)), inside.sum(axis=(0, 1))
