"""The test problems that the experiments share."""

import math
from typing import NamedTuple

import jax
import numpy as np

import jaxtucker as jt


class Problem(NamedTuple):
    """Entries to fit, and others to test on."""

    train: jt.Observations
    test: jt.Observations


def sample_indices(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> np.ndarray:
    """`count` distinct positions, uniform and in random order."""
    return np.stack(np.unravel_index(rng.choice(math.prod(shape), count, replace=False), shape), axis=1)


def synthetic(
    shape: tuple[int, ...] = (400, 400, 400),
    rank: int | tuple[int, ...] = 6,
    rate: float = 0.01,
    *,
    seed: int = 0,
    noise: float = 0.0,
    scale: float = 1.0,
) -> Problem:
    """Section 7.2: a random low-rank tensor, and two disjoint samples of it. The test entries are clean."""
    rng = np.random.default_rng(seed)
    truth = scale * jt.random_tucker(jax.random.key(rng.integers(2**31)), shape, rank)
    count = round(rate * math.prod(shape))
    train, test = np.split(sample_indices(rng, shape, min(2 * count, math.prod(shape))), [count])
    values = np.array(truth.entries(train))
    values += noise * np.sqrt(np.mean(values**2)) * rng.standard_normal(count)
    return Problem(
        jt.Observations.from_coo(train, values, shape),
        jt.Observations.from_coo(test, truth.entries(test), shape),
    )


def conditioned(
    shape: tuple[int, ...], rank: int, rate: float, condition: float, *, seed: int = 0
) -> Problem:
    """`rate` entries for each free parameter, and at least `rank` in each slice.

    Condition 1 stands for a Gaussian core. Any other core is diagonal, and falls by that factor.
    """
    rng, order = np.random.default_rng(seed), len(shape)
    factors = [np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in shape]
    core = rng.standard_normal((rank,) * order)
    if condition != 1:
        core = np.zeros_like(core)
        np.fill_diagonal(core, np.geomspace(1, 1 / condition, rank))
    count = int(rate * (core.size + rank * (sum(shape) - order * rank)))
    while True:
        parts = np.split(sample_indices(rng, shape, count + 3000), [count])
        if all(np.bincount(parts[0][:, k], minlength=n).min() >= rank for k, n in enumerate(shape)):
            truth = jt.TuckerTensor(core, factors)
            return Problem(*(jt.Observations.from_coo(part, truth.entries(part), shape) for part in parts))


def indian_pines() -> np.ndarray:
    """The 145×145×200 AVIRIS cube that TensorLy ships.

    Baumgardner, Biehl and Landgrebe, doi:10.4231/R7RX991C, CC BY 3.0.
    """
    from tensorly.datasets import load_indian_pines

    return np.asarray(load_indian_pines().tensor, float)


def training_mask(data: np.ndarray, keep: float, *, whole_fibres: bool = False, seed: int = 0) -> np.ndarray:
    """Which known entries to fit: each with probability `keep`, or each fibre along the last mode."""
    shape = (*data.shape[:-1], 1) if whole_fibres else data.shape
    return (np.random.default_rng(seed).random(shape) < keep) & ~np.isnan(data)


def split(data: np.ndarray, mask: np.ndarray) -> Problem:
    """Fit the entries in `mask`, and test on all other known ones."""
    return Problem(jt.Observations.from_dense(data, mask), jt.Observations.from_dense(data, ~mask))
