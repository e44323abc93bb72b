"""What kind of data these are: which mode holds variables, which are ordered, which readings are outliers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxtucker.adapters.coordinates import Coordinate
from jaxtucker.completion import rough
from jaxtucker.completion.codes import find_codes
from jaxtucker.completion.neighbours import Positions, fibre_keys
from jaxtucker.completion.options import Choices
from jaxtucker.completion.outliers import find_outliers
from jaxtucker.sampling.sample import Sample
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.tensor.checks import others

# Fewer slices cannot show an order, and fewer entries cannot show a slice's spread.
_FEWEST = 6
# So many slices are unlikely to be variables that happen to be sorted by their level.
_MANY = 30
# Neighbours are alike if they differ by less than this share of what shuffled slices do, and by this many
# standard deviations of that. The test takes this many shuffles, of about this many entries.
_ALIKE, _SIGMAS, _SHUFFLES, _MOST_ENTRIES = 0.89, 3, 20, 20_000


class Description(NamedTuple):
    """The mode that holds variables, the positions along the ordered modes, and a mask of outliers."""

    variables: int | None
    positions: Positions
    outliers: np.ndarray


def describe(sample: Sample, coordinates: Mapping[int, Coordinate], choices: Choices) -> Description:
    """Find what the caller has not said."""
    places = [
        evenly(coordinates[k].places if k in coordinates else np.arange(n))
        for k, n in enumerate(sample.shape)
    ]
    dated, ordered = [k for k, coordinate in coordinates.items() if coordinate.is_time], choices.ordered
    if choices.variables is None:
        modes = [k for k in range(len(places)) if k not in (*dated, *(ordered or ()))]
        mode = _unlike_slices(_readings(sample.without(find_codes(sample, None))), modes, places)
    else:
        mode = choices.variables[0] if choices.variables else None
    codes, given = find_codes(sample, mode), sample
    sample = sample.without(codes)
    standard = rough.standardized(known := _readings(sample), mode)
    residuals = rough.residuals(standard)
    if choices.variables is None and mode is not None and _one_unit(known, mode, residuals):
        return describe(given, coordinates, dataclasses.replace(choices, variables=()))
    if ordered is None:
        modes = [k for k in range(len(places)) if k != mode]
        ordered = tuple(k for k in modes if k in dated or _looks_ordered(standard, k, places[k], residuals))
    positions = {k: places[k] for k in ordered}
    low, high = (bound[rough.groups_of(sample, mode)[0]] for bound in choices.bounds(sample.shape, mode))
    # In the entries' own precision, where a reading at a bound equals it.
    with np.errstate(over="ignore"):
        outliers = (sample.values < low.astype(sample.values.dtype)) | (
            sample.values > high.astype(sample.values.dtype)
        )
    outliers &= sample.weights > 0
    if outliers.sum() > len(known.values) / 2:
        raise ValueError(f"{outliers.sum():,} of the {len(known.values):,} entries are outside the bounds")
    outliers[sample.weights > 0] |= find_outliers(known, standard, residuals, mode, positions)
    return Description(mode, positions, outliers | codes)


def _readings(sample: Sample) -> Sample:
    """The known entries, scaled so that their squares cannot overflow."""
    known = sample.known()
    return known.with_values(known.values.astype(float) / known.size())


def evenly(places: np.ndarray) -> np.ndarray:
    """`places` in units of the median step between them."""
    return (places - places[0]) / (np.median(np.diff(np.sort(places))) if len(places) > 1 else 1.0)


def _disparity(known: Sample, mode: int) -> tuple[float, float]:
    """How much the slices differ in spread and in level, where 1 is more than one unit would explain.

    The more slices a mode has, the less likely they are to be variables, and the more it takes.
    """
    (medians, reaches), counts = (
        rough.levels(known, mode),
        np.bincount(known.indices[:, mode], None, known.shape[mode]),
    )
    if (telling := (counts >= _FEWEST) & (reaches > 0)).sum() < 2:
        return 0.0, 0.0
    logs, usual = np.log(reaches[telling]), 0.2 + np.log(len(counts)) / 4
    spread = np.sqrt(max(logs.var() - np.mean(1 / counts[telling]), 0))
    level = np.log1p(medians[counts >= _FEWEST].std() / np.exp(logs.mean())) / 1.5
    return spread / usual, level / usual


def _unlike_slices(known: Sample, modes: Sequence[int], places: Sequence[np.ndarray]) -> int | None:
    """The mode whose slices differ most, unless they change gradually, as the bands of a spectrum do."""
    for disparity, mode in sorted(((max(_disparity(known, k)), k) for k in modes), reverse=True):
        if disparity <= 1:
            break
        medians, reaches = (a[np.argsort(places[mode])] for a in rough.levels(known, mode))
        sizes = np.log(np.hypot(medians, reaches)[reaches > 0])
        # Many slices of one spread whose level drifts are the steps of series that nearly agree.
        drifts = (
            len(sizes) >= _MANY and _roughness(medians[reaches > 0]) < 0.5 and _disparity(known, mode)[0] <= 1
        )
        if not drifts and not (
            _roughness(sizes) < 0.5 and _looks_ordered(rough.standardized(known, mode), mode, places[mode])
        ):
            return mode
    return None


def _one_unit(known: Sample, mode: int, residuals: np.ndarray) -> bool:
    """Whether the slices differ only as a strong signal does from a weak one: their noise is alike."""
    reaches, noise = rough.levels(known, mode)[1], rough.reach(residuals, *rough.groups_of(known, mode))
    if _disparity(known, mode)[1] > 1 or (varied := (reaches > 0) & (noise > 0)).sum() < 2:
        return False
    spread, noise = np.log(reaches[varied]), np.log((noise * reaches)[varied])
    return bool(np.cov(spread, noise)[0, 1] < np.var(spread, ddof=1) / 2)


def _roughness(sequence: np.ndarray) -> float:
    """Von Neumann's ratio. For n numbers in a random order it is 1, give or take 1/√n."""
    size = np.sum((sequence - sequence.mean()) ** 2)
    return float(np.sum(np.diff(sequence) ** 2) / 2 / size) if size > 1e-20 * np.sum(sequence**2) else 1.0


