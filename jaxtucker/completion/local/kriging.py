"""Kriging: the mean of the gaps, given the entries, under a `Covariance` that is learned from them.

The covariance comes from stochastic EM. Each round draws the gaps at random under the last estimate,
and estimates it again from the whole array. Filling in the means instead would make it ever smoother.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.local.covariance import Covariance, estimate, first_guess, power_law

# The most steps of conjugate gradients, and the gain for each gap, in variances, that ends them early.
_DRAW, _MEAN, _NEXT_MEAN = (10, 1e-3), (150, 1e-6), (20, 1e-5)
# Each round's covariance is itself random, so the means under so many of the last ones are averaged.
_AVERAGED = 4
# The middle of a long gap, which converges last, is pinned down by about this share of the usual precision.
_PINNED = 0.1
# A map is sparse if less than this share of its cells is known.
_SPARSE = 1 / 7


class Chain(NamedTuple):
    """The state of stochastic EM: the covariance, and an array whose gaps are drawn under it."""

    covariance: Covariance
    drawn: np.ndarray


def first_chain(
    start: np.ndarray, gaps: np.ndarray, ordered: tuple[int, ...], rng: np.random.Generator
) -> Chain:
    """From `start`, which has straight lines in its gaps. EM is slow to forget where it began."""
    covariance = first_guess(start, ordered)
    if len(ordered) < 2 or np.mean(~gaps) > _SPARSE:
        return Chain(covariance, start)
    # On a sparse map the lines are long streaks, so it begins with a draw that prefers no direction.
    covariance = power_law(covariance)
    noise = covariance.draw(rng)
    mean = most_likely(covariance, start, gaps, noise, *_MEAN)
    size = np.sqrt(np.vdot(mean, covariance.precision(mean)) / np.count_nonzero(~gaps))
    drawn = mean + np.float32(size) * (noise - most_likely(covariance, noise * ~gaps, gaps, noise, *_MEAN))
    return Chain(first_guess(drawn, ordered), drawn)


def learn(
    chain: Chain,
    start: np.ndarray,
    gaps: np.ndarray,
    levelling: float,
    rounds: int,
    rng: np.random.Generator,
    late: Callable[[], bool],
) -> tuple[Chain, np.ndarray]:
    """The chain after so many rounds, or fewer if it is `late`, and `start` with its gaps at their means."""
    (covariance, drawn), total, count = chain, np.zeros_like(start), 0
    for left in reversed(range(rounds)):
        covariance = estimate(drawn, covariance, levelling)
        noise = covariance.draw(rng)
        drawn = noise + most_likely(covariance, drawn - noise, gaps, noise, *_DRAW)
        if (stop := late()) or left < _AVERAGED:
            start = most_likely(covariance, start, gaps, noise, *(_NEXT_MEAN if count else _MEAN))
            total, count = total + start, count + 1
        if stop:
            break
    return Chain(covariance, drawn), total / count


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
        pull = free * covariance.precision(direction)
        if not (size > 0 and (curvature := float(np.vdot(direction, pull))) > 0):
            break
        x += size / curvature * direction
        residual -= size / curvature * pull
        if size**2 / curvature < enough:
            break
    return x


def _preconditioner(covariance: Covariance, typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Roughly the covariance of the gaps, given the entries. `typical` is a draw that is 0 at the entries."""
    # K would be ideal if all were gaps. The entries around a gap pin down its large variances.
    squares, variances = covariance.analyse(typical, inverse=True) ** 2, covariance.variances
    damped = 1 / (1 / variances + _PINNED * np.sum(squares / variances) / np.sum(squares))
    # A series that nearly repeats another is pinned down far more than the rest, so each gets its own scale.
    scale = (covariance.diagonal(damped) * covariance.diagonal(variances, inverse=True)) ** -0.5
    return lambda x: scale * covariance.compose(damped * covariance.analyse(scale * x))
