"""Stacking: the mean of the candidates, with the weights that do best on the held-out entries.

Gaps are divided into ever smaller groups. Each has its own weights, as far as its entries can tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

# A group's errors are pooled with those of the group above it, as if these were so many more pieces.
_PRIOR = 30
_MINUTE = 1e-12
# A move away from the usual shares is halved if it is worth so many standard errors.
_HALVED = 3.0
# A mixture must gain so many standard errors and this share of the loss, or else the second share.
_SIGMAS, _WORTHWHILE, _PLAIN = 2.0, 0.02, 0.25


class Candidate(NamedTuple):
    """A way to fill the gaps, in standard units.

    Attributes:
        held: Its predictions for the held-out entries, made without them.
        refit: Gives the whole array, from all entries.
    """

    name: str
    held: np.ndarray
    refit: Callable[[], np.ndarray]


class Held(NamedTuple):
    """The held-out entries: where they are, their standard values, how much each counts, and their groups."""

    indices: np.ndarray
    values: np.ndarray
    importance: np.ndarray
    pieces: np.ndarray
    kinds: np.ndarray
    variables: np.ndarray

    def of_kind(self, kind: int, weights: np.ndarray) -> "Held":
        """The same entries, of which only one kind counts, with these weights."""
        return self._replace(importance=weights * (self.kinds == kind))

    def error(self, predictions: np.ndarray | float) -> float:
        """The mean squared error."""
        return float(np.average((predictions - self.values) ** 2, weights=self.importance))


def stack(
    held: Held, predictions: np.ndarray, weights: np.ndarray, groups: np.ndarray, counts: tuple[int, ...]
) -> np.ndarray:
    """Shares of shape (*counts, candidates), for `predictions` of shape (entries, candidates).

    Row k of `groups` divides the entries into `counts[k]` groups, within those of the rows before it.
    The first group of all stands above the others, and takes nothing from them.
    """
    errors = predictions - held.values[:, None]
    misses = np.abs(errors @ best_mean(_relative(errors.T * weights @ errors)))
    rows = errors * np.sqrt(_damping(misses) * weights)[:, None]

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
        sizes, pulls = (np.bincount(held.pieces[chosen], move[chosen] * x[chosen]) for x in (move, misses))
        total = sizes.sum()
        doubt = min(above, np.sum((pulls / (total - sizes + _MINUTE * total)) ** 2)) if total else above
        if depth == len(groups):
            return np.array([1 / (1 + _HALVED**2 * doubt)])
        parts = (chosen[groups[depth, chosen] == k] for k in range(shares.shape[depth]))
        return np.stack([trust(part, doubt, depth + 1) for part in parts])

    return usual + trust(np.arange(len(move)), np.inf, 0) * (shares - usual)


def gains(held: Held, new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the predictions `new` are better than `old` by enough to matter, and by more than chance."""
    errors = np.column_stack([old, new]) - held.values[:, None]
    losses = (held.importance * _damping(np.abs(errors).min(axis=1)))[:, None] * errors**2
    before, after = (np.bincount(held.pieces, column) for column in losses.T)
    doubt = _SIGMAS * np.std(before - after) * len(before) ** 0.5
    return bool((before - after).sum() > np.clip(doubt, _WORTHWHILE * before.sum(), _PLAIN * before.sum()))


def _damping(misses: np.ndarray) -> np.ndarray:
    """Weights as in Huber's loss, so that a few entries on which all candidates fail do not decide."""
    usual = misses.mean() or 1.0
    return usual / np.maximum(misses, usual)


def _relative(gram: np.ndarray) -> np.ndarray:
    """In units of the best candidate's loss. A loss of 0 counts as a minute share of the others."""
    return gram / (max(np.diag(gram).min(), _MINUTE * np.trace(gram)) or 1)


def best_mean(gram: np.ndarray) -> np.ndarray:
    """The shares w ≥ 0 with sum 1 that minimize wᵀ gram w."""
    values, vectors = np.linalg.eigh(gram)
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    # Any weight on the sum gives a multiple of the same shares.
    shares = nnls(np.vstack([root, np.ones(len(gram))]), np.r_[np.zeros(len(gram)), 1])[0]
    return shares / shares.sum()
