"""`Objective`: a function of a Tucker tensor that is a pytree, with optional hints for solvers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, is_concrete, static
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.geometry.point import Point, abstract_point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.hessian import Product, plus, second_derivative, vector
from jaxtucker.tensor.checks import Shape, as_float
from jaxtucker.tensor.random import normal_arrays
from jaxtucker.tensor.tucker import TuckerTensor

_PROBES = 3

Function = Callable[..., jax.Array]


class Objective(Pytree):
    """Base class of objectives. Any callable of a `TuckerTensor` will do in place of one.

    A subclass is a frozen dataclass and a pytree, so new values in its fields do not compile
    again. It defines `__call__`. Objectives add, also to plain functions, and scale.
    The other methods are hints, which make solves faster.
    """

    def __call__(self, x: TuckerTensor) -> jax.Array:
        """The value. It must depend only on the tensor that `x` stands for."""
        raise TypeError(f"{type(self).__name__} must define __call__")

    def curvature(self, v: TangentVector) -> jax.Array | None:
        """The second derivative of s ↦ f(X + sV), or a bound on it. It gives the first step to try."""
        return None

    def diagonal(self, point: Point) -> TangentVector | None:
        """An estimate of the curvature along each coordinate, for `preconditioner="diagonal"`."""
        return None

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        """`evaluate` at a point in padded form, whose singular values a subclass may put to use."""
        return evaluate(self, point.tensor)

    def minibatch(self, key: jax.Array, size: int) -> "Objective | None":
        """An unbiased estimate of the objective from `size` random terms, if it is a sum over data."""
        return None

    def error(self, value: jax.Array) -> jax.Array | None:
        """The relative error that a value of f stands for, if f is a squared error."""
        return None

    def gradient_energy(self, x: TuckerTensor) -> list[jax.Array]:
        """For each mode, the squared norm of every slice of ∇f. By default an estimate from random fibres."""
        signs = [
            jnp.sign(z) for z in normal_arrays(jax.random.key(0), [(n, _PROBES) for n in x.shape], x.dtype)
        ]
        diagonal = jnp.zeros((_PROBES,) * x.ndim, x.dtype).at[(np.arange(_PROBES),) * x.ndim].set(1)
        # The addition is too small to change X, and its partials are fibres of ∇f times this size.
        eps, largest = jnp.finfo(x.dtype).eps, jnp.abs(x.core).max()
        size = eps * jnp.where(largest > 0, largest, eps) / math.prod(x.shape) ** 0.5
        fibres = jax.grad(lambda z: value_of(self, x + TuckerTensor(size * diagonal, z)))(signs)
        return [jnp.mean((fibre / size) ** 2, axis=1) for fibre in fibres]

    def gradient_norm(self, x: TuckerTensor) -> jax.Array:
        """‖∇f‖ in the space of all tensors."""
        return jnp.sqrt(self.gradient_energy(x)[np.argmax(x.shape)].sum())

    def _gauss_newton(self, point: Point, rank: jax.Array) -> Product:
        """The product with the Hessian of V ↦ f(X + V), in coordinates on the cone up to `rank`."""
        zero = jax.tree.map(jnp.zeros_like, point.tensor)
        with jax.default_matmul_precision("highest"):
            if self._is_ours and self.curvature(vector(point, zero, rank)) is not None:
                return jax.grad(lambda z: self.curvature(vector(point, z, rank)) / 2)  # type: ignore[operator]
            return second_derivative(
                lambda z: value_of(self, vector(point, z, rank).added_to(point.tensor.core)), zero
            )[1]

    def _thinned(self) -> "Objective | None":
        """An objective with nearly the same curvature, if there is one that costs much less."""
        return None

    @property
    def _loss(self) -> Any:
        """The completion loss among its terms, or `None`."""
        return None

    @property
    def dtype(self) -> np.dtype | None:
        """The precision of the data, which a solve then uses."""
        return None

    @property
    def _is_ours(self) -> bool:
        """Whether all of its code is the library's, which reads nothing but its fields."""
        return type(self).__module__.startswith("jaxtucker.")

    def __add__(self, other: Function) -> "Objective":
        return _Sum(self, as_objective(other)) if callable(other) else NotImplemented

    def __radd__(self, other: Function | int) -> "Objective":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def __mul__(self, weight: ArrayLike) -> "Objective":
        return (
            _Multiple(self, as_float(weight, "the weight"))
            if not callable(weight) and jnp.ndim(weight) == 0
            else NotImplemented
        )

    __rmul__ = __mul__
    __array_ufunc__ = None


