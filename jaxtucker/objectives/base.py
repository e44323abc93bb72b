"""`Objective`: a function of a Tucker tensor that is a pytree, and sums of such functions."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.geometry.unknowns import tensor_of, tensors_of
from jaxtucker.programs.closure import Call
from jaxtucker.tensor.dtypes import as_float
from jaxtucker.tensor.modes import times
from jaxtucker.tensor.tucker import TuckerTensor, in_range

Function = Callable[..., jax.Array]
PICK_ONE = "The library's objectives take one, so pick it with a function, as in lambda p: penalty(p['base'])"


class Objective(Pytree):
    """Base class of objectives. Any callable of a `TuckerTensor` will do in place of one.

    A subclass is a frozen dataclass and a pytree, so new values in its fields do not compile
    again. It defines `__call__`. Objectives add, also to plain functions, and scale.
    `error`, `minibatch` and `dtype` declare what no derivative can tell.
    """

    def __call__(self, x: Any) -> jax.Array:
        """The value. It must depend only on the tensor that `x` stands for."""
        raise TypeError(f"{type(self).__name__} must define __call__")

    def minibatch(self, key: jax.Array, size: int) -> "Objective | None":
        """An unbiased estimate of the objective from `size` random terms, if it is a sum over data."""
        return None

    def error(self, value: jax.Array) -> jax.Array | None:
        """The relative error that a value of f stands for, if f is a squared error."""
        return None

    @property
    def dtype(self) -> np.dtype | None:
        """That of the data. A solve takes its precision, and is complex if it or the start is."""
        return None

    def _terms(self) -> list[tuple[Any, "Objective"]]:
        """The objective as a weighted sum of others that are no sums."""
        return [(1.0, self)]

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
    """One of the library's objectives. It reads only its fields, so it need not be traced to be known.

    A subclass defines `value`. The other methods are quicker ways to what autodiff would give.
    """

    def __call__(self, x: Any) -> jax.Array:
        x = tensor_of(x, PICK_ONE)
        # The tensor that a solver hands over is of a subclass, and has its scale in the core already.
        return self.value(in_range(x) if type(x) is TuckerTensor else x)

    def value(self, x: TuckerTensor) -> jax.Array:
        """The objective as a function of the tensor alone."""
        raise NotImplementedError

    def descent(self, point: Point) -> tuple[jax.Array, TuckerTensor] | None:
        """The value and the partials of −∇f, at a point whose singular values are known."""
        return None

    def curvature(self, v: TangentVector) -> jax.Array | None:
        """The second derivative of s ↦ f(X + sV), or a bound on it."""
        return None

    def diagonal(self, point: Point) -> TangentVector | None:
        """An estimate of the curvature along each coordinate."""
        return None

    def near(self, point: Point) -> Objective:
        """An objective with the same gradient at `point`, whose second derivatives solvers take."""
        return self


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

    function: Call

    def __call__(self, x: Any) -> jax.Array:
        return self.function(x)


def as_objective(function: Function, args: tuple[Any, ...] = ()) -> Objective:
    """`x ↦ function(x, *args)` as a pytree. Arrays and floats become arguments of the compiled program."""
    is_ready = isinstance(function, Objective) and not args
    return function if is_ready else PlainFunction(Call.of(function, *args))  # type: ignore[return-value]


def check_parameter(value: Any, name: str, least: float, strict: bool = False) -> jax.Array:
    """A penalty's parameter as an array, checked where its value can be read."""
    array = as_float(value, name)
    if is_concrete(array):
        given = np.asarray(array)
        if not (np.isfinite(given) & ((given > least) if strict else (given >= least))).all():
            relation = "above" if strict else "at least"
            raise ValueError(f"{name} must be finite and {relation} {least}, not {value}")
    return array


def per_mode(value: jax.Array, x: TuckerTensor, name: str) -> jax.Array:
    """A real parameter as one number for each mode of `x`."""
    if value.shape not in ((), (x.ndim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {x.ndim} modes, not of shape {value.shape}"
        )
    return jnp.broadcast_to(value.astype(jnp.finfo(x.dtype).dtype), (x.ndim,))


def value_of(f: Function, params: Any) -> jax.Array:
    """The objective as a real scalar in the precision of the tensors."""
    with jax.default_matmul_precision("highest"):
        result = f(params)
    if not jax.tree_util.treedef_is_leaf(jax.tree.structure(result)) or result is None:
        raise TypeError(f"the objective must return one real scalar, not a {type(result).__name__}")
    value = jnp.asarray(result)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"the objective must return a real scalar, not {value.dtype}{list(value.shape)}")
    return jax.lax.convert_element_type(value, jnp.finfo(tensors_of(params)[0].dtype).dtype)


def value_and_descent(function: Callable[[Any], jax.Array], at: Any) -> tuple[jax.Array, Any]:
    """A real function's value, and its direction of steepest descent."""
    with jax.default_matmul_precision("highest"):
        value, pullback = jax.vjp(function, at)
        return value, jax.tree.map(jnp.conj, pullback(-jnp.ones_like(value))[0])
