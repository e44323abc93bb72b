"""A cubic polynomial in time that predicts the field, and its exact integral under exp(τL).

A polynomial is a `Terms` with the coefficients of θ⁰ to θ³, where θ is the share of a step. Like all terms
of a step, it is multiplied by the step's size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxtucker._pytree import Pytree, all_finite, select
from jaxtucker.evolution.exponential import Exponential, propagated
from jaxtucker.evolution.terms import Addend, Sketch, Terms, added
from jaxtucker.programs.flow import loop
from jaxtucker.programs.stage import stage

POWERS = np.arange(4)


class Trend(Pytree):
    """What a step learned about the field, for the next one.

    Attributes:
        stands: Whether the field stood still, as a source does, rather than moved with L.
        change: If so, the polynomial of its change.
        size: The size of the step that this refers to.
    """

    stands: jax.Array
    change: Terms
    size: jax.Array

    @classmethod
    def none(cls, zero: Terms) -> "Trend":
        """That of no step, from a polynomial that is 0."""
        return cls(np.False_, zero, np.ones((), jnp.finfo(zero.cores.dtype).dtype))  # type: ignore[arg-type]

    def over(self, h: jax.Array) -> Terms:
        """The change since the start of a step of size `h`."""
        scales = jnp.stack([(h / self.size) ** int(k + 1) * int(k > 0) for k in POWERS])
        change = self.change.mixed(jnp.diag(scales))
        return select(all_finite(change), change, jax.tree.map(jnp.zeros_like, change))

    def continued(self) -> "Trend":
        """For a step that starts where this one ended."""
        return self.replace(change=self.change.mixed(shift(jnp.ones_like(self.size))))


def shift(by: jax.Array) -> jax.Array:
    """The matrix that turns the coefficients of p(θ) into those of p(θ + `by`). Row 0 evaluates p there."""
    powers = jnp.stack([by ** int(k) for k in POWERS])
    binomials = scipy.special.comb(POWERS[None, :], POWERS[:, None])
    return jnp.asarray(binomials, by.dtype) * powers[np.abs(POWERS[None, :] - POWERS[:, None])]


def fit_weights(nodes: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each node, its value's part in the coefficients of a fit to the change since the first node."""
    weights = np.linalg.pinv(used[:, None] * nodes[:, None] ** POWERS * (POWERS > 0)).T
    weights[0] = -weights.sum(axis=0)
    return weights


def integral(
    flow: Sequence[Exponential], sketch: Sketch, h: jax.Array, p: Terms, rtol: Any
) -> tuple[Terms, Any]:
    """∫ exp((τ − s)L) p(θ + s/h) ds/h to τ = h/4, as a polynomial in θ, and what it misses.

    Gauss's rule with two nodes gives it for a short τ, with an error of (τ‖L‖)⁴/4320. Then τ is doubled: the
    integral to 2τ is the one to τ, carried on by exp(τL), plus the same one shifted by τ.
    """
    norms = [e.norm for e in flow]

    def double(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, number, part, missed = carry
        turn = _turn(number, norms, h, rtol)
        late, early = (propagated(flow, delay, part) for delay in turn.delays)
        part, missed = added(sketch, _mixed(late, turn.weights[0]), [Addend(early, turn.weights[1])], missed)
        return turn.goes_on, turn.following, part, missed

    return loop(lambda carry: carry[0], double, (np.True_, np.int32(0), p, sketch.no_loss))[2:]


class _Turn(NamedTuple):
    """By how long to carry on two copies of a polynomial, and the matrices with which they are added."""

    delays: tuple[jax.Array, ...]
    weights: tuple[jax.Array, ...]
    goes_on: jax.Array
    following: jax.Array


@stage
def _turn(number: jax.Array, norms: Any, h: jax.Array, rtol: jax.Array) -> _Turn:
    """Turn 0 is Gauss's rule, and each later one is a doubling."""
    longest = (4320 * rtol) ** 0.25 / sum(norms)
    doublings = jnp.clip(jnp.ceil(jnp.log2(h / 4 / longest)), 0, 60)
    short, is_first, count = h / 4 / 2**doublings, number == 0, number.astype(h.dtype)
    span, weight = short * 2 ** jnp.maximum(count - 1, 0), jnp.where(is_first, short / h / 2, 1)
    gauss = jnp.asarray(0.5 + np.array([-1, 1]) / 12**0.5, h.dtype)
    delays = tuple(span * jnp.where(is_first, gauss, jnp.array([0, 1], h.dtype)))
    return _Turn(delays, tuple(weight * shift((span - d) / h) for d in delays), count < doublings, number + 1)


_mixed = stage(Terms.mixed)
