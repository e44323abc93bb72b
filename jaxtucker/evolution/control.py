"""The size of the steps, and how `rtol` is shared among them.

A step may use the share of `rtol` that it has of the whole time, once for its time error and half of it for
rounding the rank. An error that L soon damps does not add up over the steps, so it may be larger.
"""

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.evolution.method import HORIZON, Step

# The first step's share of the time. It is not round, so that its nodes miss the zeros of a periodic field.
_FIRST = 1 / 37
# A step has at least this share, or it could never pass a jump in the field.
_LEAST_SHARE = 1e-3
# The safety factor for the next step's size, and the range of its change.
_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 10.0
# Relative errors and steps below this many eps are rounding.
_ROUNDING = 16


class Control(Pytree):
    """For the tolerance `rtol`, over a whole time of `span`."""

    rtol: jax.Array
    span: jax.Array

    @property
    def _rounding(self) -> float:
        return _ROUNDING * float(jnp.finfo(self.span.dtype).eps)

    def first(self) -> jax.Array:
        """The size to try first."""
        return _FIRST * self.span

    def fitted(self, wish: jax.Array, time: jax.Array, target: jax.Array) -> tuple[jax.Array, ...]:
        """A size near `wish` that divides the way to `target`; whether it gets there; if none is less."""
        least = jax.lax.stop_gradient(self._rounding * jnp.maximum(jnp.abs(time), jnp.abs(target)))
        count = jnp.ceil(jax.lax.stop_gradient(target - time) / jnp.maximum(wish, least) - 0.05)
        return (target - time) / jnp.maximum(count, 1), count <= 1, wish <= least

    def truncation(self, h: jax.Array) -> jax.Array:
        """The relative error that rounding the rank may cause in a step."""
        return jnp.maximum(self.rtol / 2 * jax.lax.stop_gradient(h) / self.span, self._rounding)

    def judged(self, step: Step, h: jax.Array, wish: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether a step of size `h` is good enough, and the size to try next."""
        h = jax.lax.stop_gradient(h)
        share = jnp.maximum(h / self.span, _LEAST_SHARE)
        excess = jnp.maximum(
            step.error / (self.rtol * jnp.maximum(share, 1 / HORIZON) + self._rounding),
            step.lasting / (self.rtol * share + self._rounding),
        )
        # The estimate grows as h⁵ and the share as h. A step that was cut short for a target may grow back.
        best = jnp.minimum(_SAFETY * h * excess**-0.25, jnp.maximum(_GROW * h, wish))
        return excess <= 1, jnp.fmax(best, _SHRINK * h)

    def is_cramped(self, step: Step, h: jax.Array) -> jax.Array:
        """Whether the step lost more than it may, for want of columns."""
        return step.lost > 1.25 * self.truncation(h)

    def counted(self, lost: jax.Array) -> jax.Array:
        """What a step's truncations use of `rtol`."""
        return jnp.maximum(lost - self._rounding, 0)
