"""Joint draws of the gaps, by a Gaussian copula.

Each gap's error has the distribution that its error bars state. How errors go together is learned from the
held-out ones, as a sum of random effects: each is shared by all cells of a block, such as a slice, a fibre,
or some steps of one series. A reading between two gaps parts their errors, so a block may also end where its
run of gaps does. For that, the number of a cell's run is treated as a last mode.
"""

import dataclasses
import functools
import itertools
from collections.abc import Container, Iterator

import numpy as np
from scipy.optimize import nnls

from jaxtucker.completion.basics.neighbours import Positions, time_mode
from jaxtucker.sampling.entries import group_rows

# Along an ordered mode, a block spans one step, all steps, or one of these lengths. Each divides the next.
_SIDES = (4, 16, 64, 256)
# The draws take turns among this many placements of the blocks, so that no border is always there.
_PLACEMENTS = 8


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
        """Fit the variances by least squares to the products of all pairs of standardized `deviates`.

        A pair counts by the product of its `weights`, as its errors do in a sum. For forecasts, a run holds
        all series, and no block joins two runs.
        """
        terms = weights * deviates
        single, *sides = _block_shapes(cells.shape[1] - 1, positions, is_forecast)

        @functools.cache
        def pairs(side: tuple[float, ...]) -> tuple[float, float]:
            """Return the number of pairs that share a block, and the sum of their products."""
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
        """Yield `count` draws of standard normal errors at `cells`."""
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
    """Return the number of each cell's block."""
    columns = cells.copy()
    for mode, length in enumerate(side):
        if length > 1:
            places = positions[mode] - positions[mode].min() + shift[mode] if length < np.inf else None
            numbers = None if places is None else np.unique(places // length, return_inverse=True)[1]
            columns[:, mode] = 0 if numbers is None else numbers[cells[:, mode]]
    return group_rows(columns, tuple((columns.max(axis=0) + 1).tolist()))[1]
