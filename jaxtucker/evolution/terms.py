"""Several Tucker tensors in one set of factors, so that their linear combinations cost nothing.

To take in more, new factors are found from random fibres of all of them (a randomized range finder).
The core of the exact sum, whose ranks would add, is never formed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, select
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.decompositions import left_singular
from jaxtucker.tensor.modes import adjoint, divide, einsum, khatri_rao, matmul, multiply_all, safe_norm, times
from jaxtucker.tensor.tucker import TuckerTensor, balanced, widen

# Fibres beyond the width of a factor, and further ones that only measure what the factor misses.
_OVERSAMPLING, _CHECKS = 10, 6
# No tensor has less than this weight in the choice of the factors.
_LEAST_WEIGHT = 0.25
# What fibres show below this many eps of their size is their own rounding.
_ROUNDING = 8


def wider(width: int) -> int:
    """A width with enough spare columns to find a tensor of this one from random fibres."""
    return width + max(width // 2, 4)


class Terms(Pytree):
    """Tensors that share their `factors`. The first axis of `cores` counts them."""

    cores: jax.Array
    factors: tuple[jax.Array, ...]

    @classmethod
    def of(cls, x: TuckerTensor) -> "Terms":
        """One tensor."""
        x = balanced(x)
        return cls(x.core[None], x.factors)

    @classmethod
    def zeros(cls, count: int, shape: Shape, width: Shape, dtype: Any) -> "Terms":
        """`count` tensors that are 0."""
        factors = tuple(np.eye(n, w, dtype=dtype) for n, w in zip(shape, width, strict=True))
        return cls(*jax.device_put((np.zeros((count, *width), dtype), factors)))

    def term(self, number: int) -> TuckerTensor:
        """One of the tensors."""
        return TuckerTensor(self.cores[number], self.factors)

    def combination(self, weights: jax.Array) -> TuckerTensor:
        """The weighted sum of the tensors."""
        return TuckerTensor(einsum("m,m...->...", weights.astype(self.cores.dtype), self.cores), self.factors)

    def mixed(self, weights: jax.Array) -> "Terms":
        """One combination for each row of `weights`."""
        return self.replace(cores=einsum("lm,m...->l...", weights.astype(self.cores.dtype), self.cores))

    def widened(self, width: Shape) -> "Terms":
        """With the factors padded to `width`."""
        cores = jax.vmap(lambda core: widen(TuckerTensor(core, self.factors), width).core)(self.cores)
        return Terms(cores, widen(self.term(0), width).factors)


as_terms = stage(Terms.of)
# A sum of tensors, each alone in its `Terms`. As one Tucker tensor it would have a far larger core.
Parts = tuple[Terms, ...]


class Loss(Pytree):
    """What has not fitted into the width: the `total` of its norms, and its sum's `fibres` in each mode."""

    total: jax.Array
    fibres: tuple[jax.Array, ...]

    @classmethod
    def of(cls, residuals: Sequence[jax.Array], wholes: Sequence[jax.Array]) -> "Loss":
        """From its fibres, less what rounding does to those of the whole."""
        size, whole = (safe_norm(jnp.concatenate(fibres)) / _CHECKS**0.5 for fibres in (residuals, wholes))
        total = jnp.maximum(size - _ROUNDING * jnp.finfo(size.dtype).eps * whole, 0)
        return cls(total, tuple(times(a, divide(total, size)) for a in residuals))

    def norm(self) -> jax.Array:
        """About that of the sum."""
        return safe_norm(jnp.concatenate(self.fibres)) / _CHECKS**0.5

    def plus(self, other: "Loss") -> "Loss":
        """This and another."""
        return jax.tree.map(jnp.add, self, other)

    def scaled(self, weight: jax.Array) -> "Loss":
        """A multiple."""
        return jax.tree.map(lambda a: times(a, weight), self)


class Sketch(Pytree):
    """The random numbers for `Terms` of one size. They are the same at each step.

    Attributes:
        mix: The weights of the tensors in each fibre.
        probes: For each mode, the vector that each fibre is contracted with.
        zero: `Terms` of this size that are 0.
        no_fibres: The fibres of those.
        no_loss: A `Loss` of 0.
    """

    mix: jax.Array
    probes: tuple[jax.Array, ...]
    zero: Terms
    no_fibres: tuple[jax.Array, ...]
    no_loss: Loss

    @classmethod
    def of(cls, weights: np.ndarray, shape: Shape, width: Shape, dtype: Any) -> "Sketch":
        """For tensors whose sum with these `weights` matters most. It is that sum's loss that counts."""
        count, rng = max(width) + _OVERSAMPLING + _CHECKS, np.random.default_rng(0)
        # The checks have the same probes at every width, so that their losses can be added.
        probes = tuple(
            own.standard_normal((count, n)).astype(dtype)
            for own, n in zip(rng.spawn(len(shape)), shape, strict=True)
        )
        mix = rng.standard_normal((count, len(weights))) * np.maximum(weights, _LEAST_WEIGHT)
        mix[:_CHECKS] = weights
        zero, no_fibres = Terms.zeros(len(weights), shape, width, dtype), [z.T * 0 for z in probes]
        no_loss = Loss(np.zeros((), np.finfo(dtype).dtype), tuple(z[:, :_CHECKS] for z in no_fibres))  # type: ignore[arg-type]
        return cls(*jax.device_put((mix.astype(dtype), probes, zero, tuple(no_fibres), no_loss)))


