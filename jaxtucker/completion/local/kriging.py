"""Kriging: the mean of the gaps, given the entries, under a `Covariance` that is learned from them.

The covariance comes from stochastic EM. Each round draws the gaps at random under the last estimate,
and estimates it again from the whole array. Filling in the means instead would make it ever smoother.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.local.covariance import Covariance, estimate

# The most steps of conjugate gradients, and the gain for each gap, in variances, that ends them early.
_DRAW, _MEAN = (20, 1e-3), (150, 1e-5)


class Chain(NamedTuple):
    """The state of stochastic EM: the covariance, and an array whose gaps are drawn under it."""

    covariance: Covariance
    drawn: np.ndarray


def learn(
    chain: Chain,
    gaps: np.ndarray,
    levelling: float,
    rounds: int,
    rng: np.random.Generator,
    late: Callable[[], bool],
) -> Chain:
    """The chain after so many rounds, or fewer if it is `late`."""
    covariance, drawn = chain
    for _ in range(rounds):
        covariance = estimate(drawn, covariance, levelling)
        noise = covariance.draw(rng)
        drawn = noise + _most_likely(covariance, drawn - noise, gaps, noise, *_DRAW)
        if late():
            break
    return Chain(covariance, drawn)


def mean(chain: Chain, start: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`start` with its gaps at their means."""
    return _most_likely(chain.covariance, start, gaps, chain.covariance.draw(rng), *_MEAN)


def _most_likely(
    covariance: Covariance, x: np.ndarray, gaps: np.ndarray, typical: np.ndarray, steps: int, tolerance: float
) -> np.ndarray:
    """Minimize xᵀK⁻¹x over the gaps, by conjugate gradients. `typical` is any draw from K."""
    free, enough = gaps.astype(x.dtype), tolerance * np.count_nonzero(gaps)
    if not enough:
        return x
    # K would be the ideal preconditioner if all were gaps. The entries around a gap pin down its
    # large variances, which adds about this much precision to each.
    squares = covariance.analyse(free * typical, inverse=True) ** 2
    damped = 1 / (1 / covariance.variances + np.sum(squares / covariance.variances) / np.sum(squares))
    x, direction, size = x.copy(), np.zeros_like(x), np.inf
    residual = -free * covariance.precision(x)
    for _ in range(steps):
        better = free * covariance.compose(damped * covariance.analyse(residual))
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
