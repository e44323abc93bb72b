"""Vectors of the tangent cone (Theorem 1): V = C ×ₖ Sₖ + Σₖ G ×ₖ Wₖ ×_{j≠k} Uⱼ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, is_concrete, select
from jaxtucker.geometry.point import Point
from jaxtucker.tensor import dtypes
from jaxtucker.tensor.modes import adjoint, divide, matmul, mode_product, squares, times
from jaxtucker.tensor.tucker import (
    TuckerTensor,
    as_object,
    check_same_shape,
    check_single,
    inner,
    product_rule,
)


class TangentVector(Pytree):
    """A vector in the tangent cone at a point. The tangent space is the case without spare columns.

    With Sₖ = [Uₖ Uₖ,₁] the factors of `base`, it is V = C ×ₖ Sₖ + Σₖ G ×ₖ Wₖ ×_{j≠k} Uⱼ. The d + 1
    terms of a projection are orthogonal. Vectors can be scaled, and added if they belong to one point and
    one choice of Uₖ,₁, however the point was factored. Other sums raise `ValueError`, or are NaN in `jit`.
    The sum of a vector and a `TuckerTensor` is a `TuckerTensor`.

    Attributes:
        point: The foot point in padded form.
        core: The paper's C, of the bound's shape.
        factors: Wₖ = Uₖ,₂Rₖ,₂ for each mode, with zero columns beyond the point's rank.
    """

    point: Point
    core: jax.Array
    factors: tuple[jax.Array, ...]

    __array_ufunc__ = None

    @property
    def base(self) -> TuckerTensor:
        """The foot point, in the orthonormal bases that `core` and `factors` refer to."""
        return self.point.tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that this stands for."""
        return self.base.shape

    @property
    def velocity(self) -> TuckerTensor:
        """The change of `base`'s core and factors that moves the tensor along V, for `jax.jvp`."""
        return self.base.replace(core=self.core, factors=self.factors)

    def inner(self, other: "TangentVector") -> jax.Array:
        """The inner product with any vector of the same shape. It conjugates this one."""
        if not isinstance(other, TangentVector):
            raise TypeError(
                f"expected a TangentVector, not {type(other).__name__}; use inner(v.to_tucker(), a)"
            )
        return inner(self.to_tucker(), other.to_tucker())

    def norm(self) -> jax.Array:
        """The Frobenius norm."""
        return self.to_tucker().norm()

    def to_tucker(self) -> TuckerTensor:
        """V as a Tucker tensor of twice the bound's rank."""
        return self.added_to(jnp.zeros_like(self.core))

    def added_to(self, core: jax.Array) -> TuckerTensor:
        """V + `core` ×ₖ Sₖ."""
        return plus_velocity(check_single(self.base), core, self.velocity)

    def to_dense(self) -> jax.Array:
        """The full array."""
        return self.to_tucker().to_dense()

    @staticmethod
    def spreading(point: Point, core: jax.Array) -> "TangentVector":
        """One number for each coordinate: `core`, and for a factor's column its mean over G's slice."""
        g, factors = point.tensor.core, []
        for k, (u, s) in enumerate(zip(point.tensor.factors, point.singular_values, strict=True)):
            mean = divide(jnp.sum(core.real * squares(g), axis=[j for j in range(g.ndim) if j != k]), s**2)
            factors.append(jnp.broadcast_to(mean.astype(u.dtype), u.shape))
        return TangentVector(point, core.astype(g.dtype), tuple(factors))

    def times(self, other: "TangentVector") -> "TangentVector":
        """The product coordinate by coordinate."""
        factors = tuple(v * w for v, w in zip(self.factors, other.factors, strict=True))
        return self.replace(core=self.core * other.core, factors=factors)

    def __mul__(self, scalar: ArrayLike) -> "TangentVector":
        return self._scaled(jnp.multiply, scalar)

    __rmul__ = __mul__

    def __truediv__(self, scalar: ArrayLike) -> "TangentVector":
        return self._scaled(jnp.divide, scalar)

    def __neg__(self) -> "TangentVector":
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, TuckerTensor):
            return self.to_tucker() + other
        return (
            TangentVector._plus(*self._aligned(other)) if isinstance(other, TangentVector) else NotImplemented
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, TangentVector | TuckerTensor) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return as_object(self, dtype)

    def _scaled(self, operation: Any, scalar: Any) -> "TangentVector":
        if isinstance(scalar, Pytree) or np.ndim(scalar) != 0:
            return NotImplemented
        number = dtypes.as_number(scalar, "the scalar")
        v = self._cast(dtypes.joined(self.core.dtype, number.dtype))
        core, *factors = (operation(a, number.astype(a.dtype)) for a in (v.core, *v.factors))
        return v.replace(core=core, factors=tuple(factors))

    def _cast(self, dtype: np.dtype) -> "TangentVector":
        if dtype == self.core.dtype:
            return self
        values = tuple(s.astype(jnp.finfo(dtype).dtype) for s in self.point.singular_values)
        base, parts = jax.tree.map(lambda a: a.astype(dtype), (self.base, (self.core, self.factors)))
        return TangentVector(Point(base, self.point.rank, values), *parts)

    def _aligned(self, other: "TangentVector") -> tuple["TangentVector", "TangentVector"]:
        """Both vectors in one dtype, and in the bases of this one."""
        from jaxtucker.geometry.projection import project_tensor  # It imports this module.

        check_same_shape(self.base, other.base)
        if self.point is other.point:
            return self, other
        dtype, eps = (
            np.result_type(self.core.dtype, other.core.dtype),
            max(jnp.finfo(u.core.dtype).eps for u in (self, other)),
        )
        v, w = self._cast(dtype), other._cast(dtype)
        same: Any = v.base.rank == w.base.rank and _equal(*jax.lax.stop_gradient((v.base, w.base)))
        if is_concrete(same) and same:
            return v, w
        moved = project_tensor(v.point, w.to_tucker(), v.point.bound)
        x, y, before, after = jax.lax.stop_gradient((v.base, w.base, w.to_tucker(), moved.to_tucker()))
        fits = same | ((x - y).norm() <= eps**0.5 * x.norm()) & (
            (before - after).norm() <= eps**0.5 * before.norm()
        )
        if is_concrete(fits) and not fits:
            raise ValueError(
                "these tangent vectors belong to different points, or to different spare columns of the "
                "cone. Move one with project_tangent(v.base, w), or add them as v.to_tucker() + w.to_tucker()"
            )
        parts = moved.core, moved.factors
        parts = parts if same is False else select(same, (w.core, w.factors), parts)
        return v, TangentVector(
            v.point, *jax.tree.map(lambda a: a + jnp.where(fits, 0, jnp.nan).astype(dtype), parts)
        )

    # A solver knows that its vectors are projections at one point, and takes these quick forms.

    def _coordinates(self) -> TuckerTensor:
        """(C, WₖΣₖ), whose plain inner product is that of the vectors."""
        factors = tuple(
            times(w, s[None, :]) for w, s in zip(self.factors, self.point.singular_values, strict=True)
        )
        return self.base.replace(core=self.core, factors=factors)

    def _dot(self, other: "TangentVector") -> jax.Array:
        pairs = zip(jax.tree.leaves(self._coordinates()), jax.tree.leaves(other._coordinates()), strict=True)
        return jnp.stack([jnp.sum((a.conj() * b).real) for a, b in pairs]).sum()

    def _length(self) -> jax.Array:
        return jnp.sqrt(self._dot(self))

    def _plus(self, other: "TangentVector") -> "TangentVector":
        factors = tuple(v + w for v, w in zip(self.factors, other.factors, strict=True))
        return self.replace(core=self.core + other.core, factors=factors)

    def __repr__(self) -> str:
        batch = self.core.shape[: -len(self.factors)]
        text = f"shape={self.shape}, max_rank={self.base.rank}, dtype={self.core.dtype}"
        return f"TangentVector({text}{f', batch={batch}' if batch else ''})"


def plus_velocity(x: TuckerTensor, core: jax.Array, velocity: TuckerTensor) -> TuckerTensor:
    """`core` ×ₖ Uₖ, plus the change of `x` under this `velocity`. The factors of `x` are orthonormal."""
    core, moving = core + velocity.core, list[jax.Array | None](velocity.factors)
    for mode, (u, w) in enumerate(zip(x.factors, velocity.factors, strict=True)):
        if u.shape[0] == u.shape[1]:
            # A square factor spans its mode, so W needs no columns of its own.
            core, moving[mode] = core + mode_product(x.core, matmul(adjoint(u), w), mode), None
    return product_rule(x, core, moving)


def _equal(x: TuckerTensor, y: TuckerTensor) -> jax.Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, x, y))).all()
