"""Joint draws of the gaps, by a Gaussian copula.

Each gap's error has the distribution that its error bars state. How errors go together is learned from the
held-out ones, as a sum of random effects: each is shared by all cells of a block, such as a slice, a fibre,
or some steps of one series. A reading between two gaps parts their errors, so a block may also end where its run
of gaps does. For that, the number of a cell's run is treated as a last mode.
"""

import dataclasses
import functools
import itertools
from collections.abc import Container, Iterator

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from jaxtucker.completion import rough
from jaxtucker.completion.calibration import DEVIATES, Margins
from jaxtucker.completion.neighbours import Positions, time_mode
from jaxtucker.completion.scale import COMMON, Scale
from jaxtucker.sampling.entries import group_rows
from jaxtucker.sampling.sample import Sample

# The sides of a block along an ordered mode, besides one step and the whole mode. Each divides the next.
_SIDES = (4, 16, 64, 256)
# The draws take turns among this many placements of the blocks, so that no border is always there.
_PLACEMENTS = 8
# Means are taken over every fourth of `DEVIATES`, and matched by this many bisections.
_STRIDE, _BISECTIONS = 4, 20


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """The random effects. Their variances add up to 1.

    Attributes:
        sides: For each effect, its blocks' side in each mode, which is infinite for the whole mode.
    """

    sides: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        deviates: np.ndarray,
        weights: np.ndarray,
        positions: Positions,
        is_forecast: bool = False,
    ) -> "Dependence":
        """The least-squares fit to the products of all pairs of `deviates`, which are standard normal.

        A pair counts by the product of its `weights`, as its errors do in a sum. For forecasts, a run holds all
        series, and no block joins two runs.
        """
        terms = weights * deviates
        single, *sides = _block_shapes(cells.shape[1] - 1, positions, is_forecast)

        @functools.cache
        def pairs(side: tuple[float, ...]) -> tuple[float, float]:
            """The number of pairs that share a block, and the sum of their products."""
            blocks = _blocks(cells, side, positions, np.zeros(len(side)))
            sizes, sums = np.bincount(blocks, weights), np.bincount(blocks, terms)
            return max(sizes @ sizes - weights @ weights, 0), sums @ sums - terms @ terms

        # Blocks are nested, so two cells share two blocks if they share the intersection.
        gram = np.array([[pairs(tuple(np.minimum(a, b)))[0] for b in sides] for a in sides])
        root = np.linalg.cholesky(gram + np.diag(1 + 1e-9 * np.diag(gram)))
        variances = nnls(root.T, np.linalg.solve(root, [pairs(side)[1] for side in sides]))[0]
        variances /= max(variances.sum(), np.mean(deviates**2)) or 1
        variances = np.r_[max(1 - variances.sum(), 0), variances]
        return cls(np.array([single, *sides])[variances > 0], variances[variances > 0])

    def deviates(
        self, cells: np.ndarray, positions: Positions, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """`count` draws of standard normal errors at `cells`."""
        shifts = rng.integers(max(_SIDES), size=(_PLACEMENTS, cells.shape[1]))
        for shift, turn in zip(shifts, np.array_split(np.arange(count), _PLACEMENTS), strict=True):
            effects = [_blocks(cells, tuple(side), positions, shift) for side in self.sides if turn.size]
            for _ in turn:
                parts = [rng.standard_normal(blocks.max() + 1)[blocks] for blocks in effects]
                yield np.sqrt(self.variances) @ np.array(parts)


def _block_shapes(order: int, positions: Positions, is_forecast: bool) -> list[tuple[float, ...]]:
    """Return a single cell first; then blocks along one or two modes, groups of whole slices, and runs."""
    lengths = [[*(s for s in _SIDES if s < len(positions.get(k, ()))), np.inf] for k in range(order)]

    def extended(modes: Container[int | None], others: float) -> list[tuple[float, ...]]:
        return list(itertools.product(*(lengths[k] if k in modes else [others] for k in range(order))))

    shapes = extended((), 1.0)
    for modes in (*itertools.combinations(range(order), 1), *itertools.combinations(range(order), 2)):
        shapes += extended(modes, 1.0)
    shapes += [tuple(1.0 if k == kept else np.inf for k in range(order)) for kept in range(order)]
    time = [time_mode(positions)] if positions else []
    shapes = list(dict.fromkeys(shapes + extended(time, np.inf)))
    if is_forecast:
        return [(*shape, 1.0) for shape in shapes]
    within = [(*shape, 1.0) for others in (1.0, np.inf) for shape in extended(time, others) if time]
    return [(*shape, np.inf) for shape in shapes if min(shape) < np.inf] + within


def _blocks(
    cells: np.ndarray, side: tuple[float, ...], positions: Positions, shift: np.ndarray
) -> np.ndarray:
    """The number of each cell's block."""
    columns = cells.copy()
    for mode, length in enumerate(side):
        if length > 1:
            places = positions[mode] - positions[mode].min() + shift[mode] if length < np.inf else None
            numbers = None if places is None else np.unique(places // length, return_inverse=True)[1]
            columns[:, mode] = 0 if numbers is None else numbers[cells[:, mode]]
    return group_rows(columns, tuple((columns.max(axis=0) + 1).tolist()))[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Readings:
    """The distribution of the reading at each of some cells.

    Attributes:
        means: The fills.
        margins: The distribution of their errors.
        which: The variable of each cell.
        known: The readings, which show what values a variable takes.
    """

    means: np.ndarray
    margins: Margins
    which: np.ndarray
    scale: Scale
    known: Sample

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bars. One that ends within a step of the lower bound goes down to it, as the draws do."""
        low, high, half = (
            self.scale.low[self.which],
            self.scale.high[self.which],
            self.margins.half_widths(level),
        )
        reaches = self.means - half < low + self._resolution[1][self.which]
        return np.where(reaches, low, self.means - half), np.minimum(self.means + half, high)

    def drawn(self, deviates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the readings for standard normal `deviates`. Over many draws their mean is the fill."""
        low, high = self.scale.low[self.which], self.scale.high[self.which]
        values = (self._centres + self.margins.errors(deviates)).clip(low, high)
        whole, step = (a[self.which] for a in self._resolution)
        # Rounding at random keeps the mean.
        chance, base = rng.random(len(values)), np.where(step > 0, low, 0)
        rounded = np.floor(values + chance).clip(np.ceil(low), np.floor(high))
        values = np.where(
            (step > 0) & (values < base + step), base + step * (values - base > chance * step), values
        )
        yes = deviates > -ndtri(self.means.clip(0, 1))
        return np.where(whole, np.where((low == 0) & (high == 1), yes, rounded), values)

    @functools.cached_property
    def _resolution(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, whether it holds whole numbers, and its least step up from the lower bound.

        The step is the larger, the more readings are at that bound. So a faint fill of rain is mostly drawn as
        a dry day, and not as a little drizzle. For whole numbers it is a half, where they begin to round to 1.
        """
        groups, count = rough.groups_of(self.known, self.scale.mode)
        heights = self.known.values - self.scale.low[groups]
        at_bound = np.bincount(groups, heights <= 0, count) / (
            sizes := np.bincount(groups, minlength=count)
        ).clip(1)
        whole = (np.bincount(groups, self.known.values % 1 != 0, count) == 0) & (sizes > 0)
        step = rough.quantiles(heights[heights > 0], groups[heights > 0], count, at_bound / 3)
        return whole, np.where(at_bound > COMMON, np.where(whole, 0.5, step), 0)

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        """What the errors are added to, so that the mean is the fill after clipping, as in a Tobit model.

        A fill close to its bound, as of rain, so gives draws that are mostly at the bound.
        """
        low, high = self.scale.low[self.which], self.scale.high[self.which]
        centres, reach = self.means.copy(), self.margins.errors(DEVIATES[-1])
        near = np.flatnonzero(np.minimum(self.means - low, high - self.means) < reach)
        nodes = np.r_[-DEVIATES[:0:-_STRIDE], DEVIATES[::_STRIDE]]
        density = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        for rows in np.array_split(near, 1 + len(near) // 2**14):
            errors = self.margins.errors(nodes[:, None], rows)
            for halving in range(1, _BISECTIONS):
                mean = density @ (centres[rows] + errors).clip(low[rows], high[rows])
                centres[rows] += np.sign(self.means[rows] - mean) * reach[rows] / 2**halving
        return centres
