"""`Objective`: a function of a Tucker tensor that is a pytree, with optional hints for solvers."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._closure import Closure
from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.unknowns import Others, params_of, tensor_of
from jaxtucker.tensor.checks import as_float
from jaxtucker.tensor.modes import squares, times
from jaxtucker.tensor.random import random_signs
from jaxtucker.tensor.tucker import TuckerTensor

_PROBES = 3

Function = Callable[..., jax.Array]


class Objective(Pytree):
    """Base class of objectives. Any callable of a `TuckerTensor` will do in place of one.

    A subclass is a frozen dataclass and a pytree, so new values in its fields do not compile
    again. It defines `__call__`. Objectives add, also to plain functions, and scale.
    `curvature`, `diagonal` and `descent` are hints: quicker ways to what autodiff would give.
    `error`, `minibatch` and `dtype` declare what no derivative can tell.
    """

    # Whether it treats all entries alike, so that a sample of them tells its curvature.
    _is_entrywise: ClassVar[bool] = False

    def __call__(self, x: Any) -> jax.Array:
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
        signs = random_signs(0, [(n, _PROBES) for n in x.shape], x.dtype)
        diagonal = jnp.zeros((_PROBES,) * x.ndim, x.dtype).at[(np.arange(_PROBES),) * x.ndim].set(1)
        # The addition is too small to change X, and its partials are fibres of ∇f times this size.
        eps, largest = jnp.finfo(x.dtype).eps, jnp.abs(x.core).max()
        size = eps * jnp.where(largest > 0, largest, eps) / math.prod(x.shape) ** 0.5
        fibres = jax.grad(lambda z: value_of(self, x + TuckerTensor(times(diagonal, size), z)))(signs)
        return [jnp.mean(squares(times(fibre, 1 / size)), axis=1) for fibre in fibres]

    def gradient_norm(self, x: TuckerTensor) -> jax.Array:
        """‖∇f‖ in the space of all tensors."""
        return jnp.sqrt(self.gradient_energy(x)[np.argmax(x.shape)].sum())

    @property
    def dtype(self) -> np.dtype | None:
        """That of the data. A solve takes its precision, and is complex if it or the start is."""
        return None

    def _terms(self) -> list[tuple[Any, "Objective"]]:
        """The objective as a weighted sum of others that are no sums."""
        return [(1.0, self)]

    def _near(self, point: Point) -> "Objective":
        """An objective with the same gradient at `point`, whose second derivatives the model takes."""
        return self

    def _count(self) -> int | None:
        """How many numbers the objective holds the tensor to, if that is known."""
        return None

    def __add__(self, other: Function) -> "Objective":
        return Sum.of(self._terms() + as_objective(other)._terms()) if callable(other) else NotImplemented

    def __radd__(self, other: Function | int) -> "Objective":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def __mul__(self, weight: ArrayLike) -> "Objective":
        if callable(weight) or jnp.ndim(weight):
            return NotImplemented
        factor = as_float(weight, "the weight")
        return Sum.of([(times(factor, w), term) for w, term in self._terms()])

    __rmul__ = __mul__
    __array_ufunc__ = None


class TensorObjective(Objective):
    """One of the library's objectives. It reads only its fields, and the tensor among the unknowns."""

    def __call__(self, x: Any) -> jax.Array:
        return self._value(tensor_of(x))

    def _value(self, x: TuckerTensor) -> jax.Array:
        raise NotImplementedError


def is_opaque(f: Objective) -> bool:
    """Whether `f` has code of the user's in it, which may read anything and must be traced to be known."""
    return not all(isinstance(term, TensorObjective) for _, term in f._terms())


def weighted_sum(parts: list[tuple[Any, Any]]) -> Any:
    """Σ weight · tree, for pytrees of one structure."""
    scaled = [jax.tree.map(lambda a, w=weight: times(jnp.asarray(a), w), tree) for weight, tree in parts]
    return functools.reduce(functools.partial(jax.tree.map, operator.add), scaled)


