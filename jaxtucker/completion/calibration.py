"""Error bars, by split conformal prediction on the held-out errors.

The size of an error is modelled as a product: one factor for each slice, and powers of how far the
nearest entries are, how few there are, and how large the fill is. The quantiles of the errors over their
modelled sizes then say how many times that size an interval must be.
"""

import dataclasses

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtri

from jaxtucker.completion.candidate import Given
from jaxtucker.completion.held import Held
from jaxtucker.completion.inference import undetermined
from jaxtucker.completion.neighbours import Positions, around
from jaxtucker.completion.offsets import Offsets
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import Shape, others

# The levels whose quantiles are kept, as normal deviates.
DEVIATES = np.linspace(0, 4, 81)
# The rounds of backfitting, the folds that cross-validate it, and the ridge on its slopes.
_ROUNDS, _PARTS, _RIDGE = 8, 3, 3.0
# The logarithm of the most that having no neighbour at all can multiply an error by.
_JUMP = 10.0
# A variable with `_ENOUGH` held-out entries has quantiles of its own. More than `_PLENTY` in all add nothing.
_ENOUGH, _PLENTY = 300, 50_000


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """Half an interval's width is `quantiles` times exp(`effects` + `slopes` · features), in standard units.

    Attributes:
        quantiles: For each variable, those at the levels of `DEVIATES`.
        least: The least value of each feature that was held out. Nothing shows that easier gaps do better.
    """

    effects: Offsets
    slopes: np.ndarray
    quantiles: np.ndarray
    least: np.ndarray | float

    def sizes(self, cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The modelled size of the error at `cells`, from their `features`."""
        return np.exp(self.effects.at(cells) + np.maximum(covariates, self.least) @ self.slopes)

    def deviates(self, variables: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Errors over their `sizes`, mapped to standard normal ones."""
        deviates = np.zeros(len(scores))
        for variable, quantiles in enumerate(self.quantiles):
            own = variables == variable
            signed = np.sign(scores[own]) * np.interp(np.abs(scores[own]), quantiles, DEVIATES)
            # Skewed errors mostly have one sign, which does not make them dependent.
            deviates[own] = signed - signed.sum() / max(len(signed), 1)
        return deviates

    def multiples(self, level: float) -> np.ndarray:
        """For each variable, how many times its size an error stays below with this probability."""
        return np.array([np.interp(ndtri((1 + level) / 2), DEVIATES, row) for row in self.quantiles])

    def half_widths(self, level: float, given: Given, cells: np.ndarray, fills: np.ndarray) -> np.ndarray:
        """For standard `fills` at `cells`."""
        known, positions, scale = given.sample.known(), given.positions, given.scale
        deviate, covariates = (
            float(ndtri((1 + level) / 2)),
            features(known, positions, cells, heights(scale, cells, fills)),
        )
        widths = self.multiples(level)[scale.variable(cells)] * self.sizes(cells, covariates)
        # Powers do not hold for ever: no gap is less certain than the whole range of the data.
        widths = np.minimum(widths, max(deviate, 1) * max(np.ptp(known.values), 1))
        blind = deviate * np.hypot(1, fills)
        return np.where(undetermined(known, positions, cells), np.maximum(widths, blind), widths)

    def extended(
        self, given: Given, mode: int, cells: np.ndarray, fills: np.ndarray, values: np.ndarray
    ) -> "Calibration":
        """New slices along `mode` get the mean slice's bars, widened until they cover `values` at `cells`."""
        effects, count = list(self.effects.modes), len(self.effects.modes[mode])
        effects[mode] = np.pad(effects[mode], (0, given.sample.shape[mode] - count), "mean")
        quantiles = np.pad(
            self.quantiles, [(0, len(given.scale.spread) - len(self.quantiles)), (0, 0)], "mean"
        )
        new = Calibration(Offsets(effects), self.slopes, quantiles, self.least)
        if len(cells):
            needed = np.quantile(np.abs(fills - values) / new.half_widths(0.9, given, cells, fills), 0.9)
            effects[mode][count:] += np.log(max(needed, 1))
        return new


def heights(scale: Scale, cells: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """How far standard fills are from their lower bound, or else from the mean."""
    low = scale.limits()[0][scale.variable(cells)]
    return np.where(np.isfinite(low), (fills - low) / (1 + np.abs(np.nan_to_num(low))), np.abs(fills))


def features(known: Sample, positions: Positions, cells: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each cell, the logarithms of factors that can make its error larger, by a power from 0 to 1.

    Counts are relative to their mean, which is lower for the training entries than for all.
    """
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


def calibrate(held: Held, errors: np.ndarray, covariates: np.ndarray, shape: Shape) -> Calibration:
    """From the held-out entries' errors and their `features`."""
    rows, variables = slice(None, None, 1 + len(errors) // _PLENTY), len(held.scale.spread)
    # The kinds that have no say in choices still set their own widths, but not the quantiles.
    weights = (held.importance / held.weights + 1e-6 / len(errors))[rows]
    cells, covariates, which = held.indices[rows], covariates[rows], held.variables[rows]
    errors, pieces = np.abs(errors[rows]) + 1e-15, np.unique(held.pieces[rows], return_inverse=True)[1]
    part = pieces % _PARTS
    effects, slopes = _regress(cells, covariates, errors, shape)
    scores = errors / np.exp(effects.at(cells) + covariates @ slopes)
    # Sizes that were fitted to an error would flatter it.
    for own in (part == k for k in range(_PARTS) if part.max() >= _PARTS - 1):
        their_effects, their_slopes = _regress(cells[~own], covariates[~own], errors[~own], shape)
        scores[own] = errors[own] / np.exp(their_effects.at(cells[own]) + covariates[own] @ their_slopes)
    quantiles = np.tile(_quantiles(scores, weights, pieces), (variables, 1))
    for variable in np.flatnonzero(np.bincount(which) >= _ENOUGH):
        quantiles[variable] = _quantiles(*(a[which == variable] for a in (scores, weights, pieces)))
    return Calibration(effects, slopes, quantiles, covariates.min(axis=0))


def _quantiles(scores: np.ndarray, weights: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """At the levels of `DEVIATES`. Past the last score they grow as normal ones would."""
    order, sizes = np.argsort(scores), np.bincount(pieces, weights)
    # The conformal n + 1 counts independent draws, and the entries of a run or a fibre are only one.
    ranks = np.cumsum(weights[order]) / (sizes.sum() + sizes[sizes > 0].mean())
    deviates = ndtri((1 + ranks) / 2)
    inside = np.interp(DEVIATES, np.r_[0, deviates], np.r_[0, scores[order]])
    return inside * np.maximum(DEVIATES / deviates[-1], 1)


def _regress(
    cells: np.ndarray, covariates: np.ndarray, errors: np.ndarray, shape: Shape
) -> tuple[Offsets, np.ndarray]:
    """Backfitting for the logarithm of the errors' size, with slopes from 0 to 1."""
    centre, count = covariates.mean(axis=0), covariates.shape[1]
    centred = covariates - centre
    root = np.linalg.cholesky(centred.T @ centred + _RIDGE * np.eye(count))
    modes, slopes, level = [np.zeros(n) for n in shape], np.zeros(count), float(np.log(errors).mean())
    fitted = np.full(len(errors), level)
    for _ in range(_ROUNDS):
        # The logarithm of an error near 0 says little, so half of the size so far is added to the error.
        # With the 1.5s, the residual is still 0 and has slope 1 where the error equals that size.
        residual = np.log((errors * np.exp(-fitted) + 0.5) / 1.5) * 1.5
        target = fitted + residual
        level += residual.mean()
        residual -= residual.mean()
        for k in np.argsort(shape):
            column = cells[:, k]
            sizes = np.bincount(column, minlength=shape[k])
            sums = np.bincount(column, residual, shape[k]) + sizes * modes[k]
            # Empirical Bayes: the effects' variance is what the slices' means have beyond their noise.
            noise = residual.var() + 1e-12
            spread = max(
                np.sum(sums**2 / np.maximum(sizes, 1) - 2 * noise * (sizes > 0)) / len(errors), 1e-12
            )
            new = sums / (sizes + noise / spread)
            residual -= (new - modes[k])[column]
            modes[k] = new
        new = lsq_linear(
            root.T, np.linalg.solve(root, centred.T @ (residual + centred @ slopes)), (0, 1), "bvls"
        ).x
        residual -= centred @ (new - slopes)
        slopes, fitted = new, target - residual
    return Offsets([modes[0] + level - centre @ slopes, *modes[1:]]), slopes
