"""The exact projection onto the tangent cone of matrices (section 2.1)."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, eigsh

from jaxtucker._pytree import is_concrete
from jaxtucker.geometry.maps import Ambient, as_operands
from jaxtucker.geometry.point import Point, as_point, check_bound, leading, with_spare
from jaxtucker.geometry.projection import outside, project_tensor
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import RankLike
from jaxtucker.tensor.modes import times
from jaxtucker.tensor.truncation import Source, truncate
from jaxtucker.tensor.tucker import TuckerTensor

# Observations of a matrix up to this size are formed, so that they can be traced.
_DENSE_SIZE = 2**20


def project_cone_matrix(x: TuckerTensor, a: Ambient, max_rank: RankLike) -> TangentVector:
    """The metric projection onto the tangent cone at a matrix: P_T(A) + P_≤(r − rank)(P_U^⊥ A P_V^⊥).

    The arguments are those of `project_cone`. `Observations` of a matrix with more than 2²⁰ elements
    stay sparse, and are decomposed on the host, outside `jit` and `grad`.
    """
    bound = check_bound(x, max_rank)
    if x.ndim != 2:
        raise ValueError(
            f"only matrices have an exact projection; for order {x.ndim} use project_cone with sweeps"
        )
    x, operand = as_operands(x, a)
    point = as_point(x, bound)
    if not isinstance(operand, Observations):
        return _project(point, operand, operand)
    values = operand.values if operand.weights is None else times(operand.values, operand.weights)
    if x.shape[0] * x.shape[1] <= _DENSE_SIZE or bound[0] >= min(x.shape) - 1:
        dense = jnp.zeros(x.shape, x.dtype).at[tuple(operand.indices.T)].add(values)
        return _project(point, dense, dense)
    if not is_concrete((point, values)):
        raise TypeError(
            "large Observations are decomposed on the host; under jit or grad use project_cone with sweeps"
        )
    matrix = scipy.sparse.csr_array((np.asarray(values), tuple(np.asarray(operand.indices).T)), shape=x.shape)
    return _project(point, operand, _leading_normal_part(point, matrix))


@jax.jit
def _project(point: Point, a: Source | Observations, source: Source) -> TangentVector:
    """Project `a` with the spare columns that the normal part of `source` gives."""
    x, rank = point.tensor, point.rank[0]
    (u, v), active = x.factors, leading(x.rank, point.rank)[0]
    if isinstance(source, TuckerTensor):
        normal: Source = TuckerTensor(
            source.core, list(map(outside, x.factors, [active] * 2, source.factors))
        )
    else:
        normal = outside(v, active, outside(u, active, source).T).T
    best = truncate(normal, x.rank, point.bound - rank).factors
    point = with_spare(point, [jnp.roll(w, rank, axis=1) for w in best])
    return project_tensor(point, a, point.bound)


def _leading_normal_part(point: Point, matrix: scipy.sparse.csr_array) -> TuckerTensor:
    """The leading singular triplets of P_U^⊥ A P_V^⊥."""
    x, rank = point.tensor, int(point.rank[0])
    u, v = (np.asarray(s, np.result_type(s.dtype, float))[:, :rank] for s in x.factors)
    a = matrix.astype(u.dtype) / (abs(matrix).max() or 1)
    av = a @ v.conj()
    # P_U^⊥ A P_V^⊥ = A − left right
    left, right = np.hstack([u, av - u @ (u.conj().T @ av)]), np.vstack([u.conj().T @ a, v.T])
    normal = aslinearoperator(a) - aslinearoperator(left) @ aslinearoperator(right)
    # The shift changes no eigenvector. Without it ARPACK breaks down where the normal part is 0.
    shift = aslinearoperator(np.finfo(float).eps * scipy.sparse.eye_array(x.shape[1]))
    start = np.random.default_rng(0).standard_normal(x.shape[1]).astype(u.dtype)
    basis = np.linalg.qr(eigsh(normal.H @ normal + shift, x.rank[0], v0=start)[1])[0]
    return TuckerTensor(np.eye(x.rank[0]), [normal @ basis, basis.conj()]).astype(x.dtype)
