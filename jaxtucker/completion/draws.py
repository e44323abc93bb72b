"""Joint draws of the gaps, by a Gaussian copula.

Each gap's error has the distribution that its error bars state. How errors go together is learned from the
held-out ones, as a sum of random effects: each is shared by all cells of a block, such as a slice, a fibre,
or some steps of one series.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from jaxtucker.completion.calibration import DEVIATES
from jaxtucker.completion.neighbours import Positions
from jaxtucker.sampling.entries import group_rows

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
        cls, cells: np.ndarray, deviates: np.ndarray, weights: np.ndarray, positions: Positions
    ) -> "Dependence":
        """The least-squares fit to the products of all pairs of `deviates`, which are standard normal.

        A pair counts by the product of its `weights`, as its errors do in a sum.
        """
        terms = weights * deviates
        single, *sides = _block_shapes(cells.shape[1], positions)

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


def _block_shapes(order: int, positions: Positions) -> list[tuple[float, ...]]:
    """A single cell first; then blocks that extend along one or two modes, and whole slices."""
    lengths = [[*(s for s in _SIDES if s < len(positions.get(k, ()))), np.inf] for k in range(order)]
    shapes = [(1.0,) * order]
    for modes in (*itertools.combinations(range(order), 1), *itertools.combinations(range(order), 2)):
        shapes += itertools.product(*(lengths[k] if k in modes else [1.0] for k in range(order)))
    shapes += [tuple(1.0 if k == kept else np.inf for k in range(order)) for kept in range(order)]
    return [shape for shape in dict.fromkeys(shapes) if min(shape) < np.inf]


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
class Margins:
    """The distribution of the reading at each of some cells.

    Attributes:
        means: The fills.
        sizes: What the error's `quantiles` are multiplied by.
        which: The cell's variable.
        quantiles: As in `Calibration`.
        low, high: For each variable, its bounds.
        known: The readings, which show what values a variable takes.
        variables: The variable of each of those.
    """

    means: np.ndarray
    sizes: np.ndarray
    which: np.ndarray
    quantiles: np.ndarray
    low: np.ndarray
    high: np.ndarray
    known: np.ndarray
    variables: np.ndarray

    def readings(self, deviates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Those for standard normal `deviates`. Over many draws their mean is the fill."""
        low, high = self.low[self.which], self.high[self.which]
        values = (self._centres + self._errors(deviates)).clip(low, high)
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

        The step is 0 unless most readings are at that bound, as for rain.
        """
        count, heights = len(self.low), self.known - self.low[self.variables]
        step = np.full(count, np.inf)
        np.minimum.at(step, self.variables[heights > 0], heights[heights > 0])
        mostly = np.bincount(self.variables, np.where(heights > 0, -1, 1), count) > 0
        whole = np.bincount(self.variables, self.known % 1 != 0, count) == 0
        whole &= np.bincount(self.variables, minlength=count) > 0
        return whole, np.where(mostly & np.isfinite(step), step, 0)

    def _errors(self, deviates: np.ndarray) -> np.ndarray:
        place = np.interp(np.abs(deviates), DEVIATES, np.arange(len(DEVIATES)))
        below = np.minimum(place.astype(int), len(DEVIATES) - 2)
        lower, upper = self.quantiles[self.which, below], self.quantiles[self.which, below + 1]
        return np.sign(deviates) * self.sizes * (lower + (place - below) * (upper - lower))

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        """What the errors are added to, so that the mean is the fill after clipping, as in a Tobit model.

        A fill close to its bound, as of rain, so gives draws that are mostly at the bound.
        """
        low, high, reach = (
            self.low[self.which],
            self.high[self.which],
            self.sizes * self.quantiles[self.which, -1],
        )
        centres, near = (
            self.means.copy(),
            np.flatnonzero(np.minimum(self.means - low, high - self.means) < reach),
        )
        nodes = np.hstack([-self.quantiles[:, :0:-_STRIDE], self.quantiles[:, ::_STRIDE]])
        density = np.exp(-(np.r_[DEVIATES[:0:-_STRIDE], DEVIATES[::_STRIDE]] ** 2) / 2)
        for rows in np.array_split(near, 1 + len(near) // 2**14):
            errors = self.sizes[rows, None] * nodes[self.which[rows]]
            for halving in range(1, _BISECTIONS):
                clipped = (centres[rows, None] + errors).clip(low[rows, None], high[rows, None])
                centres[rows] += (
                    np.sign(self.means[rows] - clipped @ density / density.sum()) * reach[rows] / 2**halving
                )
        return centres
