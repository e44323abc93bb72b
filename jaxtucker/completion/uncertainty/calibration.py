"""Error bars, by split conformal prediction on the held-out errors.

The size of an error is modelled as a product: one factor for each slice, and powers of how far the
nearest entries are, how few there are, and how large the fill is. The quantiles of the errors over their
modelled sizes then say how many times that size an interval must be.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtri

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.offsets import Offsets, fit_offsets
from jaxtucker.completion.description.undetermined import undetermined
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.completion.uncertainty.errors import Errors, features
from jaxtucker.sampling.sample import Sample

# Quantiles are kept at the levels of these normal deviates.
DEVIATES = np.linspace(0, 4, 81)
# The sizes are fitted in `_ROUNDS` rounds, with `_RIDGE` on the slopes, and cross-validated in `_PARTS`.
_ROUNDS, _PARTS, _RIDGE = 8, 3, 3.0
# A variable with `_ENOUGH` held-out entries has quantiles of its own. More than `_PLENTY` in all add nothing.
_ENOUGH, _PLENTY = 300, 50_000
# Errors are sorted by their modelled size into at most this many classes, of at least this many entries.
_CLASSES, _CLASS_SIZE = 4, 150
# The bars allow for this many unseen draws. Conformal prediction asks for one, and with only one the coverage
# on real data fell below 88%, since the sizes are fitted too.
_SPARE_DRAWS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """The modelled size of an error is exp(`effects` + `slopes` · features), in standard units.

    Attributes:
        quantiles: For each variable and class, those of an error over its size, at the levels of `DEVIATES`.
            A dry day's error is mostly 0 and sometimes large, so one shape would not suit all sizes.
        edges: For each variable, the sizes between its classes.
        least: The least value of each feature that was held out. Nothing shows that easier gaps do better.
    """

    effects: Offsets
    slopes: np.ndarray
    quantiles: np.ndarray
    edges: np.ndarray
    least: np.ndarray | float

    def margins(self, cells: np.ndarray, covariates: np.ndarray, variables: np.ndarray) -> "Margins":
        """Return the distribution of the error at each of `cells`, from its `features` and its variable."""
        sizes = np.exp(self.effects.at(cells) + np.maximum(covariates, self.least) @ self.slopes)
        rows = variables * self.quantiles.shape[1] + np.sum(sizes[:, None] > self.edges[variables], axis=1)
        return Margins(sizes, rows, self.quantiles.reshape(-1, len(DEVIATES)), np.full(len(rows), np.inf))

    def of_fills(self, given: ScaledData, cells: np.ndarray, fills: np.ndarray) -> "Margins":
        """Return the distribution of the error of standard `fills` at `cells`."""
        known, positions, scale = given.sample.known(), given.positions, given.scale
        margins = self.margins(cells, features(given, cells, fills), which := scale.variable(cells))
        # A gap that nothing is known about may hold any reading.
        blind = undetermined(known, positions, cells) * np.hypot(1, fills)
        is_blind = margins.half_widths(0.9) < ndtri(0.95) * blind
        # Powers do not hold for ever: no error is larger than the whole range of its variable.
        least, most = by_group.extremes(known, scale.mode)
        margins = margins._replace(most=np.maximum(most - least, DEVIATES[-1])[which])
        return margins.with_normal(np.where(is_blind, blind, np.nan))

    def extended(
        self, given: ScaledData, mode: int, cells: np.ndarray, fills: np.ndarray, values: np.ndarray
    ) -> "Calibration":
        """New slices along `mode` get the mean slice's bars, widened until they cover `values` at `cells`."""

        def padded(array: np.ndarray, length: int) -> np.ndarray:
            return np.concatenate([array, np.repeat(array.mean(axis=0)[None], length - len(array), axis=0)])

        effects, count = list(self.effects.modes), len(self.effects.modes[mode])
        effects[mode] = padded(effects[mode], given.sample.shape[mode])
        quantiles, edges = (padded(a, len(given.scale.spread)) for a in (self.quantiles, self.edges))
        new = Calibration(Offsets(effects), self.slopes, quantiles, edges, self.least)
        if len(cells):
            needed = np.quantile(
                np.abs(fills - values) / new.of_fills(given, cells, fills).half_widths(0.9), 0.9
            )
            effects[mode][count:] += np.log(max(needed, 1))
        return new


class Margins(NamedTuple):
    """For each of some cells, the error is its size times one of the `rows` of `quantiles`, up to `most`."""

    sizes: np.ndarray
    rows: np.ndarray
    quantiles: np.ndarray
    most: np.ndarray

    def errors(self, deviates: Any, cells: Any = slice(None)) -> np.ndarray:
        """Return the errors at `cells` that are as likely as these standard normal `deviates`."""
        place = np.interp(np.abs(deviates), DEVIATES, np.arange(len(DEVIATES)))
        below = np.minimum(place.astype(int), len(DEVIATES) - 2)
        lower, upper = self.quantiles[self.rows[cells], below], self.quantiles[self.rows[cells], below + 1]
        sizes = self.sizes[cells] * (lower + (place - below) * (upper - lower))
        return np.sign(deviates) * np.minimum(sizes, self.most[cells])

    def with_normal(self, sizes: np.ndarray) -> "Margins":
        """Return the margins with a normal distribution at each cell for which `sizes` is not NaN."""
        stays, quantiles = np.isnan(sizes), np.vstack([self.quantiles, DEVIATES])
        rows, most = np.where(stays, self.rows, len(self.quantiles)), np.where(stays, self.most, np.inf)
        return Margins(np.where(stays, self.sizes, sizes), rows, quantiles, most)

    def half_widths(self, level: float) -> np.ndarray:
        """Return the size that each error stays below with this probability."""
        return self.errors(ndtri((1 + level) / 2))


