"""`TuckerTensor`: X = G ×₁ U₁ ⋯ ×_d U_d (Definition 2), and its arithmetic."""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, assemble, is_concrete
from jaxtucker.tensor import checks, dtypes, matrices
from jaxtucker.tensor.decompositions import thin_qr
from jaxtucker.tensor.modes import (
    adjoint,
    long_matmul,
    multiply_all,
    multiply_some,
    safe_norm,
)
from jaxtucker.tensor.reading import Reading, reading_at
from jaxtucker.tensor.scales import balance, for_precision, is_moderate, leaves_range


class TuckerTensor(Pytree):
    """A tensor stored as a core and one factor matrix for each mode.

    It is real or complex, and the factors need not be orthonormal. Ranks add under `+` and `-`, and
    multiply under `*`; `round` lowers them again. It is indexed like a NumPy array, with at most one index
    array. All methods are differentiable, and only `to_dense` forms the array.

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
    # Python would otherwise iterate by `__getitem__`.
    __iter__ = None
    # Whether `*` chooses a product's rank by itself, as it does for the tensors that `evolve` hands a field.
    _rounds_products: ClassVar[bool] = False

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike]) -> None:
        # Arrays are copied only once their shapes are known to be within the limits.
        g, us = _with_shape(core, "the core"), [_with_shape(u, "the factors") for u in factors]
        if len(us) != g.ndim:
            raise ValueError(f"a core of order {g.ndim} needs {g.ndim} factors, not {len(us)}")
        for mode, u in enumerate(us):
            if u.ndim != 2 or u.shape[1] != g.shape[mode] or not u.shape[1]:
                raise ValueError(
                    f"factor {mode} has shape {u.shape}, but a core of shape {g.shape} needs a "
                    f"matrix with {g.shape[mode]} columns (and at least one)"
                )
        checks.check_factor_sizes([u.shape[0] for u in us], g.shape, "this tensor")
        # A core in JAX is made already, or is a solver's sum of terms, which is mostly never formed.
        if isinstance(g, np.ndarray):
            checks.check_core_size(g.shape, "this tensor")
        g, us = for_precision(g, us)
        g, us = dtypes.as_number(g, "the core"), [dtypes.as_number(u, "the factors") for u in us]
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
        """float32, float64, complex64 or complex128."""
        return self.core.dtype

    def astype(self, dtype: Any) -> "TuckerTensor":
        """The same tensor in another precision, or as a complex one."""
        if jnp.iscomplexobj(check_single(self).core) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("this would drop the imaginary part; the real part is (x + x.conj()) / 2")
        x = self
        if jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits < jnp.finfo(self.dtype).bits:
            lost = [leaves_range(part, part.astype(dtype)) for part in (self.core, *self.factors)]
            x = balanced(self, jnp.stack(lost).any())
        return TuckerTensor(x.core.astype(dtype), [u.astype(dtype) for u in x.factors])

    def to_dense(self) -> jax.Array:
        """The full array. Raises `ValueError` from 2³¹ entries on."""
        checks.check_dense_size(check_single(self).shape)
        return self._read(Reading(_to_dense))

    def norm(self) -> jax.Array:
        """The Frobenius norm. `(x - y).norm()` is accurate to rounding, also for close tensors."""
        return _jitted_norm(in_range(check_single(self).replace()))

    def entries(self, indices: ArrayLike) -> jax.Array:
        """The entries at `indices`, of shape (m, d) and counted from 0.

        Indices out of range raise an error. Traced ones cannot, and give NaN. Inside an objective, many
        indices that it closes over are laid out once, and are then as fast as `Observations.entries`.
        """
        return self._read(reading_at(indices, check_single(self).shape))

    def _read(self, reading: Reading) -> jax.Array:
        return reading.as_asked(reading.read(in_range(self)))

    def mode_product(self, matrix: Any, mode: int) -> "TuckerTensor":
        """X ×ₖ M, for a dense or sparse matrix with as many columns as `mode` has slices."""
        mode = checks.check_mode(mode, check_single(self).ndim)
        m = matrices.as_matrix(matrix, "the matrix")
        if m.ndim != 2 or m.shape[1] != self.shape[mode]:
            raise ValueError(
                f"mode {mode} needs a matrix with {self.shape[mode]} columns, not shape {m.shape}"
            )
        shape = [m.shape[0] if k == mode else n for k, n in enumerate(self.shape)]
        checks.check_size(shape, self.rank, "this mode product")
        x = in_range(self, lambda: matrices.leaves_range(m, self.factors[mode]))
        return x.with_factor(mode, matrices.apply(m, x.factors[mode]))

    def with_factor(self, mode: int, factor: ArrayLike) -> "TuckerTensor":
        """The tensor with one factor replaced."""
        factors: list[ArrayLike] = list(check_single(self).factors)
        factors[mode] = factor
        return TuckerTensor(self.core, factors)

    def _mapped(self, linear: Callable[["TuckerTensor"], "TuckerTensor"]) -> "TuckerTensor":
        """`linear(self)`. A subclass that is a sum applies it to each part."""
        return linear(self)

    def trim(self) -> "TuckerTensor":
        """The same tensor without the core's slices of zeros, such as a solver's padding.

        The result's shape depends on the values, so this does not run under `jit`.
        """
        core = np.asarray(jax.lax.stop_gradient(check_single(self).core))
        axes = range(self.ndim)
        used = [np.flatnonzero(core.any(axis=tuple(j for j in axes if j != k))) for k in axes]
        used = [u if u.size else np.arange(1) for u in used]
        return _block(self, used)

    # The algebra is in modules of its own, which import this one.

    def round(self, rtol: float | None = None, rank: checks.RankLike | None = None) -> "TuckerTensor":
        """The tensor at a lower rank, with orthonormal factors: `hosvd`, for which `rank` is only a cap.

        Outside `jit` and `vmap` the core shrinks. Inside, zeros pad it to `rank`, or to its own size.
        """
        from jaxtucker.tensor.hosvd import rounded

        return rounded(self, rtol, rank)

    def __getitem__(self, key: Any) -> Any:
        from jaxtucker.tensor.indexing import index

        return index(self, key)

    def sum(self, axis: int | Sequence[int] | None = None, *, keepdims: bool = False) -> Any:
        """The sum over one mode, several or all. A result of order 0 or 1 is an array."""
        from jaxtucker.tensor.indexing import total

        return total(self, axis, keepdims, mean=False)

    def mean(self, axis: int | Sequence[int] | None = None, *, keepdims: bool = False) -> Any:
        """The mean over one mode, several or all. A result of order 0 or 1 is an array."""
        from jaxtucker.tensor.indexing import total

        return total(self, axis, keepdims, mean=True)

    def transpose(self, *axes: Any) -> "TuckerTensor":
        """The tensor with its modes in this order, by default reversed."""
        from jaxtucker.tensor.indexing import transpose

        return transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def conj(self) -> "TuckerTensor":
        """The complex conjugate."""
        return jax.tree.map(jnp.conj, self)

    def __add__(self, other: "TuckerTensor") -> "TuckerTensor":
        if not isinstance(other, TuckerTensor):
            return _not_implemented(other)
        check_same_shape(self, other)
        checks.check_size(self.shape, [r + s for r, s in zip(self.rank, other.rank, strict=True)], "this sum")
        return side_by_side(*promoted(self, other))

    def __sub__(self, other: "TuckerTensor") -> "TuckerTensor":
        return self + -other if isinstance(other, TuckerTensor) else _not_implemented(other)

    def __neg__(self) -> "TuckerTensor":
        return self.replace(core=-self.core)

    def __mul__(self, other: "TuckerTensor | ArrayLike") -> "TuckerTensor":
        if isinstance(other, TuckerTensor):
            from jaxtucker.tensor.product import multiply

            return multiply(self, other)
        return self._scaled(jnp.multiply, other)

    __rmul__ = __mul__

    def __truediv__(self, scalar: ArrayLike) -> "TuckerTensor":
        return self._scaled(jnp.divide, scalar)

    def _scaled(self, operation: Any, scalar: Any) -> "TuckerTensor":
        if not (isinstance(scalar, Number) or getattr(scalar, "shape", None) == ()):
            return _not_implemented(scalar)
        number = dtypes.as_number(float(scalar) if isinstance(scalar, int) else scalar, "the scalar")
        x = jax.tree.map(lambda a: a.astype(dtypes.joined(self.dtype, number.dtype)), self)
        number = number.astype(x.dtype)
        core = x.core
        x = in_range(x, lambda: (number != 0) & leaves_range(core, operation(core, number)))
        return x.replace(core=operation(x.core, number))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return as_object(self, dtype)

    def __repr__(self) -> str:
        if not all(hasattr(leaf, "dtype") for leaf in (self.core, *self.factors)):
            return super().__repr__()
        batch = self.core.shape[: -self.ndim]
        text = f"shape={self.shape}, rank={self.rank}, dtype={self.dtype}"
        return f"TuckerTensor({text}{f', batch={batch}' if batch else ''})"


def _not_implemented(operand: Any) -> Any:
    """What an operator returns for a type that it does not take. Other libraries' tensors are named."""
    if dtypes.is_foreign(operand):
        kind = f"{type(operand).__module__}.{type(operand).__name__}"
        raise TypeError(f"a {kind} is no operand for a TuckerTensor; convert it with as_tucker or hosvd")
    return NotImplemented


