"""The size of the steps, and the accounts that hold a whole path to its tolerance.

A tensor's tolerance is `rtol` times its norm, plus `atol`. Errors are counted as shares of that. A step may
use the share that it has of the whole time, and more for an error that L soon damps. What it leaves goes into
a reserve, which pays for a step across a jump in the field, whose error shrinks only as its share does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.evolution.method import HORIZON

# The first step's share of the time, and of the longest step. That is not round, so that its nodes miss the
# zeros of a periodic field.
_FIRST, _FIRST_OF_LONGEST = 1 / 7, 0.34
# A step has at least this share. Where so many are needed, the estimate is far above the error.
_LEAST_SHARE = 1e-3
# The safety factor for the next step's size, and the range of its change.
_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 10.0
# The most that the reserve holds, and the part of it that one step may take.
_RESERVE, _DRAW = 0.25, 1 / 8
# While a greater width is at hand, what does not fit may take this share, of which half is free at once.
_CRAMPED = 0.4
# The shares that may be dropped on purpose: in all, of which a fifth is free at once, and in one step.
_TRIMMED, _TRIM = 0.4, 0.01


class Errors(NamedTuple):
    """Fields of `method.Outcome` with a number for each tensor, and the step's `rounding` in eps."""

    size: jax.Array
    error: jax.Array
    lasting: jax.Array
    damping: Any = None
    rounding: Any = None


class Accounts(Pytree):
    """Where a path stands. All but the first five have a number for each tensor.

    Attributes:
        wish: The size to try for the next step.
        reserve: See above.
        lost: The sum of the shares that have not fitted into the width.
        drift: The share that the sum of those tensors has. Noise that is lost again and again cancels in it.
        is_verified: Whether the errors from rounding are within the tolerance.
        atol: The absolute tolerance.
        trimmed: The sum of the shares that have been dropped on purpose.
        unresolved: The absolute errors of the steps that were too long, yet could not be shorter.
        rounding: The relative error that rounding may have caused.
        jitter: The same for the rounding of the time that the field reads.
    """

    wish: jax.Array
    reserve: jax.Array
    lost: jax.Array
    drift: jax.Array
    is_verified: jax.Array
    atol: jax.Array
    trimmed: jax.Array
    unresolved: jax.Array
    rounding: jax.Array
    jitter: jax.Array


class Control(Pytree):
    """For a relative tolerance, over a whole time of `span`.

    Attributes:
        max_step: The longest step.
        most_lost: The share of the tolerance that may be lost at the greatest width.
        tick: The spacing of the times that the field can be told, or `None` if that does not count.
    """

    rtol: jax.Array
    span: jax.Array
    max_step: jax.Array
    most_lost: jax.Array
    tick: jax.Array | None

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.span.dtype).eps)

    def opened(self, atol: jax.Array) -> Accounts:
        """The accounts at the start."""
        zero, zeros = jnp.zeros_like(self.span), jnp.zeros_like(atol)
        first = jnp.minimum(_FIRST * self.span, _FIRST_OF_LONGEST * self.max_step)
        return Accounts(first, zero + _RESERVE, zero, zero, jnp.array(True), atol, *[zeros] * 4)

    def tolerance(self, size: jax.Array, atol: jax.Array) -> jax.Array:
        """The absolute error to allow. Near underflow a tensor has no relative accuracy."""
        least = jnp.finfo(size.dtype).tiny / self._eps**2
        return self.rtol * jnp.maximum(size, least) + atol

    def fitted(self, wish: jax.Array, time: jax.Array, end: jax.Array) -> tuple[jax.Array, ...]:
        """A size near `wish` that divides the way to `end`; the time after it; whether none is less."""
        least = 4 * self._eps * jnp.maximum(time, self.span / 1000)
        count = jnp.ceil((end - time) / jnp.maximum(wish, least) - 0.05)
        count = jnp.maximum(count, jnp.ceil((end - time) / self.max_step))
        after = jnp.where(count > 1, time + (end - time) / count, end)
        return after - time, after, wish <= least

    def judged(
        self, errors: Errors, tolerance: jax.Array, h: jax.Array, accounts: Accounts
    ) -> tuple[jax.Array, jax.Array]:
        """Whether a step of size `h` is good enough, and the size to try next."""
        share, noise = self._share(h), self._eps * errors.size
        passing = errors.error / (jnp.maximum(share, 1 / HORIZON) * tolerance + noise)
        excess = jnp.maximum(passing, errors.lasting / (share * tolerance + noise)).max()
        is_paid = errors.lasting <= (share + _DRAW * accounts.reserve) * tolerance + noise
        # The estimate grows as h⁵ and the share as h. A step that was cut short for its end may grow back.
        best = jnp.minimum(_SAFETY * h * excess**-0.25, jnp.maximum(_GROW * h, accounts.wish))
        return ((passing <= 1) & is_paid).all(), jnp.fmax(best, _SHRINK * h)

    def _share(self, h: jax.Array) -> jax.Array:
        return jnp.maximum(h / self.span, _LEAST_SHARE)

    def charged(self, accounts: Accounts, errors: Errors, h: jax.Array, is_good: jax.Array) -> Accounts:
        """The accounts after a step, but for what it has lost."""
        tolerance = self.tolerance(errors.size, accounts.atol)
        spent = ((errors.lasting - self._eps * errors.size) / tolerance).max()
        rounding = errors.damping * accounts.rounding + errors.rounding * self._eps
        return accounts.replace(
            reserve=jnp.minimum(accounts.reserve + jnp.where(is_good, self._share(h) - spent, 0), _RESERVE),
            unresolved=accounts.unresolved + jnp.where(is_good, 0, errors.error),
            rounding=rounding,
            is_verified=(jnp.hypot(rounding, accounts.jitter) * errors.size <= tolerance).all(),
        )

    def to_trim(self, accounts: Accounts, time: jax.Array) -> jax.Array:
        """The share that a step may drop. A weak source uses up this budget, and is then kept."""
        return jnp.clip((_TRIMMED * (0.2 + 0.8 * time / self.span) - accounts.trimmed) / 4, 0, _TRIM)

    def is_cramped(self, accounts: Accounts, time: jax.Array, is_widest: bool) -> jax.Array:
        """Whether more has been lost for want of columns than may be by this time."""
        if is_widest:
            return accounts.drift + accounts.trimmed.max() > self.most_lost
        return jnp.maximum(accounts.lost, accounts.drift) > _CRAMPED * (1 + jnp.fmin(time / self.span, 1)) / 2


def default_max_step(span: Any, reads_time: bool) -> Any:
    """Nodes are a quarter of a step apart, so this step meets any pulse that lasts 2% of the time."""
    return span / 12.6 if reads_time else np.inf
