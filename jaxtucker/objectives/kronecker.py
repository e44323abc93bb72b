"""Kronecker sums L X = Σₖ X ×ₖ Aₖ, such as the Laplacian on a grid."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.geometry.point import leading
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective
from jaxtucker.tensor import checks
from jaxtucker.tensor.decompositions import eigh, solve
from jaxtucker.tensor.modes import along, divide, einsum, matmul, mode_product, multiply_all, unfold
from jaxtucker.tensor.tucker import TuckerTensor, check_same_shape, inner, product_rule


class KroneckerSum(Pytree):
    """The operator L X = Σₖ X ×ₖ Aₖ, with one square matrix for each mode."""

    matrices: tuple[jax.Array, ...]

    def __init__(self, matrices: Sequence[ArrayLike]) -> None:
        checked = tuple(checks.as_float(a, "the matrices") for a in matrices)
        for mode, a in enumerate(checked):
            if a.ndim != 2 or a.shape[0] != a.shape[1]:
                raise ValueError(f"matrix {mode} must be square, not of shape {a.shape}")
        checks.check_finite(checked, "a matrix")
        self.__dict__["matrices"] = checked

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that it acts on."""
        return tuple(a.shape[-1] for a in self.matrices)

    def __call__(self, x: TuckerTensor) -> TuckerTensor:
        """L X, of twice the rank."""
        return product_rule(x, jnp.zeros_like(x.core), self._images(x))

    def quadratic(self, x: TuckerTensor) -> jax.Array:
        """⟨X, L X⟩."""
        return jnp.stack([inner(x, x.with_factor(k, image)) for k, image in enumerate(self._images(x))]).sum()

    def energy(self, b: TuckerTensor) -> Objective:
        """½⟨X, L X⟩ − ⟨B, X⟩. For symmetric positive definite L, its minimum solves L X = B."""
        check_same_shape(self, b)
        return _Energy(self, b)

    def preconditioner(self) -> "_BlockInverse":
        """For a solver's `preconditioner`: L inverted on each term of a tangent vector.

        The matrices must be symmetric, and L positive definite. They are diagonalized once, here.
        """
        values, vectors = zip(*map(eigh, self.matrices), strict=True)
        if is_concrete(values):
            for mode, a in enumerate(map(np.asarray, self.matrices)):
                if np.abs(a - a.T).max() > np.finfo(a.dtype).eps ** 0.5 * np.abs(a).max():
                    raise ValueError(f"matrix {mode} must be symmetric for the preconditioner")
            if (least := sum(np.asarray(v)[0] for v in values)) <= 0:
                raise ValueError(f"the operator must be positive definite, but has eigenvalue {least:.3g}")
        return _BlockInverse(values, vectors)

    def _images(self, x: TuckerTensor) -> list[jax.Array]:
        check_same_shape(self, x)
        return [matmul(a.astype(x.dtype), u) for a, u in zip(self.matrices, x.factors, strict=True)]


class _Energy(Objective):
    operator: KroneckerSum
    b: TuckerTensor

    def __call__(self, x: TuckerTensor) -> jax.Array:
        return self.operator.quadratic(x) / 2 - inner(x, self.b)

    def curvature(self, v: TangentVector) -> jax.Array:
        return self.operator.quadratic(v.to_tucker())


class _BlockInverse(Pytree):
    values: tuple[jax.Array, ...]
    vectors: tuple[jax.Array, ...]

    def __call__(self, v: TangentVector) -> TangentVector:
        x = v.base
        values, vectors = jax.tree.map(lambda a: a.astype(x.dtype), (self.values, self.vectors))
        bases = [matmul(q.T, u) for q, u in zip(vectors, x.factors, strict=True)]
        active = leading(x.rank, v.point.rank)
        small = [matmul(u.T * a[None, :], u) for u, a in zip(bases, values, strict=True)]
        # Active and spare columns are kept apart, so that the active block is inverted exactly.
        small = [jnp.where(m[:, None] == m[None, :], s, 0) for s, m in zip(small, active, strict=True)]
        spectra, turns = zip(*map(eigh, small), strict=True)
        total = sum(along(s, k, x.ndim) for k, s in enumerate(spectra))
        core = multiply_all(multiply_all(v.core, [q.T for q in turns]) / total, turns)

        factors = []
        for k, sigma in enumerate(v.point.singular_values):
            # With Z = WΣ the equation is AₖZ + ZM = R, where M is the other modes' part of L.
            rest = sum(mode_product(x.core, s, j) for j, s in enumerate(small) if j != k)
            m = matmul(
                divide(unfold(x.core, k), sigma[:, None]),
                divide(unfold(jnp.asarray(rest), k), sigma[:, None]).T,
            )
            shifts, turn = eigh(m)
            right = matmul(vectors[k].T, matmul(v.factors[k] * sigma[None, :], turn))
            z = _solve_outside(1 / (values[k][:, None] + shifts[None, :]), bases[k], active[k], right)
            factors.append(divide(matmul(matmul(vectors[k], z), turn.T), sigma[None, :]))
        return v.replace(core=core, factors=tuple(factors))


def _solve_outside(inverses: jax.Array, basis: jax.Array, active: jax.Array, right: jax.Array) -> jax.Array:
    """For each column, a diagonal system restricted to the complement of the `active` columns of `basis`."""
    u = jnp.where(active[None, :], basis, 0)
    schur = einsum("na,nj,nb->jab", u, inverses, u) + jnp.diag(~active).astype(u.dtype)[None]
    multipliers = jax.vmap(solve)(schur, matmul((inverses * right).T, u)[..., None])[..., 0]
    return inverses * (right - matmul(u, multipliers.T))
