"""The exact projection onto the tangent cone of matrices (section 2.1)."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, svds

from jaxtucker.geometry.maps import Ambient, as_operand, partials_of
from jaxtucker.geometry.point import Point, as_point, check_bound, leading, with_spare
from jaxtucker.geometry.projection import outside, project
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import RankLike
from jaxtucker.tensor.decompositions import svd
from jaxtucker.tensor.hosvd import truncate
from jaxtucker.tensor.tucker import TuckerTensor


def project_cone_matrix(x: TuckerTensor, a: Ambient, max_rank: RankLike) -> TangentVector:
    """The metric projection onto the tangent cone at a matrix: P_T(A) + P_≤(r − rank)(P_U^⊥ A P_V^⊥).

    The arguments are those of `project_cone`. `Observations` stay sparse, and are decomposed on the
    host, outside `jit`.
    """
    bound = check_bound(x, max_rank)
    if x.ndim != 2:
        raise ValueError(
            f"only matrices have an exact projection; for order {x.ndim} use project_cone with sweeps"
        )
    point, operand = as_point(x, bound), as_operand(x, a)
    if isinstance(operand, Observations):
        normal = _sparse_normal_part(point, operand)
    else:
        normal = operand if isinstance(operand, TuckerTensor) else _factored(operand)
        sides = zip(point.tensor.factors, leading(bound, point.rank), normal.factors, strict=True)
        normal = TuckerTensor(normal.core, [outside(*side) for side in sides])
    best = truncate(normal, bound).factors
    point = with_spare(point, [jnp.roll(u, point.rank[0], axis=1).astype(x.dtype) for u in best])
    return project(point, partials_of(operand, point.tensor), point.bound)


def _factored(matrix: jax.Array) -> TuckerTensor:
    left, values, right = svd(matrix)
    return TuckerTensor(jnp.diag(values), [left, right.T])


def _sparse_normal_part(point: Point, obs: Observations) -> TuckerTensor:
    """The leading part of P_U^⊥ A P_V^⊥."""
    rank, count = int(point.rank[0]), point.tensor.rank[0]
    u, v = (np.asarray(s, float)[:, :rank] for s in point.tensor.factors)
    values = np.asarray(obs.values if obs.weights is None else obs.weights * obs.values, float)
    a = scipy.sparse.csr_array((values, tuple(np.asarray(obs.indices).T)), shape=obs.shape)
    av = a @ v
    # P_U^⊥ A P_V^⊥ = A − left rightᵀ
    left, right = np.hstack([u, av - u @ (u.T @ av)]), np.hstack([a.T @ u, v])
    if count >= min(obs.shape) - 1:
        return _factored(jnp.asarray(a.toarray() - left @ right.T))
    normal = aslinearoperator(a) - aslinearoperator(left) @ aslinearoperator(right.T)
    start = np.random.default_rng(0).standard_normal(obs.shape[1])
    if not np.any(normal @ start):
        return 0 * point.tensor
    left, values, right = svds(normal, count, random_state=0)
    return TuckerTensor(np.diag(values), [left, right.T])