def _with_shape(part: Any, name: str) -> Any:
    return part if isinstance(part, np.ndarray) else dtypes.as_number(part, name)


def as_object(value: Any, dtype: Any) -> np.ndarray:
    """For `__array__`: `value` as one element of an array of objects, if that is what NumPy asks for."""
    if dtype is None or np.dtype(dtype) != object:
        raise TypeError(f"a {type(value).__name__} is not turned into an array silently; call to_dense()")
    holder = np.empty((), object)
    holder[()] = value
    return holder


def check_single(x: TuckerTensor) -> TuckerTensor:
    """`x`, unless it is a batch of tensors, such as `vmap` returns."""
    if x.core.ndim > x.ndim:
        raise ValueError(
            f"this is a batch of tensors, of shape {x.core.shape[: -x.ndim]}; work on it under jax.vmap, or "
            "take one out with jax.tree.map(lambda a: a[i], batch)"
        )
    return x


def check_same_shape(a: Any, b: Any) -> None:
    """Refuse two tensors of different shapes, and batches of Tucker tensors."""
    for x in (a, b):
        if isinstance(x, TuckerTensor):
            check_single(x)
    if tuple(a.shape) != tuple(b.shape):
        raise ValueError(f"the tensors have different shapes, {tuple(a.shape)} and {tuple(b.shape)}")


