"""Vectors of the tangent cone (Theorem 1): V = C ×ₖ Sₖ + Σₖ G ×ₖ Wₖ ×_{j≠k} Uⱼ."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree
from jaxtucker.geometry.point import Point
from jaxtucker.tensor.modes import divide, matmul, multiply
from jaxtucker.tensor.tucker import TuckerTensor, product_rule


class TangentVector(Pytree):
    """A vector in the tangent cone at a point. The tangent space is the case without spare columns.

    With Sₖ = [Uₖ Uₖ,₁] the factors of `base`, it is V = C ×ₖ Sₖ + Σₖ G ×ₖ Wₖ ×_{j≠k} Uⱼ. The d + 1
    terms are orthogonal. Vectors from one projection can be scaled, added and subtracted.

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

    def term_products(self, other: "TangentVector") -> jax.Array:
        """⟨Vₖ, Wₖ⟩ for the d + 1 terms of two vectors at one point."""
        modes = zip(self.factors, other.factors, self.point.singular_values, strict=True)
        terms = [jnp.sum((v * s[None, :]) * (w * s[None, :])) for v, w, s in modes]
        return jnp.stack([jnp.sum(self.core * other.core), *terms])

    def inner(self, other: "TangentVector") -> jax.Array:
        """The inner product with a vector that has the same `base`."""
        return self.term_products(other).sum()

    def norm(self) -> jax.Array:
        """The Frobenius norm."""
        return jnp.sqrt(self.inner(self))

    def to_tucker(self) -> TuckerTensor:
        """V as a Tucker tensor of twice the bound's rank."""
        return self.added_to(jnp.zeros_like(self.core))

    def added_to(self, core: jax.Array) -> TuckerTensor:
        """V + `core` ×ₖ Sₖ."""
        x, core, moving = self.base, core + self.core, list[jax.Array | None](self.factors)
        for mode, (u, w) in enumerate(zip(x.factors, self.factors, strict=True)):
            if u.shape[0] == u.shape[1]:
                # A square factor spans its mode, so W needs no columns of its own.
                core, moving[mode] = core + multiply(x.core, matmul(u.T, w), mode), None
        return product_rule(x, core, moving)

    def to_dense(self) -> jax.Array:
        """The full array."""
        return self.to_tucker().to_dense()

    @staticmethod
    def spreading(point: Point, core: jax.Array) -> "TangentVector":
        """One number for each coordinate: `core`, and for a factor's column its mean over G's slice."""
        g, factors = point.tensor.core, []
        for k, (u, s) in enumerate(zip(point.tensor.factors, point.singular_values, strict=True)):
            mean = divide(jnp.sum(core * g**2, axis=[j for j in range(g.ndim) if j != k]), s**2)
            factors.append(jnp.broadcast_to(mean, u.shape))
        return TangentVector(point, core, tuple(factors))

    def times(self, other: "TangentVector") -> "TangentVector":
        """The product coordinate by coordinate."""
        factors = tuple(v * w for v, w in zip(self.factors, other.factors, strict=True))
        return self.replace(core=self.core * other.core, factors=factors)

    def __mul__(self, scalar: ArrayLike) -> "TangentVector":
        s = jnp.asarray(scalar, self.core.dtype)
        return self.replace(core=s * self.core, factors=tuple(s * w for w in self.factors))

    __rmul__ = __mul__

    def __neg__(self) -> "TangentVector":
        return self * -1

    def __add__(self, other: "TangentVector") -> "TangentVector":
        factors = tuple(v + w for v, w in zip(self.factors, other.factors, strict=True))
        return self.replace(core=self.core + other.core, factors=factors)

    def __sub__(self, other: "TangentVector") -> "TangentVector":
        return self + -other

    def __repr__(self) -> str:
        return f"TangentVector(shape={self.shape}, max_rank={self.base.rank}, dtype={self.core.dtype})"
