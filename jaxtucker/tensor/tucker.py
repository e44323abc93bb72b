"""`TuckerTensor`: X = G ×₁ U₁ ⋯ ×_d U_d (Definition 2), and its arithmetic."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.tensor import checks
from jaxtucker.tensor.decompositions import thin_qr
from jaxtucker.tensor.modes import divide, khatri_rao, matmul, multiply_all

_CHUNK_ELEMENTS = 2**18
# Elements in a chunk's widest temporary on a GPU or TPU: 256 MB in float32.
ACCELERATOR_CHUNK = 2**26


class TuckerTensor(Pytree):
    """A tensor stored as a core and one factor matrix for each mode.

    The factors need not be orthonormal. Sums, differences and multiples of Tucker tensors are
    Tucker tensors, and all methods are differentiable. Ranks add under `+` and `-`.

    >>> x = TuckerTensor([[2.0]], [[[1.0], [0.0]], [[3.0], [4.0]]])
    >>> x.shape, x.rank
    ((2, 2), (1, 1))
    >>> round(float((x + x).norm()), 4)
    20.0

    Attributes:
        core: Array of shape (r₁, …, r_d).
        factors: One matrix of shape (nₖ, rₖ) for each mode.
    """

    core: jax.Array
    factors: tuple[jax.Array, ...]

    # Makes `np.float64(2) * x` call `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike]) -> None:
        g = checks.as_float(core, "the core")
        us = [checks.as_float(u, "the factors") for u in factors]
        if len(us) != g.ndim:
            raise ValueError(f"a core of order {g.ndim} needs {g.ndim} factors, not {len(us)}")
        for mode, u in enumerate(us):
            if u.ndim != 2 or u.shape[1] != g.shape[mode] or not u.shape[1]:
                raise ValueError(
                    f"factor {mode} has shape {u.shape}, but a core of shape {g.shape} needs a "
                    f"matrix with {g.shape[mode]} columns (and at least one)"
                )
        checks.check_shape([u.shape[0] for u in us])
        dtype = np.result_type(g.dtype, *(u.dtype for u in us))
        self.__dict__.update(core=g.astype(dtype), factors=tuple(u.astype(dtype) for u in us))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that this stands for."""
        return tuple(u.shape[-2] for u in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        """The shape of the core: an upper bound on the Tucker rank. See `trim`."""
        return tuple(u.shape[-1] for u in self.factors)

    @property
    def ndim(self) -> int:
        """The order d."""
        return len(self.factors)

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return self.core.dtype

    def astype(self, dtype: Any) -> "TuckerTensor":
        """The same tensor in another precision."""
        return TuckerTensor(self.core.astype(dtype), [u.astype(dtype) for u in self.factors])

    def to_dense(self) -> jax.Array:
        """The full array. Raises `ValueError` from 2³¹ entries on."""
        checks.check_dense_size(self.shape)
        return _to_dense(self)

    def norm(self) -> jax.Array:
        """The Frobenius norm. `(x - y).norm()` is accurate to rounding, also for close tensors."""
        return _norm(self)

    def entries(self, indices: ArrayLike) -> jax.Array:
        """The entries at `indices`, of shape (m, d) and counted from 0.

        Indices out of range raise an error. Traced ones cannot, and give NaN. For a set of entries
        that is read many times, `Observations.entries` is much faster.
        """
        if is_concrete(indices):
            return _entries(self, checks.check_indices(indices, self.shape, copy=True))
        traced = jnp.asarray(indices)
        if traced.shape[1:] != (self.ndim,) or not jnp.issubdtype(traced.dtype, jnp.integer):
            raise ValueError(
                f"indices must be integers of shape (m, {self.ndim}), not {traced.dtype}{list(traced.shape)}"
            )
        last = np.minimum([np.subtract(self.shape, 1)], min(np.iinfo(traced.dtype).max, 2**62))
        inside = ((traced >= 0) & (traced <= last.astype(traced.dtype))).all(axis=1)
        return jnp.where(inside, _entries(self, traced), jnp.nan)

    def mode_product(self, matrix: ArrayLike, mode: int) -> "TuckerTensor":
        """X ×ₖ M, for a matrix with as many columns as `mode` has slices."""
        mode = checks.check_mode(mode, self.ndim)
        m = checks.as_float(matrix, "the matrix")
        if m.ndim != 2 or m.shape[1] != self.shape[mode]:
            raise ValueError(
                f"mode {mode} needs a matrix with {self.shape[mode]} columns, not shape {m.shape}"
            )
        return self.with_factor(mode, matmul(m.astype(self.dtype), self.factors[mode]))

    def with_factor(self, mode: int, factor: ArrayLike) -> "TuckerTensor":
        """The tensor with one factor replaced."""
        factors: list[ArrayLike] = list(self.factors)
        factors[mode] = factor
        return TuckerTensor(self.core, factors)

    def trim(self) -> "TuckerTensor":
        """The same tensor without the core's slices of zeros, such as a solver's padding.

        The result's shape depends on the values, so this does not run under `jit`.
        """
        core = np.asarray(self.core)
        axes = range(self.ndim)
        used = [np.flatnonzero(core.any(axis=tuple(j for j in axes if j != k))) for k in axes]
        used = [u if u.size else np.arange(1) for u in used]
        factors = [np.asarray(f)[:, u] for f, u in zip(self.factors, used, strict=True)]
        return TuckerTensor(core[np.ix_(*used)], factors)

    def __add__(self, other: "TuckerTensor") -> "TuckerTensor":
        if not isinstance(other, TuckerTensor):
            return NotImplemented
        check_same_shape(self, other)
        checks.check_core_size([r + s for r, s in zip(self.rank, other.rank, strict=True)], "this sum")
        first = jnp.pad(self.core, [(0, r) for r in other.rank])
        second = jnp.pad(other.core, [(r, 0) for r in self.rank])
        factors = [jnp.hstack(pair) for pair in zip(self.factors, other.factors, strict=True)]
        return TuckerTensor(first + second, factors)

    def __sub__(self, other: "TuckerTensor") -> "TuckerTensor":
        return self + -other if isinstance(other, TuckerTensor) else NotImplemented

    def __neg__(self) -> "TuckerTensor":
        return self.replace(core=-self.core)

    def __mul__(self, scalar: ArrayLike) -> "TuckerTensor":
        if isinstance(scalar, TuckerTensor) or jnp.ndim(scalar) != 0:
            return NotImplemented
        return self.replace(core=self.core * checks.as_float(scalar, "the scalar").astype(self.dtype))

    __rmul__ = __mul__

    def __truediv__(self, scalar: ArrayLike) -> "TuckerTensor":
        return self * (1 / scalar)

    def __repr__(self) -> str:
        if not all(hasattr(leaf, "dtype") for leaf in (self.core, *self.factors)):
            return super().__repr__()
        batch = self.core.shape[: -self.ndim]
        text = f"shape={self.shape}, rank={self.rank}, dtype={self.dtype}"
        return f"TuckerTensor({text}{f', batch={batch}' if batch else ''})"


def check_same_shape(a: Any, b: Any) -> None:
    """Refuse two tensors of different shapes."""
    if tuple(a.shape) != tuple(b.shape):
        raise ValueError(f"the tensors have different shapes, {tuple(a.shape)} and {tuple(b.shape)}")


def inner(x: TuckerTensor, y: "TuckerTensor | ArrayLike") -> jax.Array:
    """The inner product ⟨X, Y⟩ with a Tucker tensor or a dense array. X is not formed."""
    if not isinstance(x, TuckerTensor):
        if not isinstance(y, TuckerTensor):
            raise TypeError("inner needs at least one TuckerTensor")
        return inner(y, x)
    if isinstance(y, TuckerTensor):
        check_same_shape(x, y)
        grams = [matmul(u.T, v) for u, v in zip(x.factors, y.factors, strict=True)]
        return jnp.sum(x.core * multiply_all(y.core, grams))
    dense = checks.as_float(y, "the array")
    check_same_shape(x, dense)
    return jnp.sum(x.core * multiply_all(dense, [u.T for u in x.factors]))


def product_rule(x: TuckerTensor, core: jax.Array, factors: Sequence[jax.Array | None]) -> TuckerTensor:
    """`core` ×ₖ Uₖ + Σₖ G ×ₖ `factors[k]` ×_{j≠k} Uⱼ, with twice the rank in each mode that is not `None`."""
    extra = [0 if w is None else r for w, r in zip(factors, x.rank, strict=True)]
    total = jnp.pad(core, [(0, e) for e in extra])
    for mode in np.flatnonzero(extra):
        total += jnp.pad(x.core, [(e, 0) if k == mode else (0, e) for k, e in enumerate(extra)])
    return TuckerTensor(
        total, [u if w is None else jnp.hstack([u, w]) for u, w in zip(x.factors, factors, strict=True)]
    )


def orthonormalize(x: TuckerTensor) -> TuckerTensor:
    """The same tensor with orthonormal factors."""
    qs, rs = zip(*(thin_qr(u) for u in x.factors), strict=True)
    return TuckerTensor(multiply_all(x.core, rs), qs)


@jax.jit
def _to_dense(x: TuckerTensor) -> jax.Array:
    return multiply_all(x.core, x.factors)


@jax.custom_jvp
@jax.jit
def _norm(x: TuckerTensor) -> jax.Array:
    core = orthonormalize(x).core
    largest = jnp.abs(core).max()
    return largest * jnp.sqrt(jnp.sum(divide(core, largest) ** 2))


@_norm.defjvp
def _norm_jvp(primals: tuple[TuckerTensor], tangents: tuple[TuckerTensor]) -> tuple[jax.Array, jax.Array]:
    # QR has no derivative at dependent columns, which every difference of close tensors has.
    (x,) = primals
    # At 0 the chain rule would lose the second derivative of the norm's square, so the norm is held at
    # the size of its own rounding.
    still, limits = jax.lax.stop_gradient(x), jnp.finfo(x.dtype)
    terms = multiply_all(still.core, [jnp.diag(jnp.abs(u).max(axis=0)) for u in still.factors])
    largest, norm = jnp.abs(terms).max(), _norm(x)
    floor = jnp.where(largest > 0, limits.eps * largest, limits.tiny**0.4)
    norm += jax.lax.stop_gradient(jnp.maximum(floor - norm, 0))
    return norm, jax.jvp(lambda y: inner(y, x), primals, tangents)[1] / norm


@jax.jit
def _entries(x: TuckerTensor, indices: jax.Array) -> jax.Array:
    half = x.ndim // 2
    matrix = x.core.reshape(math.prod(x.rank[:half]), -1)

    def read(index: jax.Array) -> jax.Array:
        rows = [u[index[:, k]] for k, u in enumerate(x.factors)]
        return jnp.sum(khatri_rao(rows[:half]) * matmul(khatri_rao(rows[half:]), matrix.T), axis=1)

    def in_chunks(elements: int) -> jax.Array:
        count, chunk = len(indices), max(1, elements // max(matrix.shape))
        if count <= chunk:
            return read(indices) if count else jnp.zeros(0, x.dtype)
        padded = jnp.pad(indices, ((0, -count % chunk), (0, 0))).reshape(-1, chunk, x.ndim)
        return jax.lax.map(jax.checkpoint(read), padded).reshape(-1)[:count]

    if len(indices) * max(matrix.shape) <= _CHUNK_ELEMENTS:
        return in_chunks(_CHUNK_ELEMENTS)
    return jax.lax.platform_dependent(
        cpu=lambda: in_chunks(_CHUNK_ELEMENTS), default=lambda: in_chunks(ACCELERATOR_CHUNK)
    )