def _repeats(pattern: np.ndarray) -> bool:
    """Whether it correlates with itself, at a lag of up to a third, by half and far beyond chance."""
    n, centred = len(pattern), np.where(pattern != 0, pattern - pattern.mean(), 0)
    products = fft.irfft(np.abs(fft.rfft(centred, 2 * n)) ** 2)
    varies = products[0] > 1e-20 * np.sum(pattern**2)
    return bool(varies and products[1 : n // 3].max(initial=0) > max(0.5, 6 / n**0.5) * products[0])


def _looks_ordered(
    standard: Sample, mode: int, places: np.ndarray, residuals: np.ndarray | None = None
) -> bool:
    """Whether the main patterns repeat, or neighbours are alike in them or in what they leave."""
    counts, order = standard.counts(mode), np.argsort(places)
    n = np.count_nonzero(counts)
    # A single series has nothing else to go by.
    if n < _FEWEST or others(standard.shape, mode) == 1:
        return bool(n >= _FEWEST)
    values = standard.values.clip(-3, 3)
    values = (values - np.average(values, weights=standard.weights)) * standard.weights
    values /= counts[standard.indices[:, mode]]
    means = np.bincount(standard.indices[:, mode], values, len(counts))
    patterns = np.column_stack([means, leading_subspace(standard.indices, values, standard.shape, mode, 3)])
    ratios = list(map(_roughness, patterns[order[counts[order] > 0]].T))
    if any(map(_repeats, (patterns * (counts > 0)[:, None])[order].T)):
        return True
    if min(ratios) < 1 - np.clip(2.5 / n**0.5, 0.2, 0.8):
        return True
    views = () if residuals is None else (standard, standard.with_values(residuals))
    return any(_neighbours_are_alike(view, mode, places) for view in views)


def _neighbours_are_alike(known: Sample, mode: int, places: np.ndarray) -> bool:
    """Whether successive entries of a fibre differ less than they do when the slices are shuffled.

    This permutation test needs no patterns, so it also works on a few pixels of a small image.
    """
    n, rng = known.shape[mode], np.random.default_rng(0)
    fibres = np.unique(fibre_keys(known.indices, known.shape, mode) // n, return_inverse=True)[1]
    rows = rng.permutation(fibres.max() + 1)[fibres] <= _MOST_ENTRIES * fibres.max() / len(fibres)
    fibres, slices, values = fibres[rows], known.indices[rows, mode], known.values[rows].clip(-3, 3)

    def difference(ranks: np.ndarray) -> float:
        order = np.argsort(keys := fibres * n + ranks[slices])
        weights = (np.diff(fibres[order]) == 0) / np.diff(keys[order])
        return float(weights @ np.abs(np.diff(values[order])) / (weights.sum() or 1))

    found, shuffled = difference(np.argsort(np.argsort(places))), list[float]()
    while len(shuffled) < _SHUFFLES:
        shuffled.append(difference(rng.permutation(n)))
        if len(shuffled) > 1 and found >= _ALIKE * np.mean(shuffled):
            return False
    return bool(np.mean(shuffled) - found > _SIGMAS * np.std(shuffled))