class _Sum(Objective):
    first: Objective
    second: Objective

    def __call__(self, x: TuckerTensor) -> jax.Array:
        return self.first(x) + self.second(x)

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        return jax.tree.map(jnp.add, self.first.descent(point), self.second.descent(point))

    def curvature(self, v: TangentVector) -> jax.Array | None:
        first, second = self.first.curvature(v), self.second.curvature(v)
        return None if first is None or second is None else first + second

    def diagonal(self, point: Point) -> TangentVector | None:
        first, second = self.first.diagonal(point), self.second.diagonal(point)
        return first._plus(second) if first and second else first or second

    def minibatch(self, key: jax.Array, size: int) -> Objective | None:
        first, second = (
            self.first.minibatch(key, size),
            self.second.minibatch(jax.random.fold_in(key, 1), size),
        )
        return _Sum(first or self.first, second or self.second) if first or second else None

    def _gauss_newton(self, point: Point, rank: jax.Array) -> Product:
        first, second = self.first._gauss_newton(point, rank), self.second._gauss_newton(point, rank)
        return lambda z: plus(first(z), 1, second(z))

    def _thinned(self) -> Objective | None:
        first, second = self.first._thinned(), self.second._thinned()
        return _Sum(first or self.first, second or self.second) if first or second else None

    @property
    def _loss(self) -> Any:
        return self.first._loss or self.second._loss

    @property
    def dtype(self) -> np.dtype | None:
        return self.second.dtype if self.first.dtype is None else self.first.dtype

    @property
    def _is_ours(self) -> bool:
        return self.first._is_ours and self.second._is_ours


class _Multiple(Objective):
    term: Objective
    weight: jax.Array

    def _scaled(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: self.weight.astype(a.dtype) * a, tree)

    def __call__(self, x: TuckerTensor) -> jax.Array:
        return self._scaled(self.term(x))

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        return self._scaled(self.term.descent(point))

    def curvature(self, v: TangentVector) -> jax.Array | None:
        return self._scaled(self.term.curvature(v))

    def diagonal(self, point: Point) -> TangentVector | None:
        diagonal = self.term.diagonal(point)
        return diagonal and diagonal * self.weight

    def minibatch(self, key: jax.Array, size: int) -> Objective | None:
        batch = self.term.minibatch(key, size)
        return batch and _Multiple(batch, self.weight)

    def _gauss_newton(self, point: Point, rank: jax.Array) -> Product:
        product = self.term._gauss_newton(point, rank)
        return lambda z: self._scaled(product(z))

    @property
    def _loss(self) -> Any:
        return self.term._loss

    @property
    def dtype(self) -> np.dtype | None:
        return self.term.dtype

    @property
    def _is_ours(self) -> bool:
        return self.term._is_ours


class _Callable(Objective):
    """A user's callable, split into its arrays and the rest."""

    arrays: tuple[Any, ...]
    rest: tuple[Any, ...] = static()
    tree: Any = static()

    def __call__(self, x: TuckerTensor) -> jax.Array:
        leaves = [
            other.value if array is None else array
            for array, other in zip(self.arrays, self.rest, strict=True)
        ]
        function, args = self.tree.unflatten(leaves)
        return function(x, *args)

    @property
    def _is_ours(self) -> bool:
        return False


class _Static:
    """Makes any object a cache key: by its value if it has a hash, else by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key: Any = (hash(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


def as_objective(function: Function, args: tuple[Any, ...] = ()) -> Objective:
    """`x ↦ function(x, *args)` as a pytree. Arrays and floats become arguments of the compiled program."""
    if isinstance(function, Objective) and not args:
        return function
    if not callable(function):
        raise TypeError(f"expected a function of a TuckerTensor, not {type(function).__name__}")
    owner = getattr(function, "__self__", None)
    if isinstance(owner, Pytree):
        function = jax.tree_util.Partial(function.__func__, owner)  # type: ignore[attr-defined]
    leaves, tree = jax.tree.flatten((function, args))
    traced = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
    arrays = tuple(leaf if t else None for leaf, t in zip(leaves, traced, strict=True))
    return _Callable(
        arrays, tuple(_Static(None if t else leaf) for leaf, t in zip(leaves, traced, strict=True)), tree
    )


def check_parameter(value: Any, name: str, least: float, strict: bool = False) -> jax.Array:
    """A penalty's parameter as an array, checked where its value can be read."""
    array = as_float(value, name)
    if is_concrete(array):
        given = np.asarray(array)
        if not (np.isfinite(given) & ((given > least) if strict else (given >= least))).all():
            raise ValueError(
                f"{name} must be finite and {'above' if strict else 'at least'} {least}, not {value}"
            )
    return array


def per_mode(value: jax.Array, x: TuckerTensor, name: str) -> jax.Array:
    """A parameter as one number for each mode of `x`."""
    if value.shape not in ((), (x.ndim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {x.ndim} modes, not of shape {value.shape}"
        )
    return jnp.broadcast_to(value.astype(x.dtype), (x.ndim,))


def current(f: Objective | None, x: TuckerTensor, bound: Shape) -> Fingerprint:
    """What `f` and its gradient do right now, for tensors like `x`: a static key for jitted functions."""
    if f is None or f._is_ours:
        return Fingerprint()
    return fingerprint(
        lambda f, point: (f.descent(point), value_of(f, point.tensor)), f, abstract_point(x, bound, f.dtype)
    )


def value_of(f: Objective, x: TuckerTensor) -> jax.Array:
    """f(x) as a scalar in the precision of `x`."""
    with jax.default_matmul_precision("highest"):
        value = jnp.asarray(f(x))
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"the objective must return a real scalar, not {value.dtype}{list(value.shape)}")
    return value.astype(x.dtype)


def evaluate(f: Objective, x: TuckerTensor) -> tuple[jax.Array, TuckerTensor]:
    """f(x), and the partials of the antigradient −∇f."""
    with jax.default_matmul_precision("highest"):
        value, pullback = jax.vjp(lambda y: value_of(f, y), x)
        return value, pullback(jnp.array(-1, x.dtype))[0]