def promoted(a: Any, b: Any) -> tuple[Any, Any]:
    """Two tensors or arrays in the dtype that holds both."""
    dtype = np.result_type(a.dtype, b.dtype)
    return (a, b) if a.dtype == b.dtype else (a.astype(dtype), b.astype(dtype))


def side_by_side(x: TuckerTensor, y: TuckerTensor) -> TuckerTensor:
    """X + Y, with the two cores on the diagonal of a larger one. Nothing is checked."""
    core = jnp.pad(x.core, [(0, r) for r in y.rank]) + jnp.pad(y.core, [(r, 0) for r in x.rank])
    return TuckerTensor(core, [jnp.hstack(pair) for pair in zip(x.factors, y.factors, strict=True)])


def inner(x: "TuckerTensor | ArrayLike", y: "TuckerTensor | ArrayLike") -> jax.Array:
    """The inner product ⟨X, Y⟩, which conjugates X as `np.vdot` does. One of them may be a dense array."""
    if not isinstance(x, TuckerTensor):
        if not isinstance(y, TuckerTensor):
            raise TypeError("inner needs at least one TuckerTensor")
        return inner(y, x).conj()
    other = y if isinstance(y, TuckerTensor) else dtypes.as_number(y, "the array")
    check_same_shape(x, other)
    left, right = promoted(x, other)
    return inner_in_range(in_range(left), in_range(right) if isinstance(right, TuckerTensor) else right)


def inner_in_range(x: TuckerTensor, y: TuckerTensor | jax.Array) -> jax.Array:
    """`inner` for operands of one dtype with their scale in the core, which compiles sooner."""
    return jnp.sum(x.core.conj() * contract(y, x.factors))


