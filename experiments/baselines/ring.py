"""Tensor rings: X(i₁, …, i_d) = trace(C₁[:, i₁] ⋯ C_d[:, i_d]). A train is a ring whose first rank is 1."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtucker as jt
from jaxtucker.tensor.modes import mode_product, unfold
from jaxtucker.tensor.subspaces import leading_vectors

Cores = list[jax.Array]


def as_tucker(cores: Cores) -> jt.TuckerTensor:
    """The same tensor. Its factors are the unfolded cores, and its core is a ring of unit matrices."""
    units = [np.eye(a * b).reshape(a * b, a, b) for a, _, b in (core.shape for core in cores)]
    product = units[0]
    for unit in units[1:]:
        product = np.einsum("...ab,ibc->...iac", product, unit)
    core = np.trace(product, axis1=-2, axis2=-1).astype(cores[0].dtype)
    return jt.TuckerTensor(core, [unfold(c, 1) for c in cores])


def ring_svd(x: jt.TuckerTensor, ranks: tuple[int, ...]) -> Cores:
    """TR-SVD, which is TT-SVD if `ranks[0]` is 1. The factors are orthonormal, so it works on the core."""
    if len(ranks) != x.ndim or ranks[0] * ranks[1] > x.rank[0]:
        raise ValueError(f"a start of Tucker rank {x.rank} does not fit the ring ranks {ranks}")
    u = leading_vectors(unfold(x.core, 0), ranks[0] * ranks[1])
    cores = [u.reshape(-1, *ranks[:2]).swapaxes(0, 1)]
    rest = jnp.moveaxis((u.T @ unfold(x.core, 0)).reshape(*ranks[:2], -1), 0, -1)
    for k in range(1, x.ndim - 1):
        matrix = rest.reshape(ranks[k] * x.rank[k], -1)
        u = leading_vectors(matrix, ranks[k + 1])
        cores.append(u.reshape(ranks[k], -1, ranks[k + 1]))
        rest = u.T @ matrix
    cores.append(rest.reshape(ranks[-1], -1, ranks[0]))
    return [mode_product(core, factor, 1) for core, factor in zip(cores, x.factors, strict=True)]
