"""What kind of data these are: which mode holds variables, which are ordered, which readings are outliers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtucker.adapters.coordinates import Coordinate
from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.completion.basics.neighbours import Positions, evenly
from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.description import robust
from jaxtucker.completion.description.codes import find_codes
from jaxtucker.completion.description.order import FEWEST, looks_ordered, neighbours_are_alike, roughness
from jaxtucker.completion.description.outliers import find_outliers
from jaxtucker.sampling.sample import Sample

# So many slices are unlikely to be variables that happen to be sorted by their level, unless their
# `_disparity` in spread reaches `_UNLIKE`.
_MANY, _UNLIKE = 20, 1.5


class Description(NamedTuple):
    """The mode that holds variables, the positions along the ordered modes, and a mask of outliers."""

    variables: int | None
    positions: Positions
    outliers: np.ndarray


def describe(sample: Sample, coordinates: Mapping[int, Coordinate], options: Options) -> Description:
    """Find the variables, the ordered modes and the outliers, as far as the caller has not named them."""
    places = [
        evenly(coordinates[k].places if k in coordinates else np.arange(n))
        for k, n in enumerate(sample.shape)
    ]
    dated, ordered = [k for k, coordinate in coordinates.items() if coordinate.is_time], options.ordered
    if options.variables is None:
        modes = [k for k in range(len(places)) if k not in (*dated, *(ordered or ()))]
        rough = _find_variables(sample, modes, places)
    else:
        rough = _with_variables(sample, options.variables[0] if options.variables else None)
    if ordered is None:
        modes = [k for k in range(len(places)) if k != rough.variables]
        ordered = tuple(
            k for k in modes if k in dated or looks_ordered(rough.standard, k, places[k], rough.residuals)
        )
    positions, is_reading = {k: places[k] for k in ordered}, (sample.weights > 0) & ~rough.codes
    outliers = is_reading & _out_of_bounds(sample, rough.variables, options)
    if outliers.sum() > is_reading.sum() / 2:
        raise ValueError(f"{outliers.sum():,} of the {is_reading.sum():,} entries are outside the bounds")
    outliers[is_reading] |= find_outliers(rough, positions)
    return Description(rough.variables, positions, outliers | rough.codes)


def _out_of_bounds(sample: Sample, variables: int | None, options: Options) -> np.ndarray:
    """Compare the entries with the bounds in their own precision, in which a reading at a bound equals it."""
    groups, bounds = groups_of(sample, variables)[0], options.bounds(sample.shape, variables)
    with np.errstate(over="ignore"):
        low, high = (bound.astype(sample.values.dtype)[groups] for bound in bounds)
    return (sample.values < low) | (sample.values > high)


def _with_variables(sample: Sample, mode: int | None) -> robust.RoughFit:
    return robust.RoughFit.of(sample, mode, find_codes(sample, mode))


def _find_variables(sample: Sample, modes: Sequence[int], places: Sequence[np.ndarray]) -> robust.RoughFit:
    """Return the rough fit with variables along one of the `modes`, or with one unit for all entries."""
    readings = sample.without(codes := find_codes(sample, None))
    if mixed := [k for k in modes if _has_yes_or_no(readings.known(), k)]:
        return _with_variables(sample, min(mixed, key=sample.shape.__getitem__))
    mode = _unlike_slices(robust.readings(readings), modes, places)
    if mode is not None and not _one_unit(rough := _with_variables(sample, mode), mode):
        return rough
    return robust.RoughFit.of(sample, None, codes)


def _disparity(known: Sample, mode: int) -> tuple[float, float]:
    """Return how much the slices differ in spread and in level. Above 1, one unit does not explain it.

    The more slices a mode has, the less likely they are to be variables, and the more it takes.
    """
    medians, reaches = robust.levels(known, mode)
    counts = np.bincount(known.indices[:, mode], None, known.shape[mode])
    if (telling := (counts >= FEWEST) & (reaches > 0)).sum() < 2:
        return 0.0, 0.0
    logs, usual = np.log(reaches[telling]), 0.2 + np.log(len(counts)) / 4
    spread = np.sqrt(max(logs.var() - np.mean(1 / counts[telling]), 0))
    level = np.log1p(medians[counts >= FEWEST].std() / np.exp(logs.mean())) / 1.5
    return spread / usual, level / usual


def _unlike_slices(known: Sample, modes: Sequence[int], places: Sequence[np.ndarray]) -> int | None:
    """Return the mode whose slices differ most, unless they change gradually as a spectrum's bands do."""
    for disparity, mode in sorted(((max(_disparity(known, k)), k) for k in modes), reverse=True):
        if disparity <= 1:
            break
        medians, reaches = (a[np.argsort(places[mode])] for a in robust.levels(known, mode))
        sizes = np.log(np.hypot(medians, reaches)[reaches > 0])
        if roughness(sizes) < 0.5 and looks_ordered(robust.standardized(known, mode), mode, places[mode]):
            continue
        # Many slices of about one spread, each like the next, are steps in time or the columns of an image.
        may_drift = len(sizes) >= _MANY and _disparity(known, mode)[0] < _UNLIKE
        if not (may_drift and neighbours_are_alike(robust.standardized(known, None), mode, places[mode])):
            return mode
    return None


def _has_yes_or_no(known: Sample, mode: int) -> bool:
    """Whether some slices hold only 0s and 1s, and others fractions. They cannot be of one unit."""
    groups, count = groups_of(known, mode)
    zeros, ones, fractions = (
        np.bincount(groups, a, count) for a in (known.values == 0, known.values == 1, known.values % 1 != 0)
    )
    return bool(
        fractions.any()
        and ((zeros + ones == np.bincount(groups, None, count)) & (np.minimum(zeros, ones) >= FEWEST)).any()
    )


def _one_unit(rough: robust.RoughFit, mode: int) -> bool:
    """Whether the slices differ only as a strong signal does from a weak one: their noise is alike."""
    reaches = robust.levels(rough.known, mode)[1]
    noise = robust.reach(rough.residuals, *groups_of(rough.known, mode))
    if _disparity(rough.known, mode)[1] > 1 or (varied := (reaches > 0) & (noise > 0)).sum() < 2:
        return False
    spread, noise = np.log(reaches[varied]), np.log((noise * reaches)[varied])
    return bool(np.cov(spread, noise)[0, 1] < np.var(spread, ddof=1) / 2)
