"""Whether the slices of a mode are in an order, as the steps of a series or the rows of an image are."""

import numpy as np
from scipy import fft

from jaxtucker.completion.basics.neighbours import fibre_keys
from jaxtucker.sampling.sample import Sample
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.tensor.checks import others

# Fewer slices cannot show an order, and fewer entries cannot show a slice's spread.
FEWEST = 6
# Neighbours are alike if they differ by less than this share of what shuffled slices do, and by this many
# standard deviations of that. The test takes this many shuffles, of about this many entries.
_ALIKE, _SIGMAS, _SHUFFLES, _MOST_ENTRIES = 0.89, 3, 20, 20_000


def roughness(sequence: np.ndarray) -> float:
    """Return von Neumann's ratio. For n numbers in a random order it is 1, give or take 1/√n."""
    size = np.sum((sequence - sequence.mean()) ** 2)
    return float(np.sum(np.diff(sequence) ** 2) / 2 / size) if size > 1e-20 * np.sum(sequence**2) else 1.0


def _repeats(pattern: np.ndarray) -> bool:
    """Whether a pattern has an autocorrelation over a half, and beyond chance, at a lag of up to a third."""
    n, centred = len(pattern), np.where(pattern != 0, pattern - pattern.mean(), 0)
    products = fft.irfft(np.abs(fft.rfft(centred, 2 * n)) ** 2)
    varies = products[0] > 1e-20 * np.sum(pattern**2)
    return bool(varies and products[1 : n // 3].max(initial=0) > max(0.5, 6 / n**0.5) * products[0])


def looks_ordered(
    standard: Sample, mode: int, places: np.ndarray, residuals: np.ndarray | None = None
) -> bool:
    """Whether the main patterns along `mode` repeat, or neighbouring slices or entries are alike."""
    counts, order = standard.counts(mode), np.argsort(places)
    n = np.count_nonzero(counts)
    # A single series has nothing else to go by.
    if n < FEWEST or others(standard.shape, mode) == 1:
        return bool(n >= FEWEST)
    values = standard.values.clip(-3, 3)
    values = (values - np.average(values, weights=standard.weights)) * standard.weights
    values /= counts[standard.indices[:, mode]]
    means = np.bincount(standard.indices[:, mode], values, len(counts))
    patterns = np.column_stack([means, leading_subspace(standard.indices, values, standard.shape, mode, 3)])
    ratios = list(map(roughness, patterns[order[counts[order] > 0]].T))
    if any(map(_repeats, (patterns * (counts > 0)[:, None])[order].T)):
        return True
    if min(ratios) < 1 - np.clip(2.5 / n**0.5, 0.2, 0.8):
        return True
    views = () if residuals is None else (standard, standard.with_values(residuals))
    return any(neighbours_are_alike(view, mode, places) for view in views)


def neighbours_are_alike(known: Sample, mode: int, places: np.ndarray) -> bool:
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
