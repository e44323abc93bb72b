"""A Poisson likelihood for passenger counts of the Hangzhou metro, with TRAM choosing the rank.

The data are `datasets/Hangzhou-data-set/tensor.mat` of the GitHub repository xinychen/transdim (Xinyu Chen,
MIT).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.io import loadmat
from scipy.special import xlogy

import jaxtucker as jt
from experiments.problems import training_mask


def poisson_loss(x: jt.TuckerTensor, obs: jt.Observations) -> jax.Array:
    """The negative log-likelihood of counts whose means are exp(X)."""
    logs = obs.entries(x)
    return obs.total(jnp.exp(logs) - obs.values * logs)


def deviance(counts: np.ndarray, means: np.ndarray) -> float:
    return float(2 * np.mean(xlogy(counts, counts / means) - counts + means))


def product_of_margins(counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The baseline: the means of rank 1 that have the observed sum in every slice."""
    means = np.ones(counts.shape)
    for rest in [(1, 2), (0, 2), (0, 1)] * 20:
        means *= counts.sum(rest, where=seen, keepdims=True) / means.sum(rest, where=seen, keepdims=True)
    return means


def run(counts: np.ndarray, seed: int = 0) -> dict:
    """Fit 30% of the counts that are not NaN, and test on the others."""
    seen = training_mask(counts, 0.3)
    test, start = ~seen & ~np.isnan(counts), jt.random_tucker(jax.random.key(seed), counts.shape, 1)
    obs = jt.Observations.from_dense(counts, seen)
    solution = jt.minimize(poisson_loss, start, jt.TRAM(), max_rank=10, args=(obs,))
    return {
        "solution": solution,
        "deviance": deviance(counts[test], np.exp(solution.tensor.to_dense())[test]),
        "margins": deviance(counts[test], product_of_margins(counts, seen)[test]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the file tensor.mat")
    jax.config.update("jax_enable_x64", True)
    crop = loadmat(parser.parse_args().path)["tensor"][:30, :14, 20:80].astype(float)
    for key in range(3):
        print(run(np.where(crop > 0, crop, np.nan), key))
