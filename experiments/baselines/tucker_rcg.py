"""Tucker-RCG: Kasai and Mishra, "Low-rank tensor completion: a Riemannian manifold preconditioning
approach" (2016).

A point is [G, U₁, …, U_d] with orthonormal Uₖ, up to rotations. The metric is
⟨ξ_G, η_G⟩ + Σₖ ⟨ξₖ, ηₖ Mₖ⟩, with Mₖ = G₍ₖ₎ G₍ₖ₎ᵀ.
"""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

import jaxtucker as jt
from experiments.baselines.descent import ConjugateGradients, combine
from jaxtucker.tensor.modes import mode_product, unfold

Arrays = list[jax.Array]


class TuckerRCG(ConjugateGradients):
    """Conjugate gradients on the quotient manifold, at the rank of the start."""

    def convert(self, x0: jt.TuckerTensor) -> Arrays:
        return [x0.core, *x0.factors]

    def tensor(self, point: Arrays) -> jt.TuckerTensor:
        return jt.TuckerTensor(point[0], point[1:])

    def gradient(self, point: Arrays, partials: Arrays) -> Arrays:
        scaled = [jnp.linalg.solve(m, p.T).T for m, p in zip(_grams(point), partials[1:], strict=True)]
        return _tangent(point, [partials[0], *scaled])

    def retract(self, point: Arrays, v: Arrays, size: jax.Array) -> Arrays:
        core, *factors = combine(1, point, size, v)
        svds = [jnp.linalg.svd(u, full_matrices=False) for u in factors]
        return [core, *(left @ right for left, _, right in svds)]

    def transport(self, old: Arrays, new: Arrays, v: Arrays) -> Arrays:
        return _horizontal(new, _tangent(new, v))


def _grams(point: Arrays) -> Arrays:
    return [unfold(point[0], k) @ unfold(point[0], k).T for k in range(point[0].ndim)]


def _lyapunov(m: jax.Array, right: jax.Array) -> jax.Array:
    """The solution S of M S + S M = `right`."""
    values, q = jnp.linalg.eigh(m)
    return q @ (q.T @ right @ q / (values[:, None] + values[None, :])) @ q.T


def _tangent(point: Arrays, v: Arrays) -> Arrays:
    """Project onto the tangent space: take off the Uₖ B Mₖ⁻¹, B symmetric, that leaves Uₖᵀ ξₖ skew."""
    parts = zip(point[1:], v[1:], _grams(point), strict=True)
    return [v[0], *(y - u @ m @ _lyapunov(m, u.T @ y + y.T @ u) for u, y, m in parts)]


def _horizontal(point: Arrays, v: Arrays) -> Arrays:
    """Take off the part that only rotates the factors. Its skew Ωₖ solve coupled Lyapunov equations."""
    (core, *factors), grams = point, _grams(point)

    def turn_core(omegas: Arrays) -> jax.Array:
        return -jnp.stack([mode_product(core, omega, k) for k, omega in enumerate(omegas)]).sum(0)

    def adjoint(of_core: jax.Array, of_factors: Arrays) -> Arrays:
        parts = [a @ grams[k] - unfold(of_core, k) @ unfold(core, k).T for k, a in enumerate(of_factors)]
        return [a - a.T for a in parts]

    omegas, _ = cg(
        lambda omegas: adjoint(turn_core(omegas), omegas),
        adjoint(v[0], [u.T @ y for u, y in zip(factors, v[1:], strict=True)]),
        M=lambda parts: [_lyapunov(m, a) for m, a in zip(grams, parts, strict=True)],
        tol=1e-8,
        maxiter=50,
    )
    vertical = [turn_core(omegas), *(u @ omega for u, omega in zip(factors, omegas, strict=True))]
    return combine(1, v, -1, vertical)
