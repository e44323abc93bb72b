"""Predict binary entries from a tensor of log-odds of low rank, with a logistic loss."""

import jax
import numpy as np
import optax

import jaxtucker as jt


def logistic(x: jt.TuckerTensor, obs: jt.Observations) -> jax.Array:
    """The negative log-likelihood of values 0 and 1, where `x` holds the log-odds."""
    return obs.total(optax.sigmoid_binary_cross_entropy(obs.entries(x), obs.values))


def run(n: int = 40, rank: int = 2, observed: float = 0.5) -> dict:
    """The error of the log-odds, and the accuracy on unseen entries beside that of the true log-odds."""
    rng, shape = np.random.default_rng(0), (n, n, n)
    truth = jt.random_tucker(jax.random.key(0), shape, rank)
    truth *= 2 * n**1.5 / truth.norm()
    labels = np.asarray(truth.to_dense()) + rng.logistic(size=shape) > 0
    seen = rng.random(shape) < observed
    obs = jt.Observations.from_dense(labels.astype(float), seen)

    start = jt.spectral_start(obs.with_values(2 * obs.values - 1), rank)
    x = jt.minimize(logistic, start, jt.RCG(), args=(obs,)).tensor

    def accuracy(odds: jt.TuckerTensor) -> float:
        return float(np.mean((np.asarray(odds.to_dense()) > 0) == labels, where=~seen))

    return {
        "error": float((x - truth).norm() / truth.norm()),
        "accuracy": accuracy(x),
        "best_accuracy": accuracy(truth),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
