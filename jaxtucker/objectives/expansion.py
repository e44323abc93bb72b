"""The tensor that an objective is handed: a sum that remembers its terms.

Second derivatives are taken at X + D, for a low-rank direction D. As one Tucker tensor that sum has twice the
rank and 2ᵈ times the core, but its entries can be read term by term. The terms are leaves of the pytree, so
they pass through `jit`, and sums and multiples keep them. Any other operation uses the large core, and XLA
drops that core if nothing does.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtucker._pytree import Pytree, assemble, static
from jaxtucker.sampling.gram import leading_outer
from jaxtucker.sampling.planning import Layouts, quickest_reading
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.reading import Reading
from jaxtucker.tensor.tucker import TuckerTensor, check_single, in_range


class Term(Pytree):
    """`weight` times a tensor, or times its change under a `velocity` of its core and factors.

    A term that `vanishes` is 0 where the objective is evaluated, and only its derivatives count.
    """

    weight: Any
    tensor: TuckerTensor
    velocity: TuckerTensor | None = None
    vanishes: bool = static(default=False)

    def read(self, reading: Reading, dtype: Any) -> jax.Array:
        """The entries of the term, in the kernel's order."""
        if self.velocity is None:
            entries = reading.read(self.tensor)
        else:
            entries = jax.jvp(reading.read, (self.tensor,), (self.velocity,))[1]
        entries = entries.astype(dtype) * jnp.asarray(self.weight, dtype)
        return _known_zero(entries) if self.vanishes else entries


class Tap(Pytree):
    """A term that is 0, through which the spectral method sees the gradient at the entries that are read.

    The derivative in `outlet` is `gram.leading_outer` of that gradient, from the `start` and `first` mode.
    """

    weight: Any
    outlet: jax.Array
    start: jax.Array
    first: jax.Array
    shape: Shape = static()

    def read(self, reading: Reading, dtype: Any) -> jax.Array:
        """Zeros, in the shape of what is read."""
        indices = reading.indices
        if indices is None:
            indices = jnp.moveaxis(jnp.indices(self.shape, jnp.int32), 0, -1)
        # Single entries that are read under `vmap` would each get a spectral start of their own.
        if indices.size < len(self.shape) * sum(self.shape):
            return jnp.zeros(indices.shape[:-1], dtype)
        zeros = _tapped(self.shape, self.outlet, indices, self.start, self.first)
        return zeros.astype(dtype) * jnp.asarray(self.weight, dtype)


@dataclasses.dataclass(frozen=True)
class Loan:
    """A solve's layouts, lent to a tensor. The reference is weak, since JAX's caches keep it."""

    layouts: Callable[[], Layouts | None] = dataclasses.field(default=lambda: None, compare=False)

    @classmethod
    def of(cls, layouts: Layouts | None) -> "Loan":
        return cls() if layouts is None else cls(weakref.ref(layouts))


class Expansion(TuckerTensor):
    """A Tucker tensor that is also the sum of its `terms`, or its own only term if there are none."""

    terms: tuple[Term | Tap, ...]
    loan: Loan = static()

    @classmethod
    def of(cls, x: TuckerTensor, terms: Any, loan: Loan) -> "Expansion":
        """`x`, which must be the sum of the `terms`."""
        return assemble(cls, {"core": x.core, "factors": x.factors, "terms": tuple(terms), "loan": loan})

    def __post_init__(self) -> None:
        # Only `dataclasses.replace` calls the constructor, with a core or factors that the terms do not give.
        self.__dict__["terms"] = ()

    def replace(self, **changes: Any) -> Any:
        """The result is a plain tensor, since the terms would no longer add up to it."""
        return TuckerTensor(self.core, self.factors).replace(**changes)

    def entries(self, indices: ArrayLike) -> jax.Array:
        return self._read(quickest_reading(indices, check_single(self).shape, self.loan.layouts()))

    def _read(self, reading: Reading) -> jax.Array:
        parts = [term.read(reading, self.dtype) for term in self.terms] or [reading.read(self.replace())]
        return reading.as_asked(sum(parts[1:], parts[0]))

    def astype(self, dtype: Any) -> TuckerTensor:
        return Expansion.of(super().astype(dtype), self.terms, self.loan)

    def __add__(self, other: TuckerTensor) -> TuckerTensor:
        if not isinstance(other, TuckerTensor):
            return NotImplemented
        other = other if isinstance(other, Expansion) else in_range(check_single(other))
        # Without a move there are no terms, so values and gradients are right whatever is done to the leaves.
        has_move = self.terms or getattr(other, "terms", ())
        return Expansion.of(
            super().__add__(other), _terms(self) + _terms(other) if has_move else (), self.loan
        )

    def __radd__(self, other: TuckerTensor) -> TuckerTensor:
        return self.__add__(other)

    def __neg__(self) -> TuckerTensor:
        return self * -1

    def _scaled(self, operation: Any, scalar: Any) -> TuckerTensor:
        if (x := self.replace()._scaled(operation, scalar)) is NotImplemented:
            return x
        number = jnp.asarray(scalar, x.dtype)
        terms = [t.replace(weight=operation(jnp.asarray(t.weight, x.dtype), number)) for t in self.terms]
        return Expansion.of(x, terms, self.loan)


def _terms(x: TuckerTensor) -> tuple[Term | Tap, ...]:
    return getattr(x, "terms", ()) or (Term(1.0, x.replace()),)


def _with_slope_one(value: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    function = jax.custom_jvp(lambda a: jnp.zeros_like(a))
    function.defjvp(lambda primals, tangents: (value(*primals), tangents[0]))
    return function


# Returns 0, with derivative 1. We differentiate only at D = 0, so this lets JAX skip reading D there, and
# reuse what the objective computes at X in every product with the Hessian.
_known_zero = jax.jit(_with_slope_one(_with_slope_one(jnp.zeros_like)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _zeros(shape: Shape, outlet: jax.Array, indices: jax.Array, start: jax.Array, first: jax.Array) -> Any:
    return jnp.zeros(indices.shape[:-1], outlet.dtype)


def _digest(shape: Shape, kept: Any, gradient: jax.Array) -> tuple[Any, ...]:
    indices, start, first = kept
    found = leading_outer(indices.reshape(-1, len(shape)), gradient.conj().ravel(), shape, start, first)
    return found, None, None, None


_zeros.defvjp(lambda shape, outlet, *kept: (_zeros(shape, outlet, *kept), kept), _digest)
_tapped = jax.jit(_zeros, static_argnums=0)
