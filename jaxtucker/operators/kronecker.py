"""Kronecker sums L X = Σₖ X ×ₖ Aₖ, such as the Laplacian on a grid."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.geometry.point import leading
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, TensorObjective
from jaxtucker.tensor import dtypes
from jaxtucker.tensor import matrices as matrix_types
from jaxtucker.tensor.decompositions import eigh, solve
from jaxtucker.tensor.modes import (
    adjoint,
    along,
    divide,
    einsum,
    matmul,
    mode_product,
    multiply_all,
    times,
    unfold,
)
from jaxtucker.tensor.tucker import (
    TuckerTensor,
    check_same_shape,
    in_range,
    inner,
    inner_in_range,
    product_rule,
)


class KroneckerSum(Pytree):
    """The operator L X = Σₖ X ×ₖ Aₖ, with a square matrix for each mode, which may be sparse or complex."""

    matrices: tuple[Any, ...]

    def __init__(self, matrices: Sequence[Any]) -> None:
        checked = tuple(matrix_types.as_matrix(a, "the matrices") for a in matrices)
        for mode, a in enumerate(checked):
            if a.ndim != 2 or a.shape[0] != a.shape[1]:
                raise ValueError(f"matrix {mode} must be square, not of shape {a.shape}")
        dtypes.check_finite(checked, "a matrix")
        self.__dict__["matrices"] = checked

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that it acts on."""
        return tuple(a.shape[-1] for a in self.matrices)

    def __call__(self, x: TuckerTensor) -> TuckerTensor:
        """L X, of twice the rank."""
        return x._mapped(self._applied)

    def _applied(self, x: TuckerTensor) -> TuckerTensor:
        check_same_shape(self, x)
        factors = x.factors
        x = in_range(x, lambda: jnp.stack(list(map(matrix_types.leaves_range, self.matrices, factors))).any())
        images = self._images(x)
        x = x.astype(images[0].dtype)
        return product_rule(x, jnp.zeros_like(x.core), images)

    def quadratic(self, x: TuckerTensor) -> jax.Array:
        """⟨X, L X⟩."""
        check_same_shape(self, x)
        images = self._images(x := in_range(x))
        x = x.astype(images[0].dtype)
        return jnp.stack([inner_in_range(x, x.with_factor(k, image)) for k, image in enumerate(images)]).sum()

    def energy(self, b: TuckerTensor) -> Objective:
        """½⟨X, L X⟩ − ⟨B, X⟩. If L is positive definite, its minimum solves L X = B.

        The matrices must be symmetric or Hermitian. Traced ones that are not give an energy of NaN.
        """
        check_same_shape(self, b)
        is_hermitian = self._checked_hermitian("an energy; minimize (L(x) - b).norm() ** 2 instead")
        if not is_concrete(is_hermitian):
            b = b * jnp.where(is_hermitian, 1, jnp.nan).astype(b.dtype)
        return _Energy(self, b)

    def preconditioner(self) -> "_BlockInverse":
        """For a solver's `preconditioner`: L inverted on each term of a tangent vector.

        The matrices must be symmetric or Hermitian, and L positive definite. They are diagonalized once,
        here.
        """
        self._checked_hermitian("the preconditioner", roughly=True)
        values, vectors = zip(*(eigh(matrix_types.dense(a)) for a in self.matrices), strict=True)
        if is_concrete(values) and (least := sum(np.asarray(v)[0] for v in values)) <= 0:
            raise ValueError(f"the operator must be positive definite, but has eigenvalue {least:.3g}")
        return _BlockInverse(values, vectors)

    def _checked_hermitian(self, purpose: str, roughly: bool = False) -> Any:
        """Whether all matrices are Hermitian. One that is known not to be is refused for this `purpose`."""
        flags = [matrix_types.is_hermitian(a, roughly) for a in self.matrices]
        for mode, flag in enumerate(flags):
            if is_concrete(flag) and not flag:
                raise ValueError(f"matrix {mode} must be symmetric or Hermitian for {purpose}")
        return functools.reduce(operator.and_, flags)

    def _images(self, x: TuckerTensor) -> list[jax.Array]:
        dtype = dtypes.joined(x.dtype, np.result_type(*(a.dtype for a in self.matrices)))
        return [matrix_types.apply(a, u.astype(dtype)) for a, u in zip(self.matrices, x.factors, strict=True)]


class _Energy(TensorObjective):
    operator: KroneckerSum
    b: TuckerTensor

    def value(self, x: TuckerTensor) -> jax.Array:
        return self.operator.quadratic(x).real / 2 - inner(x, self.b).real.astype(x.core.real.dtype)


class _BlockInverse(Pytree):
    values: tuple[jax.Array, ...]
    vectors: tuple[jax.Array, ...]

    def __call__(self, v: TangentVector) -> TangentVector:
        x = v.base
        values = [a.astype(jnp.finfo(x.dtype).dtype) for a in self.values]
        vectors = [q.astype(x.dtype) for q in self.vectors]
        bases = [matmul(adjoint(q), u) for q, u in zip(vectors, x.factors, strict=True)]
        active = leading(x.rank, v.point.rank)
        small = [matmul(times(adjoint(u), a[None, :]), u) for u, a in zip(bases, values, strict=True)]
        # Active and spare columns are kept apart, so that the active block is inverted exactly.
        small = [jnp.where(m[:, None] == m[None, :], s, 0) for s, m in zip(small, active, strict=True)]
        spectra, turns = zip(*map(eigh, small), strict=True)
        total = sum(along(s, k, x.ndim) for k, s in enumerate(spectra))
        core = multiply_all(
            divide(multiply_all(v.core, list(map(adjoint, turns))), jnp.asarray(total)), turns
        )

        factors = []
        for k, sigma in enumerate(v.point.singular_values):
            # With Z = WΣ the equation is AₖZ + ZM = R, where M is the other modes' part of L.
            rest = sum(mode_product(x.core, s, j) for j, s in enumerate(small) if j != k)
            m = matmul(divide(unfold(jnp.asarray(rest), k), sigma[:, None]), adjoint(v.point.rows(k)))
            shifts, turn = eigh(m)
            right = matmul(adjoint(vectors[k]), matmul(times(v.factors[k], sigma[None, :]), turn))
            z = _solve_outside(
                (1 / (values[k][:, None] + shifts[None, :])).astype(x.dtype), bases[k], active[k], right
            )
            factors.append(divide(matmul(matmul(vectors[k], z), adjoint(turn)), sigma[None, :]))
        return v.replace(core=core, factors=tuple(factors))


def _solve_outside(inverses: jax.Array, basis: jax.Array, active: jax.Array, right: jax.Array) -> jax.Array:
    """For each column, a diagonal system restricted to the complement of the `active` columns of `basis`."""
    u = jnp.where(active[None, :], basis, 0)
    schur = einsum("na,nj,nb->jab", u.conj(), inverses, u) + jnp.diag(~active).astype(u.dtype)[None]
    multipliers = jax.vmap(solve)(schur, matmul((inverses * right).T, u.conj())[..., None])[..., 0]
    return inverses * (right - matmul(u, multipliers.T))
