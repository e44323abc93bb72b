"""Stacking: the mean of the candidates, with the weights that do best on the held-out entries.

Gaps are divided into ever smaller groups. Each has its own weights, as far as its entries can tell.
"""

import numpy as np
from scipy.optimize import nnls

from jaxtucker.completion.held import Held, huber_weights

# A group's errors are pooled with those of the group above it, which count as `_PRIOR` more pieces.
_PRIOR = 30
# Shrink fitted weights towards the default: a gain of `_HALF_TRUST` standard errors keeps half of the change.
_HALF_TRUST = 3.0
_TINY = 1e-12


def blend(
    held: Held, predictions: np.ndarray, groups: np.ndarray, counts: tuple[int, ...], default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares, as from `stack`, and their held-out predictions. `default` marks the usual candidates."""

    def fitted(rows: np.ndarray) -> np.ndarray:
        part, own = held.take(rows), groups[:, rows]
        shares = stack(part, predictions[rows], own, counts)
        # On real series the plain mean of the krigings is hard to beat, and fitted shares often lose.
        return (
            tempered(shares, default / default.sum(), part, predictions[rows], own)
            if default.any()
            else shares
        )

    shares = fitted(np.arange(len(predictions)))
    blended = (predictions * shares[*groups]).sum(axis=1)
    # Shares that were fitted to few errors would flatter them, so those are cross-validated.
    for part in (held.pieces % 3 == k for k in range(3) if 2 <= held.pieces.max() < _PRIOR):
        blended[part] = (predictions * fitted(~part)[*groups]).sum(axis=1)[part]
    return shares, blended


def stack(held: Held, predictions: np.ndarray, groups: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """Shares of shape (*counts, candidates), for `predictions` of shape (entries, candidates).

    Row k of `groups` divides the entries into `counts[k]` groups, within those of the rows before it.
    The prior at the top comes from the first group of row 0 alone, which is the gaps inside a series.
    """
    errors = predictions - held.values[:, None]
    misses = np.abs(errors @ best_mean(errors.T * held.weights @ errors))
    rows = errors * np.sqrt(huber_weights(misses) * held.weights)[:, None]

    def pooled(chosen: np.ndarray, above: np.ndarray | float) -> np.ndarray:
        # If a few pieces have most of the loss, as storms do, then there are only those few to go by.
        losses = np.bincount(held.pieces[chosen], np.sum(rows[chosen] ** 2, axis=1), 1)
        count = losses.sum() ** 2 / (losses @ losses or 1)
        return _relative(count * _relative(rows[chosen].T @ rows[chosen]) + _PRIOR * above)

    def shares(chosen: np.ndarray, gram: np.ndarray, depth: int) -> np.ndarray:
        if depth == len(counts):
            return best_mean(gram)
        parts = (chosen[groups[depth, chosen] == k] for k in range(counts[depth]))
        return np.stack([shares(part, pooled(part, gram), depth + 1) for part in parts])

    return shares(np.arange(len(rows)), pooled(np.flatnonzero(groups[0] == groups[0].min()), 0.0), 0)


def tempered(
    shares: np.ndarray, usual: np.ndarray, held: Held, predictions: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The `shares` from `stack`, moved toward the `usual` ones as far as their lead on those is in doubt.

    A group's lead is as sure as its own entries show, or those of any group above it.
    """
    blend = (predictions * shares[*groups]).sum(axis=1)
    move, misses = blend - predictions @ usual, held.values - blend

    def trust(chosen: np.ndarray, above: float, depth: int) -> np.ndarray:
        # The jackknife's variance of the best length of the move, which leaves out one piece at a time.
        sizes, slopes = (np.bincount(held.pieces[chosen], move[chosen] * x[chosen]) for x in (move, misses))
        total = sizes.sum()
        variance = min(above, np.sum((slopes / (total - sizes + _TINY * total)) ** 2)) if total else above
        if depth == len(groups):
            return np.array([1 / (1 + _HALF_TRUST**2 * variance)])
        parts = (chosen[groups[depth, chosen] == k] for k in range(shares.shape[depth]))
        return np.stack([trust(part, variance, depth + 1) for part in parts])

    return usual + trust(np.arange(len(move)), np.inf, 0) * (shares - usual)


def _relative(gram: np.ndarray) -> np.ndarray:
    """In units of the best candidate's loss. A loss of 0 counts as a tiny share of the others."""
    return gram / (max(np.diag(gram).min(), _TINY * np.trace(gram)) or 1)


def best_mean(gram: np.ndarray) -> np.ndarray:
    """The shares w ≥ 0 with sum 1 that minimize wᵀ gram w."""
    values, vectors = np.linalg.eigh(_relative(gram))
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    # Any weight on the sum gives a multiple of the same shares. Before SciPy 1.15, `nnls` could cycle here.
    shares = nnls(np.vstack([root, np.ones(len(gram))]), np.r_[np.zeros(len(gram)), 1])[0]
    return shares / shares.sum()
