"""Complete a tensor from entries of which some are grossly wrong, with a Huber loss."""

import jax
import numpy as np
import optax

import jaxtucker as jt


def huber(x: jt.TuckerTensor, obs: jt.Observations, threshold: float) -> jax.Array:
    """Quadratic in residuals up to `threshold`, and linear beyond."""
    return obs.total(optax.huber_loss(obs.entries(x), obs.values, delta=threshold))


def run(n: int = 30, rank: int = 3, observed: float = 0.3, outliers: float = 0.05) -> dict:
    """The errors against the truth, whose entries have size 1. The outliers have size 10."""
    rng, shape = np.random.default_rng(0), (n, n, n)
    truth = jt.random_tucker(jax.random.key(0), shape, rank)
    truth *= n**1.5 / truth.norm()
    data = truth.to_dense() + 10 * rng.standard_normal(shape) * (rng.random(shape) < outliers)
    obs = jt.Observations.from_dense(data, rng.random(shape) < observed)

    def error(x: jt.TuckerTensor) -> float:
        return float((x - truth).norm() / truth.norm())

    # Clipping keeps the outliers out of the start. The threshold is in `args`, so all solves share
    # one compiled program, and one above every residual is least squares.
    x = jt.spectral_start(obs.with_values(np.clip(obs.values, -2, 2)), rank)
    least_squares = jt.minimize(huber, x, jt.RCG(), args=(obs, 1e6)).tensor
    for threshold in (1.0, 0.1, 0.01, 0.001):
        x = jt.minimize(huber, x, jt.RCG(), args=(obs, threshold)).tensor
    return {"least_squares_error": error(least_squares), "huber_error": error(x)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