class Sum(Objective):
    """A weighted sum of objectives that are no sums."""

    weights: tuple[Any, ...]
    terms: tuple[Objective, ...]

    @classmethod
    def of(cls, parts: list[tuple[Any, Objective]]) -> "Sum":
        """From pairs of a weight and a term."""
        return cls(*zip(*parts, strict=True))

    def _terms(self) -> list[tuple[Any, Objective]]:
        return list(zip(self.weights, self.terms, strict=True))

    def __call__(self, x: Any) -> jax.Array:
        return weighted_sum([(w, term(x)) for w, term in self._terms()])

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor]:
        return weighted_sum([(w, term.descent(point)) for w, term in self._terms()])

    def curvature(self, v: TangentVector) -> jax.Array | None:
        parts = [(w, term.curvature(v)) for w, term in self._terms()]
        return None if any(part is None for _, part in parts) else weighted_sum(parts)

    def diagonal(self, point: Point) -> TangentVector | None:
        parts = [d * w for w, term in self._terms() if (d := term.diagonal(point))]
        return functools.reduce(TangentVector._plus, parts) if parts else None

    def minibatch(self, key: jax.Array, size: int) -> Objective | None:
        keys = [jax.random.fold_in(key, i) if i else key for i in range(len(self.terms))]
        batches = [term.minibatch(k, size) for k, term in zip(keys, self.terms, strict=True)]
        parts = [(batch or term) * w for batch, (w, term) in zip(batches, self._terms(), strict=True)]
        return functools.reduce(operator.add, parts) if any(batches) else None

    def error(self, value: jax.Array) -> jax.Array | None:
        return self.terms[0].error(times(value, 1 / self.weights[0])) if len(self.terms) == 1 else None

    @property
    def dtype(self) -> np.dtype | None:
        return next((term.dtype for term in self.terms if term.dtype is not None), None)


class PlainFunction(Objective):
    """A user's function, with its arguments."""

    function: Closure

    def __call__(self, x: Any) -> jax.Array:
        return self.function(x)


class _OfTensor(Objective):
    """A function of the tensor alone, with the other unknowns held."""

    f: Objective
    others: Others

    def __call__(self, x: TuckerTensor) -> jax.Array:
        return self.f(self.others.join(x))


def of_tensor(f: Objective, others: Others | None) -> Objective:
    """`f` as a function of the tensor alone."""
    return f if others is None else _OfTensor(f, others)


def as_objective(function: Function, args: tuple[Any, ...] = ()) -> Objective:
    """`x ↦ function(x, *args)` as a pytree. Arrays and floats become arguments of the compiled program."""
    return (
        function
        if isinstance(function, Objective) and not args
        else PlainFunction(Closure.of(function, args))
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
    """A real parameter as one number for each mode of `x`."""
    if value.shape not in ((), (x.ndim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {x.ndim} modes, not of shape {value.shape}"
        )
    return jnp.broadcast_to(value.astype(jnp.finfo(x.dtype).dtype), (x.ndim,))


def value_of(f: Function, x: TuckerTensor, others: Others | None = None) -> jax.Array:
    """The objective as a real scalar in the precision of `x`."""
    with jax.default_matmul_precision("highest"):
        value = jnp.asarray(f(params_of(x, others)))
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"the objective must return a real scalar, not {value.dtype}{list(value.shape)}")
    return value.astype(jnp.finfo(x.dtype).dtype)


def value_and_descent(function: Callable[[Any], jax.Array], at: Any) -> tuple[jax.Array, Any]:
    """A real function's value, and its direction of steepest descent."""
    with jax.default_matmul_precision("highest"):
        value, pullback = jax.vjp(function, at)
        return value, jax.tree.map(jnp.conj, pullback(-jnp.ones_like(value))[0])


def evaluate(f: Objective, x: TuckerTensor) -> tuple[jax.Array, TuckerTensor]:
    """f(x), and the partials of the antigradient −∇f."""
    return value_and_descent(functools.partial(value_of, f), x)
