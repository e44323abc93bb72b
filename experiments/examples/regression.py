"""Fit yᵢ = ⟨X, Aᵢ⟩ + noise from fewer samples than X has entries, with TRAM choosing the rank."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtucker as jt


def squared_error(x: jt.TuckerTensor, covariates: jax.Array, responses: jax.Array) -> jax.Array:
    """Half the mean squared error. `covariates` has one dense tensor for each response."""
    predictions = jax.vmap(jt.inner, (None, 0))(x, covariates)
    return jnp.mean((predictions - responses) ** 2) / 2


def run(n: int = 10, samples: int = 500, noise: float = 0.01, max_rank: int = 4) -> dict:
    """The error of the coefficients, of rank (2, 3, 2), beside that of least squares on all n³."""
    rng, shape = np.random.default_rng(0), (n, n, n)
    truth = np.array(jt.random_tucker(jax.random.key(0), shape, (2, 3, 2)).to_dense())
    truth /= np.linalg.norm(truth)
    covariates = rng.standard_normal((samples, *shape))
    responses = np.tensordot(covariates, truth, 3) + noise * rng.standard_normal(samples)

    start = jt.random_tucker(jax.random.key(1), shape, 1)
    solution = jt.minimize(squared_error, start, jt.TRAM(), max_rank=max_rank, args=(covariates, responses))
    unstructured = np.linalg.lstsq(covariates.reshape(samples, -1), responses, rcond=None)[0]
    return {
        "rank": solution.rank.tolist(),
        "error": float(np.linalg.norm(solution.tensor.to_dense() - truth)),
        "unstructured_error": float(np.linalg.norm(unstructured - truth.ravel())),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
