"""Variances along an ordered mode: a smooth background, and the sharp peaks of seasons."""

import numpy as np

# Smoothing pools the frequencies within the share `_WIDTH`, and enough more to have `_COEFFICIENTS`.
_WIDTH, _COEFFICIENTS = 0.01, 60
# A high peak hides the lower ones in its window until it is taken out.
_PASSES = 3


def smoothed(squares: np.ndarray, weights: np.ndarray, counts: np.ndarray, series: int) -> np.ndarray:
    """Return `squares / weights` for each frequency, pooled with its neighbours unless it is a peak.

    A peak stands so far above its window that a variance of its own pays, by Schwarz's criterion.

    Args:
        squares: For each frequency, the weighted sum of its squared coefficients.
        weights: The sum of those weights.
        counts: How many coefficients the estimate is worth.
        series: How many coefficients each frequency has.
    """
    shape, place = squares.shape, np.arange(squares.size)
    squares, weights, counts = squares.ravel(), weights.ravel(), counts.ravel()
    half = np.minimum(place // 2, np.ceil(_WIDTH * place + _COEFFICIENTS / 2 / series)).astype(int)
    own, peaks = squares / weights, np.zeros(len(place), bool)
    for _ in range(_PASSES):
        # The weight of a peak is not quite 0, since a window may hold nothing but peaks.
        kept = np.where(peaks, 1e-9, 1)
        background = _window_sums(kept * squares, half) / _window_sums(kept * weights, half)
        ratio = np.maximum(own / background, 1)
        new = ~peaks & (counts * (ratio - 1 - np.log(ratio)) > np.log(len(place)))
        if not new.any():
            break
        peaks |= new
    return np.where(peaks, own, background).reshape(shape)


def _window_sums(values: np.ndarray, half: np.ndarray) -> np.ndarray:
    place = np.arange(len(values))
    # The sums start at the high frequencies, so that their small variances are not lost in rounding.
    tails = np.append(np.cumsum(values[::-1])[::-1], 0)
    return np.maximum(tails[place - half] - tails[np.minimum(place + half + 1, len(values))], values)
