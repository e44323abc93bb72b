"""The quadratic model of an objective at a point: f(X + D) ≈ f(X) + ⟨∇f, D⟩ + ½⟨D, H D⟩.

It is all that a solver sees of an objective. H is the Hessian in the space of all tensors, without the
manifold's curvature; for a sum of squares it gives Gauss-Newton steps. Neither ∇f nor H is formed. The model
is only ever restricted to a linear family of low-rank directions D, and autodiff does the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._closure import traced
from jaxtucker._tracing import Fingerprint, fingerprint, primitives
from jaxtucker.geometry.point import Point, abstract_point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import (
    Objective,
    TensorObjective,
    is_opaque,
    value_and_descent,
    value_of,
    weighted_sum,
)
from jaxtucker.objectives.hessian import Coordinates, Product, dot, plus, vector, zeros_like
from jaxtucker.objectives.unknowns import Direction, Others, shifted
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, full_precision
from jaxtucker.tensor.reading import Reading, readers
from jaxtucker.tensor.tucker import TuckerTensor, product_rule, real_gradient, side_by_side

# Operations through which autodiff may find no second derivative, or a wrong one.
_FIRST_ORDER_ONLY = ("custom_vjp", "pure_callback", "io_callback", "ffi_call")


class Move(NamedTuple):
    """A low-rank direction D: the sum of the parts that are not `None`.

    Attributes:
        tangent: A vector at the model's point.
        others: A change of the other unknowns, in their units.
        anchor: Any tensor, which is not part of D itself.
        core: A change of the anchor's core.
        factors: A change of its factors.
    """

    tangent: TangentVector | None = None
    others: jax.Array | None = None
    anchor: TuckerTensor | None = None
    core: Any = None
    factors: tuple[jax.Array, ...] | None = None


class Model:
    """The model of `f` at `point`, with the `others` among the unknowns. It lives within one trace."""

    def __init__(self, f: Objective, point: Point, others: Others | None = None) -> None:
        self.f, self.point, self.others = f, point, others

    def descent(self) -> tuple[jax.Array, TuckerTensor, Others | None]:
        """The value, the partials of −∇f, and `others` with their part of −∇f."""
        others = self.others
        if others is None:
            return *self.f.descent(self.point), None

        def of_term(term: Objective) -> tuple[jax.Array, Any]:
            if isinstance(term, TensorObjective):
                value, partials = term.descent(self.point)
                return value, (partials, jnp.zeros_like(others.values))
            return value_and_descent(
                lambda at: value_of(term, at[0], others.replace(values=at[1])),
                (self.point.tensor, others.values),
            )

        value, (partials, descent) = weighted_sum([(w, of_term(term)) for w, term in self.f._terms()])
        return value, partials, others.replace(descent=descent)

    @full_precision
    def curvature(self, v: Direction, rough: bool = False) -> tuple[jax.Array | None, bool]:
        """⟨V, H V⟩ if it costs less than a gradient, and whether a hint vouches for it over a whole step.

        A `rough` one may come from a sample of the data.
        """
        parts, sure = [], True
        for weight, term in self.f._terms():
            sampled = rough and term._is_entrywise and self._can_sample(term)
            has_hint = not sampled and (v.others is None or not is_opaque(term))
            found = term.curvature(v) if has_hint else None
            sure &= found is not None
            if found is None:
                if not self._is_twice_differentiable:
                    return None, False
                found = self._bend(term, v, sampled)
            parts.append((weight, found))
        return weighted_sum(parts), sure

    @full_precision
    def restricted(self, family: Callable[[Any], Move], zero: Any) -> tuple[Any, Product]:
        """The antigradient in z and the Hessian's product, along D = `family(z)`, which is linear in z.

        `zero` is z = 0. Without a second derivative, products are differences of gradients.
        """
        terms = [(weight, term._near(self.point)) for weight, term in self.f._terms()]
        gradient = real_gradient(lambda z: weighted_sum([(w, self._at(f, family(z))) for w, f in terms]))
        if self._is_twice_differentiable:
            here, product = jax.linearize(gradient, zero)
            return jax.tree.map(jnp.negative, here), product
        here, norm = gradient(zero), self.point.norm()

        @full_precision
        def difference(z: Any) -> Any:
            step = divide(
                jnp.finfo(norm.dtype).eps ** 0.5 * jnp.where(norm > 0, norm, 1), jnp.sqrt(dot(z, z))
            )
            return jax.tree.map(lambda a: divide(a, step), plus(gradient(plus(zero, step, z)), -1, here))

        return jax.tree.map(jnp.negative, here), difference

    def hessian(self, rank: jax.Array) -> Product:
        """The product with H, in coordinates on the tangent cone up to `rank`."""
        return self.restricted(lambda z: _move(vector(self.point, z, rank)), self.zero())[1]

    @full_precision
    def digest_of_entries(self, digest: Callable[..., jax.Array], like: jax.Array, *args: Any) -> jax.Array:
        """`digest(indices, gradient, *args)` of ∇f at the entries that the objective reads, or else 0.

        The result has the shape of `like`. If there are several sets of entries, their results are added.
        """

        # Autodiff hands the gradient to a rule for the reverse pass, which hands back the digest in its
        # place.
        @jax.custom_vjp
        def tapped(entries: jax.Array, outlet: jax.Array, indices: Any, args: Any) -> jax.Array:
            return entries

        tapped.defvjp(
            lambda entries, _, *rest: (entries, rest),
            lambda rest, gradient: (None, digest(rest[0], gradient.conj().ravel(), *rest[1]), None, None),
        )

        def value(outlet: jax.Array) -> jax.Array:
            def tap(reading: Reading) -> jax.Array:
                entries, indices = reading.read(self.point.tensor), reading.indices
                indices = (
                    jnp.indices(x.shape, jnp.int32).reshape(x.ndim, -1).T if indices is None else indices
                )
                # Single entries that are read under `vmap` would each get a digest of their own.
                is_many = entries.size >= sum(x.shape)
                return reading.as_asked(tapped(entries, outlet, indices, args) if is_many else entries)

            x = self.point.tensor.replace()
            readers[x] = tap
            return value_of(self.f, x, self.others)

        return jax.grad(value)(like)

    def zero(self) -> Coordinates:
        """The coordinates of no direction."""
        return zeros_like((self.point.tensor, None if self.others is None else self.others.values))

    @functools.cached_property
    def _is_twice_differentiable(self) -> bool:
        if not is_opaque(self.f):
            return True
        names = primitives(lambda: value_of(self.f, self.point.tensor, self.others))
        return not any(name in names for name in _FIRST_ORDER_ONLY)

    def _can_sample(self, f: Objective) -> bool:
        """Whether `f` reads entries that have a `Reading.sample`."""
        readings: list[Reading] = []

        def note(reading: Reading) -> jax.Array:
            readings.append(reading)
            return reading.as_asked(reading.read(self.point.tensor))

        readers[x := self.point.tensor.replace()] = note
        jax.eval_shape(lambda: value_of(f, x, self.others))
        return any(reading.sample is not None for reading in readings)

    def _bend(self, f: Objective, v: Direction, sampled: bool) -> jax.Array:
        """The second derivative along `v`, in forward mode."""
        zero = jnp.zeros((), jnp.finfo(v.core.dtype).dtype)

        def slope(t: jax.Array) -> jax.Array:
            return jax.jvp(lambda s: self._at(f, _move(v * s), sampled), (t,), (zero + 1,))[1]

        return jax.jvp(slope, (zero,), (zero + 1,))[1]

    def _at(self, f: Objective, move: Move, sampled: bool = False) -> jax.Array:
        """f(X + D). With second derivatives, only those at D = 0 are wanted of it."""
        x = self.point.tensor
        total, curves = x.replace(), []
        if move.tangent is not None:
            total = move.tangent.added_to(x.core)
            curves.append((x, move.tangent.velocity))
        if (y := move.anchor) is not None:
            total = side_by_side(total, product_rule(y, move.core, move.factors or [None] * x.ndim))
            curves.append((y, y.replace(core=move.core, factors=move.factors or zeros_like(y.factors))))

        # The sum has twice the rank, and 2ᵈ times the core. Its entries are read at the cost of the terms.
        def by_terms(reading: Reading) -> jax.Array:
            read = reading.sample if sampled and reading.sample else reading.read
            changes = [jax.jvp(read, (at,), (velocity,))[1] for at, velocity in curves]
            terms = map(_known_zero, changes) if self._is_twice_differentiable else changes
            return reading.as_asked(sum(terms, reading.read(x)))

        readers[total] = by_terms
        return value_of(f, total, shifted(self.others, move.others))


def _move(v: Direction) -> Move:
    return Move(v, v.others)


def _with_slope_one(value: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    function = jax.custom_jvp(lambda a: jnp.zeros_like(a))
    function.defjvp(lambda primals, tangents: (value(*primals), tangents[0]))
    return function


# The identity, for an argument that is 0. Differentiated twice it leaves a constant, so the argument is never
# computed, and all that the objective does at X is seen not to depend on the direction.
_known_zero = _with_slope_one(_with_slope_one(jnp.zeros_like))


def current(f: Objective, point: Point, others: Others | None = None) -> Fingerprint:
    """What `f` and its gradient do right now, at such shapes: a static key for compiled programs."""
    if not is_opaque(f):
        return Fingerprint()
    return fingerprint(lambda f, p, o: (Model(f, p, o).descent(), value_of(f, p.tensor, o)), f, point, others)


def known(f: Objective, x: TuckerTensor, bound: Shape) -> tuple[Objective, Fingerprint]:
    """A function of the tensor alone, traced for this bound, and `current` of it."""
    point = abstract_point(x, bound)
    f = traced(f, point.tensor)
    return f, current(f, point)
