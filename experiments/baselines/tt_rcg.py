"""TT-RCG: Steinlechner, "Riemannian optimization for high-dimensional tensor completion" (2016).

All cores of a point but the last are left-orthogonal. A tangent vector is Σₖ C₁ ⋯ δCₖ ⋯ C_d, with
δCₖ orthogonal to Cₖ for k < d. Vectors are carried by projection, and the retraction is TT rounding.
"""

import jax
import jax.numpy as jnp

import jaxtucker as jt
from experiments.baselines.descent import ConjugateGradients
from experiments.baselines.ring import Cores, as_tucker, ring_svd
from jaxtucker._pytree import static
from jaxtucker.tensor.subspaces import leading_vectors


class TTRCG(ConjugateGradients):
    """Conjugate gradients on the trains of fixed rank. `ranks` is (1, r₁, …, r_{d−1}, 1)."""

    ranks: tuple[int, ...] = static()

    def convert(self, x0: jt.TuckerTensor) -> Cores:
        return ring_svd(x0, self.ranks[:-1])

    def tensor(self, point: Cores) -> jt.TuckerTensor:
        return as_tucker(point)

    def gradient(self, point: Cores, partials: Cores) -> Cores:
        result, gram = [partials[-1]], jnp.ones((1, 1), point[0].dtype)
        for k in reversed(range(len(point) - 1)):
            gram = jnp.einsum("aib,bc,dic->ad", point[k + 1], gram, point[k + 1])
            u, p = _left(point[k]), _left(partials[k])
            result.insert(0, jnp.linalg.solve(gram, (p - u @ (u.T @ p)).T).T.reshape(point[k].shape))
        return result

    def transport(self, old: Cores, new: Cores, v: Cores) -> Cores:
        def inner_with_v(y: Cores) -> jax.Array:
            return jax.jvp(lambda z: jt.inner(as_tucker(y), as_tucker(z)), (old,), (v,))[1]

        return self.gradient(new, jax.grad(inner_with_v)(new))

    def retract(self, point: Cores, v: Cores, size: jax.Array) -> Cores:
        # X + sV is a train of twice the rank, with the cores [[C, 0], [s δC, C]].
        cores = [
            jnp.concatenate([jnp.dstack([c, jnp.zeros_like(c)]), jnp.dstack([size * d, c])])
            for c, d in zip(point, v, strict=True)
        ]
        cores[0], cores[-1] = cores[0][1:], cores[-1].sum(axis=2, keepdims=True)
        return _round(cores, self.ranks)


def _left(core: jax.Array) -> jax.Array:
    return core.reshape(-1, core.shape[-1])


def _round(cores: Cores, ranks: tuple[int, ...]) -> Cores:
    """Orthogonalize from the right, then truncate from the left."""
    for k in reversed(range(1, len(cores))):
        q, r = jnp.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k - 1], cores[k] = jnp.tensordot(cores[k - 1], r.T, 1), q.T.reshape(-1, *cores[k].shape[1:])
    for k in range(len(cores) - 1):
        u = leading_vectors(_left(cores[k]), ranks[k + 1])
        cores[k + 1] = jnp.tensordot(u.T @ _left(cores[k]), cores[k + 1], 1)
        cores[k] = u.reshape(*cores[k].shape[:2], -1)
    return cores
