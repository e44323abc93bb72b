"""Stochastic EM for the `Covariance` of an array with gaps, and the gaps' mean under it.

Each round draws the gaps at random under the last estimate, and estimates it again from the whole array.
Filling in the means instead would make it ever smoother.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.candidates.kriging.covariance import Covariance, estimate, first_guess, power_law

# Conjugate gradients end after this many steps, or once a step gains less than this variance for each gap.
_DRAW, _MEAN, _NEXT_MEAN = (10, 1e-3), (150, 1e-6), (20, 1e-5)
# A run of EM has `_ROUNDS` rounds, and keeps the covariances of the last `_KEPT`.
_ROUNDS, _KEPT = 14, 4
# The middle of a long gap, which converges last, is pinned down by about this share of the usual precision.
_PINNED = 0.1


class Chain(NamedTuple):
    """The state of stochastic EM: the last covariances, and an array whose gaps are drawn under the last."""

    covariances: tuple[Covariance, ...]
    drawn: np.ndarray


def first_chain(
    start: np.ndarray, gaps: np.ndarray, ordered: tuple[int, ...], rng: np.random.Generator
) -> Chain:
    """Begin a chain at `start`, which has straight lines in its gaps. EM is slow to forget its start."""
    covariance = first_guess(start, ordered)
    if len(ordered) < 2 or np.mean(~gaps) > 1 / 7:
        return Chain((covariance,), start)
    # On a sparse map the lines are long streaks, so it begins with a draw that prefers no direction.
    covariance = power_law(covariance)
    noise = covariance.draw(rng)
    mean = most_likely(covariance, start, gaps, noise, *_MEAN)
    size = np.sqrt(np.vdot(mean, covariance.precision(mean)) / np.count_nonzero(~gaps))
    drawn = mean + np.float32(size) * (noise - most_likely(covariance, noise * ~gaps, gaps, noise, *_MEAN))
    return Chain((first_guess(drawn, ordered),), drawn)


def learn(
    chain: Chain,
    array: np.ndarray,
    gaps: np.ndarray,
    levelling: float,
    rng: np.random.Generator,
    out_of_time: Callable[[], bool],
) -> Chain:
    """Return the chain after one more run on the entries of `array`."""
    covariances, drawn = chain.covariances, np.where(gaps, chain.drawn, array)
    for _ in range(_ROUNDS):
        covariances = (*covariances, estimate(drawn, covariances[-1], levelling))[-_KEPT:]
        noise = covariances[-1].draw(rng)
        drawn = noise + most_likely(covariances[-1], drawn - noise, gaps, noise, *_DRAW)
        if out_of_time():
            return Chain(covariances[-1:], drawn)
    return Chain(covariances, drawn)


def means(covariances: Sequence[Covariance], array: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return `array` with its gaps at their conditional means, averaged over the covariances."""
    total, typical = np.zeros_like(array), covariances[0].draw(np.random.default_rng(0))
    for number, covariance in enumerate(covariances):
        array = most_likely(covariance, array, gaps, typical, *(_NEXT_MEAN if number else _MEAN))
        total += array
    return total / len(covariances)


def most_likely(
    covariance: Covariance, x: np.ndarray, gaps: np.ndarray, typical: np.ndarray, steps: int, tolerance: float
) -> np.ndarray:
    """Minimize xᵀK⁻¹x over the gaps, by conjugate gradients. `typical` is any draw from K."""
    free, enough = gaps.astype(x.dtype), tolerance * np.count_nonzero(gaps)
    if not enough:
        return x
    precondition = _preconditioner(covariance, free * typical)
    x, direction, size = x.copy(), np.zeros_like(x), np.inf
    residual = -free * covariance.precision(x)
    for _ in range(steps):
        better = free * precondition(residual)
        size, last = float(np.vdot(residual, better)), size
        direction = better + size / last * direction
        image = free * covariance.precision(direction)
        if not (size > 0 and (curvature := float(np.vdot(direction, image))) > 0):
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        if size**2 / curvature < enough:
            break
    return x


def _preconditioner(covariance: Covariance, typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Approximate the gaps' covariance given the entries. `typical` is a draw that is 0 at the entries."""
    # K would be ideal if all were gaps. The entries around a gap pin down its large variances.
    squares, variances = covariance.analyse(typical, inverse=True) ** 2, covariance.variances
    damped = 1 / (1 / variances + _PINNED * np.sum(squares / variances) / np.sum(squares))
    # A series that nearly repeats another is pinned down far more than the rest, so each gets its own scale.
    scale = (covariance.diagonal(damped) * covariance.diagonal(variances, inverse=True)) ** -0.5
    return lambda x: scale * covariance.compose(damped * covariance.analyse(scale * x))