class Addend(NamedTuple):
    """Some `tensors`, and the multiples of them to add to each of the terms, as rows, if it is `wanted`."""

    tensors: Terms
    weights: Any
    wanted: Any = None

    def applied(self, change: Any, carry: Any) -> Any:
        """`change(carry, tensors, weights)` if this is wanted, and else `carry`."""
        if self.wanted is None:
            return change(carry, self.tensors, self.weights)
        return when(self.wanted, lambda carry: change(carry, self.tensors, self.weights), carry)


def added(sketch: Sketch, terms: Terms, new: Sequence[Addend], missed: Loss) -> tuple[Terms, Loss]:
    """The sums in orthonormal factors of the same widths, and `missed` plus about what those miss.

    Each addend has stages of its own, so that they serve every field whose parts have these shapes.
    """
    terms, missed = _rebased(sketch, terms, _sampled_all(sketch, new), missed)
    for addend in new:
        terms = addend.applied(_joined, terms)
    return terms, missed


def summed(sketch: Sketch, parts: Parts) -> tuple[TuckerTensor, Loss]:
    """The sum of the `parts` at the sketch's width, and about what it misses."""
    terms, missed = added(sketch, sketch.zero, _as_first(sketch, parts), sketch.no_loss)
    return _first(terms), missed


def compared(sketch: Sketch, parts: Parts, others: Parts | None = None) -> tuple[jax.Array, Loss]:
    """About the norm of the sum of the `parts`, and its difference from that of any `others`."""
    fibres = _sampled_all(sketch, _as_first(sketch, parts))
    return _compared(fibres, fibres if others is None else _sampled_all(sketch, _as_first(sketch, others)))


def _as_first(sketch: Sketch, parts: Parts) -> list[Addend]:
    weights = np.eye(sketch.mix.shape[1], 1, dtype=jnp.finfo(sketch.mix.dtype).dtype)
    return [Addend(part, weights) for part in parts]


@stage
def _first(terms: Terms) -> TuckerTensor:
    return terms.term(0)


@stage
def _compared(fibres: Any, others: Any) -> tuple[jax.Array, Loss]:
    # Each mode shows the whole difference, and a loss is the sum of the modes' squares.
    checks = [a[:, :_CHECKS] for a in fibres]
    residuals = [(a - b[:, :_CHECKS]) / len(fibres) ** 0.5 for a, b in zip(checks, others, strict=True)]
    return safe_norm(fibres[0]) / fibres[0].shape[1] ** 0.5, Loss.of(residuals, checks)


def _sampled_all(sketch: Sketch, new: Sequence[Addend]) -> tuple[jax.Array, ...]:
    fibres = sketch.no_fibres
    for addend in new:
        fibres = addend.applied(lambda *args: _sampled(sketch.mix, sketch.probes, *args), fibres)
    return fibres


@stage
def _sampled(mix: jax.Array, probes: Any, fibres: Any, x: Terms, weights: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(map(jnp.add, fibres, _fibres(x, matmul(mix, weights.astype(mix.dtype)), probes)))


@stage
def _rebased(sketch: Sketch, terms: Terms, more: Any, missed: Loss) -> tuple[Terms, Loss]:
    """`terms` in factors that also span the fibres in `more`."""
    samples = list(map(jnp.add, _fibres(terms, sketch.mix, sketch.probes), more))
    bases = [
        jnp.eye(w, dtype=a.dtype) if w == len(a) else left_singular(a[:, _CHECKS:], w)[0][:, :w]
        for a, w in zip(samples, terms.cores.shape[1:], strict=True)
    ]

    def loss(fibres: Sequence[jax.Array]) -> Loss:
        checks = [a[:, :_CHECKS] for a in fibres]
        return Loss.of(
            [a - matmul(q, matmul(adjoint(q), a)) for a, q in zip(checks, bases, strict=True)], checks
        )

    # A loss that the rounding of the sum hides can still add up. It shows in the addends alone.
    of_sum, of_addends = loss(samples), loss(more)
    return Terms(projected(terms, bases), tuple(bases)), missed.plus(
        select(of_sum.total > 0, of_sum, of_addends)
    )


@stage
def _joined(terms: Terms, x: Terms, weights: jax.Array) -> Terms:
    return terms.replace(
        cores=terms.cores + x.replace(cores=projected(x, terms.factors)).mixed(weights).cores
    )


def projected(terms: Terms, bases: Sequence[jax.Array]) -> jax.Array:
    """The cores of the tensors in other, orthonormal factors."""
    changes = []
    for q, u in zip(bases, terms.factors, strict=True):
        # The lengths of computed singular vectors are biased, which would shrink the state at every stage.
        rough = matmul(adjoint(q), u)
        changes.append(rough + matmul(adjoint(q), u - matmul(q, rough)))
    return jax.vmap(lambda core: multiply_all(core, changes))(terms.cores)


def _fibres(terms: Terms, mix: jax.Array, probes: Sequence[jax.Array]) -> list[jax.Array]:
    """For each mode, columns that are a `mix` of the tensors, contracted with a probe in each other mode."""
    links = [matmul(z, u) for z, u in zip(probes, terms.factors, strict=True)]
    order, fibres = len(links), []
    # Only the first contraction reads the whole cores, so all modes but one share it.
    partial = [
        einsum(
            "sa,a...->s...",
            khatri_rao([mix, links[k]]),
            jax.lax.collapse(terms.cores.swapaxes(1, k + 1), 0, 2),
        )
        for k in (0, 1)
    ]
    for mode, u in enumerate(terms.factors):
        array, modes = (partial[0], range(1, order)) if mode else (partial[1], (0, *range(2, order)))
        for axis, k in reversed(list(enumerate(modes, 1))):
            array = array if k == mode else einsum("s...a,sa->s...", jnp.moveaxis(array, axis, -1), links[k])
        fibres.append(matmul(u, array.T))
    return fibres
