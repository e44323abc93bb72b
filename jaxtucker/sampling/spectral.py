"""A start for completion, from the leading eigenvectors of each unfolding's Gram matrix."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxtucker.programs.stage import stage
from jaxtucker.sampling.entries import group_rows
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sharding import to_host, with_own_mesh
from jaxtucker.tensor import checks
from jaxtucker.tensor.modes import divide, real_gradient, squares
from jaxtucker.tensor.tucker import TuckerTensor

_POWER_STEPS = 12
_OVERSAMPLING = 8


@with_own_mesh
def spectral_start(obs: Observations, rank: checks.RankLike) -> TuckerTensor:
    """An estimate of the HOSVD of the whole tensor, from the observed entries alone.

    Sampling at rate p inflates the diagonal of each Gram matrix by 1/p, which is undone here.
    Nothing dense is formed, and the result is deterministic. It runs on the host, outside `jit`.
    """
    rank = checks.check_rank(rank, obs.shape)
    indices, values = to_host(obs.indices), to_host(obs.values).astype(np.result_type(obs.dtype, float))
    if obs.weights is not None:
        weights = to_host(obs.weights)
        indices, values = indices[weights > 0], (values * weights)[weights > 0]
    values = values / (np.abs(values).max() or 1)
    factors = [
        leading_subspace(indices, values, obs.shape, k, r).astype(obs.dtype) for k, r in enumerate(rank)
    ]
    return _fit_core(obs, TuckerTensor(np.zeros(rank, obs.dtype), factors))


def leading_subspace(
    indices: np.ndarray, values: np.ndarray, shape: checks.Shape, mode: int, rank: int
) -> np.ndarray:
    """The leading eigenvectors of one unfolding's corrected Gram matrix."""
    n = shape[mode]
    first, fibre = group_rows(np.delete(indices, mode, axis=1), shape[:mode] + shape[mode + 1 :])
    unfolding = scipy.sparse.csr_array((values, (indices[:, mode], fibre)), shape=(n, len(first)))
    excess = (1 - len(values) / math.prod(shape)) * np.bincount(indices[:, mode], np.abs(values) ** 2, n)

    transposed = unfolding.T.conj()

    def gram(block: np.ndarray) -> np.ndarray:
        return unfolding @ (transposed @ block) - excess[:, None] * block

    # A fixed number of power steps cannot fail to converge, whatever the spectrum.
    basis = np.random.default_rng(mode).standard_normal((n, min(n, rank + _OVERSAMPLING)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(gram(basis))[0]
    return basis @ np.linalg.eigh(basis.conj().T @ gram(basis))[1][:, ::-1][:, :rank]


@stage
def _fit_core(obs: Observations, x: TuckerTensor) -> TuckerTensor:
    """The data in these bases, scaled to fit the observed entries best."""
    core = real_gradient(lambda y: obs.total((obs.entries(y).conj() * obs.values).real))(x).core
    x = x.replace(core=divide(core, jnp.abs(core).max()))
    fitted = obs.entries(x)
    return x * divide(obs.total(fitted.conj() * obs.values), obs.total(squares(fitted)))