def contract(a: TuckerTensor | jax.Array, bases: Sequence[jax.Array], skip: int | None = None) -> jax.Array:
    """The dense array A ×ₖ Uₖᴴ, over all modes but `skip`."""
    if isinstance(a, TuckerTensor):
        pairs = enumerate(zip(bases, a.factors, strict=True))
        return multiply_all(a.core, [v if k == skip else long_matmul(adjoint(u), v) for k, (u, v) in pairs])
    if skip is None:
        return multiply_all(a, [adjoint(u) for u in bases])
    return multiply_some(a, {k: adjoint(u) for k, u in enumerate(bases) if k != skip})


def widen(x: TuckerTensor, width: checks.Shape) -> TuckerTensor:
    """Pad the core and the factors with zeros to at least `width`."""
    extra = [max(w - r, 0) for w, r in zip(width, x.rank, strict=True)]
    if not any(extra):
        return x
    factors = [jnp.pad(u, ((0, 0), (0, e))) for u, e in zip(x.factors, extra, strict=True)]
    return TuckerTensor(jnp.pad(x.core, [(0, e) for e in extra]), factors)


def leading_block(x: TuckerTensor, rank: Sequence[int]) -> TuckerTensor:
    """The tensor of the first `rank` columns of each factor."""
    return _block(x, [np.arange(r) for r in rank])


def _block(x: TuckerTensor, columns: Sequence[np.ndarray]) -> TuckerTensor:
    # The host needs less time for it than compiling for each new shape would take.
    x = jax.tree.map(np.asarray, x) if is_concrete(x) else x
    return TuckerTensor(x.core[np.ix_(*columns)], [u[:, c] for u, c in zip(x.factors, columns, strict=True)])


def balanced(x: TuckerTensor, is_needed: Any = True) -> TuckerTensor:
    """The same tensor with its size in the core, so that products of its parts stay in range."""
    core, factors = balance(x.core, x.factors, is_needed)
    return assemble(TuckerTensor, {"core": core, "factors": factors})


def in_range(x: TuckerTensor, is_needed: Callable[[], Any] = lambda: True) -> TuckerTensor:
    """`x`, or if its parts may not be safe to multiply and it `is_needed`, the `balanced` tensor."""
    return x if is_moderate(x.core, x.factors) else balanced(x, is_needed())


def product_rule(x: TuckerTensor, core: jax.Array, factors: Sequence[jax.Array | None]) -> TuckerTensor:
    """`core` ×ₖ Uₖ + Σₖ G ×ₖ `factors[k]` ×_{j≠k} Uⱼ, with twice the rank in each mode that is not `None`."""
    extra = [0 if w is None else r for w, r in zip(factors, x.rank, strict=True)]
    checks.check_size(x.shape, np.add(x.rank, extra).tolist(), f"a tensor of twice the rank {x.rank}")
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
    return safe_norm(orthonormalize(x).core)


@_norm.defjvp
def _norm_jvp(primals: tuple[TuckerTensor], tangents: tuple[TuckerTensor]) -> tuple[jax.Array, jax.Array]:
    # QR has no derivative at dependent columns, which every difference of close tensors has.
    (x,) = primals
    # At 0 the chain rule would lose the second derivative of the norm's square, so the norm is held at
    # the size of its own rounding.
    still, limits = jax.lax.stop_gradient(x), jnp.finfo(x.dtype)
    terms = multiply_all(jnp.abs(still.core), [jnp.diag(jnp.abs(u).max(axis=0)) for u in still.factors])
    largest, norm = terms.max(), _norm(x)
    floor = jnp.where(largest > 0, limits.eps * largest, limits.tiny**0.4)
    norm += jax.lax.stop_gradient(jnp.maximum(floor - norm, 0))
    unit = x.replace(core=x.core / norm.astype(x.dtype))
    return norm, jax.jvp(lambda y: inner_in_range(y, unit).real, primals, tangents)[1]


# Inside a `jit`, the rule need not be traced to compare two objectives.
_jitted_norm = jax.jit(_norm)


def tensor_shapes(shape: checks.Shape, rank: checks.Shape, dtype: Any) -> TuckerTensor:
    """A tensor with shapes in place of its arrays, for tracing."""
    core, *factors = (jax.ShapeDtypeStruct(sides, dtype) for sides in (rank, *zip(shape, rank, strict=True)))
    return assemble(TuckerTensor, {"core": core, "factors": tuple(factors)})