def calibrate(errors: Errors, given: ScaledData) -> Calibration:
    """Fit the sizes of the errors, and then the quantiles of each error over its size."""
    errors, known = errors.take(slice(None, None, 1 + len(errors.values) // _PLENTY)), given.sample
    errors = errors._replace(
        values=np.abs(errors.values) + 1e-15, pieces=np.unique(errors.pieces, return_inverse=True)[1]
    )
    effects, slopes, sizes = _regress(errors, known, errors)
    # Sizes that were fitted to an error would flatter it.
    for own in (errors.pieces % _PARTS == k for k in range(_PARTS) if errors.pieces.max() >= _PARTS - 1):
        sizes[own] = _regress(errors.take(~own), known, errors.take(own))[2]
    which, pooled = given.scale.variable(errors.cells), _classes(errors, sizes)
    counts = np.bincount(which, minlength=len(given.scale.spread))
    tables = [
        _classes(errors.take(which == k), sizes[which == k]) if n >= _ENOUGH else pooled
        for k, n in enumerate(counts)
    ]
    quantiles, edges = map(np.array, zip(*tables, strict=True))
    return Calibration(effects, slopes, quantiles, edges, errors.covariates.min(axis=0))


def _classes(errors: Errors, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles of the errors over their `sizes` in each class, and the sizes between the classes.

    If there are too few errors for all classes, some classes are the same.
    """
    count = int(np.clip(len(sizes) // _CLASS_SIZE, 1, _CLASSES))
    parts = np.array_split(np.argsort(sizes), count)
    parts += parts[-1:] * (_CLASSES - count)
    quantiles = [
        _quantiles(*_counted(errors.take(part), errors.values[part] / sizes[part])) for part in parts
    ]
    return np.array(quantiles), np.array([sizes[part[0]] for part in parts[1:]])


def _counted(errors: Errors, scores: np.ndarray) -> tuple[Errors, np.ndarray]:
    """Return the errors and the scores that set the quantiles of a class.

    A kind of gap that is far harder than the others has the weight 0, so that it does not widen their bars.
    It needs bars too, so it counts in a class that it makes up most of.
    """
    if np.median(errors.weights) == 0:
        return errors._replace(weights=np.ones(len(scores))), scores
    return errors.take(errors.weights > 0), scores[errors.weights > 0]


def _quantiles(errors: Errors, scores: np.ndarray) -> np.ndarray:
    """Return the quantiles of the `scores` at the levels of `DEVIATES`, with a normal tail past the last."""
    order, weights, totals = np.argsort(scores), errors.weights, np.bincount(errors.pieces, errors.weights)
    # Conformal prediction allows for more draws than there are, and a whole run or fibre may be only one
    # draw. The number of draws is judged by how much the pieces differ in the share of errors that 90% bars
    # miss. All levels are then raised by the factor that those bars need.
    misses = scores > np.quantile(scores, 0.9)
    excess = (
        np.bincount(errors.pieces, weights * (misses - np.average(misses, weights=weights))) / totals.sum()
    )
    pieces = totals.sum() / totals[totals > 0].mean()
    draws = np.clip(0.09 * (1 - 1 / pieces) / (excess @ excess + 1e-12), pieces, len(scores))
    deviates = DEVIATES * ndtri(1 - 0.05 * draws / (draws + 9 * _SPARE_DRAWS)) / ndtri(0.95)
    found = ndtri((1 + np.cumsum(weights[order]) / (weights.sum() + weights.mean())) / 2)
    return np.interp(deviates, np.r_[0, found], np.r_[0, scores[order]]) * np.maximum(deviates / found[-1], 1)


def _regress(errors: Errors, known: Sample, asked: Errors) -> tuple[Offsets, np.ndarray, np.ndarray]:
    """Fit the logarithm of the errors' size by backfitting, with slopes from 0 to 1.

    Return the effects, the slopes, and the sizes of the errors that are `asked` for.
    """
    centre, shape = errors.covariates.mean(axis=0), known.shape
    centred, slopes = errors.covariates - centre, np.zeros(len(centre))
    root = np.linalg.cholesky(centred.T @ centred + _RIDGE * np.eye(len(centre)))
    # A slice that was held out whole stands for any empty slice, so all of those count as one further slice.
    cells = np.where(errors.is_trained, errors.cells, shape)
    sample = Sample(cells, np.log(errors.values), np.ones(len(cells)), tuple(n + 1 for n in shape))
    fitted = np.full(len(cells), sample.values.mean())
    for _ in range(_ROUNDS):
        # The logarithm of an error near 0 says little, so half of the size so far is added to the error.
        # With the 1.5s, the residual is still 0 and has slope 1 where the error equals that size.
        target = fitted + np.log((errors.values * np.exp(-fitted) + 0.5) / 1.5) * 1.5
        effects = fit_offsets(sample.with_values(target - centred @ slopes), sweeps=3)
        fitted = effects.at(cells)
        slopes = lsq_linear(root.T, np.linalg.solve(root, centred.T @ (target - fitted)), (0, 1), "bvls").x
        fitted += centred @ slopes
    modes = [np.where(known.counts(k) > 0, effect[:-1], effect[-1]) for k, effect in enumerate(effects.modes)]
    logs = effects.at(np.where(asked.is_trained, asked.cells, shape)) + (asked.covariates - centre) @ slopes
    return Offsets([modes[0] - centre @ slopes, *modes[1:]]), slopes, np.exp(logs)
