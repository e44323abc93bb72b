"""Stacking: the mean of the candidates, with the weights that do best on the held-out entries.

Gaps are divided into ever smaller groups. Each has its own weights, as far as its entries can tell.
"""

import numpy as np

from jaxtucker.completion.basics.shares import TINY, best_mean, relative
from jaxtucker.completion.holdout.scorer import Scorer, huber_weights

# A group's errors are pooled with those of the group above it, which count as `_PRIOR` more pieces.
_PRIOR = 30
# Fitted weights shrink towards the default. A gain of `_HALF_TRUST` standard errors keeps half of the change.
_HALF_TRUST = 3.0


def blend(
    scorer: Scorer, predictions: np.ndarray, groups: np.ndarray, counts: tuple[int, ...], default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares, and the blend's held-out predictions. It starts from the `default` candidates."""

    def fitted(rows: np.ndarray) -> np.ndarray:
        part, own = scorer.take(rows), groups[:, rows]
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
    for part in (scorer.pieces % 3 == k for k in range(3) if 2 <= scorer.pieces.max() < _PRIOR):
        blended[part] = (predictions * fitted(~part)[*groups]).sum(axis=1)[part]
    return shares, blended


def stack(scorer: Scorer, predictions: np.ndarray, groups: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """Return shares of shape (*counts, candidates), for `predictions` of shape (entries, candidates).

    Row k of `groups` divides the entries into `counts[k]` groups, within those of the rows before it.
    The prior at the top comes from the first group of row 0 alone, which is the gaps inside a series.
    """
    errors = predictions - scorer.values[:, None]
    misses = np.abs(errors @ best_mean(errors.T * scorer.weights @ errors))
    rows = errors * np.sqrt(huber_weights(misses) * scorer.weights)[:, None]

    def pooled(chosen: np.ndarray, above: np.ndarray | float) -> np.ndarray:
        # If a few pieces have most of the loss, as storms do, then there are only those few to go by.
        losses = np.bincount(scorer.pieces[chosen], np.sum(rows[chosen] ** 2, axis=1), 1)
        count = losses.sum() ** 2 / (losses @ losses or 1)
        return relative(count * relative(rows[chosen].T @ rows[chosen]) + _PRIOR * above)

    def shares(chosen: np.ndarray, gram: np.ndarray, depth: int) -> np.ndarray:
        if depth == len(counts):
            return best_mean(gram)
        parts = (chosen[groups[depth, chosen] == k] for k in range(counts[depth]))
        return np.stack([shares(part, pooled(part, gram), depth + 1) for part in parts])

    return shares(np.arange(len(rows)), pooled(np.flatnonzero(groups[0] == groups[0].min()), 0.0), 0)


def tempered(
    shares: np.ndarray, usual: np.ndarray, scorer: Scorer, predictions: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Move the `shares` towards the `usual` ones, unless the held-out errors clearly favour them.

    A group's lead is as sure as its own entries show, or those of any group above it. Where the usual
    shares are hardly better than the mean, they are no safe fallback, so the fitted ones stay.
    """
    blend = (predictions * shares[*groups]).sum(axis=1)
    move, misses = blend - predictions @ usual, scorer.values - blend
    is_hopeless = scorer.hopeless(predictions @ usual)[scorer.kinds]

    def trust(chosen: np.ndarray, above: float, depth: int) -> np.ndarray:
        # The jackknife's variance of the best length of the move, which leaves out one piece at a time.
        sizes, slopes = (np.bincount(scorer.pieces[chosen], move[chosen] * x[chosen]) for x in (move, misses))
        total = sizes.sum()
        variance = min(above, np.sum((slopes / (total - sizes + TINY * total)) ** 2)) if total else above
        variance = 0.0 if total and is_hopeless[chosen].all() else variance
        if depth == len(groups):
            return np.array([1 / (1 + _HALF_TRUST**2 * variance)])
        parts = (chosen[groups[depth, chosen] == k] for k in range(shares.shape[depth]))
        return np.stack([trust(part, variance, depth + 1) for part in parts])

    return usual + trust(np.arange(len(move)), np.inf, 0) * (shares - usual)
