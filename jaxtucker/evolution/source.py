"""A cubic polynomial in time that predicts the field, and its exact integral under exp(τL).

A polynomial is a `Terms` with the coefficients of θ⁰ to θ³, where θ is the share of a step. Like all terms
of a step, it is multiplied by the step's size.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxtucker._pytree import Pytree, all_finite, select
from jaxtucker.evolution.exponential import Exponential, propagated
from jaxtucker.evolution.terms import Terms, with_added, zeros
from jaxtucker.tensor.checks import Shape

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
    def none(cls, shape: Shape, width: Shape, dtype: Any) -> "Trend":
        """That of no step."""
        return cls(
            jnp.array(False), zeros(len(POWERS), shape, width, dtype), jnp.ones((), jnp.finfo(dtype).dtype)
        )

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
    flow: Sequence[Exponential], h: jax.Array, p: Terms, tolerance: jax.Array, wanted: jax.Array, old: Terms
) -> tuple[Terms, jax.Array]:
    """∫ exp((τ − s)L) p(θ + s/h) ds/h to τ = h/4, as a polynomial in θ, and what it misses.

    If it is not `wanted`, the result is `old`. Gauss's rule with two nodes gives it for a short τ, with an
    error of (τ‖L‖)⁴/4320. Then τ is doubled: the integral to 2τ is the one to τ, carried on by exp(τL), plus
    the same one shifted by τ.
    """
    longest = jnp.stack([e.unit for e in flow]).min() * 2 / len(flow) * (4320 * tolerance) ** 0.25
    doublings = jnp.clip(jnp.ceil(jnp.log2(jax.lax.stop_gradient(h) / 4 / longest)), 0, 60)
    short = h / 4 / 2**doublings
    gauss = jnp.asarray(0.5 + np.array([-1, 1]) / 12**0.5, h.dtype)

    def double(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, part, missed = carry
        is_first, span = number == 0, short * 2 ** jnp.maximum(number - 1, 0)
        part, weight = select(is_first, (p, short / h / 2), (part, jnp.ones_like(h)))
        delays = span * jnp.where(is_first, gauss, jnp.array([0, 1], h.dtype))
        both = jax.lax.map(lambda delay: propagated(flow, delay, part), delays)
        late, early = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
        first, second = (weight * shift((span - delay) / h) for delay in delays)
        part, more = with_added(late.mixed(first), [(early, second)])
        return number + 1, part, missed + more

    zero = jnp.zeros_like(doublings)
    return jax.lax.while_loop(lambda carry: wanted & (carry[0] <= doublings), double, (zero, old, zero))[1:]
