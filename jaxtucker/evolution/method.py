"""One step of Butcher's Runge-Kutta method of order 5, in low rank, with L taken exactly.

As in Lawson's methods, every term is carried from node to node by exp(τL). That is accurate if the field
moves along with L, and not if it stands still as a source does. Then a polynomial that predicts the field is
integrated exactly and the method gets only the rest, as Krogstad proposes. A steady state thus stays put
under a step of any length.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.evolution import source
from jaxtucker.evolution.exponential import Exponential, propagated
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.terms import Terms, with_added, zeros
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, safe_norm
from jaxtucker.tensor.truncation import truncate_within
from jaxtucker.tensor.tucker import TuckerTensor, contract, inner, widen

# The nodes are a quarter of the step apart, so one exponential serves all. The last row gives the result.
NODES = np.array([0, 1, 1, 2, 3, 4, 4]) / 4
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 4, 0, 0, 0, 0, 0, 0],
        [1 / 8, 1 / 8, 0, 0, 0, 0, 0],
        [0, -1 / 2, 1, 0, 0, 0, 0],
        [3 / 16, 0, 0, 9 / 16, 0, 0, 0],
        [-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7, 0, 0],
        [7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90, 0],
    ]
)
# The difference from a method of order 4. It is scaled to equal the result's own error in the stiff limit.
ERROR = 7 / 90 * np.array([1, 0, -4, 6, -4, 49 / 4, -45 / 4])
# The stages to which the field's polynomial is fitted: the best one at each node.
_FITTED = np.array([0, 0, 1, 1, 1, 0, 1])
# An error counts as lasting as far as L leaves it after this many steps.
HORIZON = 8


class Step(NamedTuple):
    """A step's result. Its errors are relative to `size`.

    Attributes:
        tensor: The result, padded to the bound.
        rank: Its rank.
        size: Its norm, or that of what L alone makes of the start, if that is larger.
        error: The estimated error of the time step.
        lasting: The part of `error` that L does not soon damp.
        lost: What the truncations lost.
        trend: That of the field.
    """

    tensor: TuckerTensor
    rank: jax.Array
    size: jax.Array
    error: jax.Array
    lasting: jax.Array
    lost: jax.Array
    trend: Trend


def stage_width(shape: Shape, bound: Shape) -> Shape:
    """The width of the factors that the terms of a step share. Together they need more than the result."""
    return tuple(min(n, r + max(r // 2, 4)) for n, r in zip(shape, bound, strict=True))


def step(
    field: Callable[[jax.Array, TuckerTensor], TuckerTensor],
    flow: Sequence[Exponential] | None,
    time: jax.Array,
    x: TuckerTensor,
    h: jax.Array,
    tolerance: jax.Array,
    trend: Trend,
) -> Step:
    """From `x` at `time`, by `h`. Each stage is rounded to `tolerance`."""
    count, width, zero, stands = len(NODES), stage_width(x.shape, x.rank), jnp.zeros_like(h), trend.stands
    # Term 0 is the start, and term i + 1 is h times the field at stage i, less what is predicted of it.
    places, start = jnp.eye(count + 1, dtype=h.dtype)[:, :, None], widen(x, width)
    terms = Terms(jnp.zeros((count + 1, *width), x.dtype).at[0].set(start.core), start.factors)
    # The first value is predicted exactly. Its term is kept only to see what L makes of it.
    used = jnp.where(stands & (jnp.arange(count + 1) == 1), 0, jnp.ones(count + 1, h.dtype))
    weights = jnp.asarray(np.column_stack([np.ones(count), TABLEAU]), h.dtype) * used[None, :]
    fit_weights = h * jnp.asarray(source.fit_weights(NODES, _FITTED), h.dtype)[:, :, None]

    def to_next_node(node: jax.Array, terms: Terms, known: _Source) -> tuple[Terms, jax.Array]:
        terms, supplied = propagated(flow, h / 4, terms), places[0] * source.shift(node - 0.25)[:1]
        return _added_if(stands, terms, known.integral, supplied)

    def learned(number: jax.Array, slope: Terms, known: _Source) -> tuple[_Source, jax.Array]:
        is_first, constant = number == 0, h * jnp.eye(len(source.POWERS), 1, dtype=h.dtype)
        predicted = _added_if(is_first, known.predicted, slope, constant)[0]
        integral, missed = source.integral(
            flow or (), h, predicted, tolerance, is_first & stands, known.integral
        )
        return _Source(
            predicted, integral, _added_if(stands, known.change, slope, fit_weights[number])[0]
        ), missed

    def stage(carry: tuple[Any, ...], row: tuple[jax.Array, ...]) -> tuple[tuple[Any, ...], None]:
        (terms, known, missed, _, _), (number, node, moves) = carry, row
        if flow is not None:
            terms, more = jax.lax.cond(
                moves, to_next_node, lambda _, same, __: (same, zero), node, terms, known
            )
            missed += more
        y, rank = truncate_within(terms.combination(weights[number]), x.rank, tolerance)
        slope, place = Terms.of(field(time + node * h, y).astype(x.dtype)), places[number + 1]
        new = [(slope, h * place)]
        if flow is not None:
            predicted = known.predicted.mixed(source.shift(node)[:1])
            new.append((predicted, jnp.where(stands & (number > 0), -place, 0)))
            known, more = learned(number, slope, known)
            missed += more
        terms, more = with_added(terms, new)
        return (terms, known, missed + more, y, rank), None

    rows = jnp.arange(count), jnp.asarray(NODES, h.dtype), jnp.asarray(np.diff(NODES, prepend=0) > 0)
    nothing = zeros(len(source.POWERS), x.shape, width, x.dtype)
    carry = terms, _Source(trend.over(h), nothing, nothing), zero, x, jnp.zeros(x.ndim, jnp.int32)
    terms, known, missed, y, rank = jax.lax.scan(stage, carry, rows)[0]

    terms, predicted, still, weights = jax.lax.stop_gradient((terms, known.predicted, y, weights))
    whole = terms.combination(weights[-1])
    wrong = terms.combination(jnp.asarray(np.append(0, ERROR), h.dtype) * used)
    size = jnp.maximum(safe_norm(whole.core), safe_norm(terms.cores[0]))
    size = jnp.maximum(size, jnp.finfo(h.dtype).tiny / jnp.finfo(h.dtype).eps ** 2)
    # The result takes about a fifth of each stage, and so of what its term misses.
    error, missed = safe_norm(wrong.core) / size, missed / size / 5
    lost = safe_norm(whole.core - contract(still, terms.factors)) / size
    lasting = error
    if flow is not None:
        later = propagated(*jax.lax.stop_gradient((flow, HORIZON * h)), terms).factors
        left, right = (_rough_norm(a.replace(factors=later), size) for a in (wrong, whole))
        lasting = jnp.fmin(error, left / right)
        trend = Trend(_stood_still(terms, predicted, stands), known.change, h)
    # Near the bound, shorter steps miss as much in all. They shrink only if that would use up `rtol` anyway.
    return Step(y, rank, size, error + missed / 2, lasting + missed / 2, lost + missed, trend)


class _Source(NamedTuple):
    """Polynomials: the predicted field, its integral over a quarter of the step, and its change as found."""

    predicted: Terms
    integral: Terms
    change: Terms


def _added_if(condition: jax.Array, terms: Terms, new: Terms, weights: jax.Array) -> tuple[Terms, jax.Array]:
    zero = jnp.zeros((), weights.dtype)
    return jax.lax.cond(condition, lambda: with_added(terms, [(new, weights)]), lambda: (terms, zero))


def _stood_still(terms: Terms, predicted: Terms, stands: jax.Array) -> jax.Array:
    """Whether the field ended nearer to its prediction or its first value than to what L makes of that.

    Where they are alike, so are the two methods, and the one in use stays.
    """
    first = contract(predicted.term(0), terms.factors)
    last = contract(predicted.combination(jnp.ones(len(source.POWERS))), terms.factors)
    after = terms.cores[-1] + jnp.where(stands, last, 0)
    standing, moving = jnp.minimum(safe_norm(after - first), safe_norm(after - last)), after - terms.cores[1]
    return jnp.where(stands, standing / 2, 2 * standing) < safe_norm(moving)


def _rough_norm(x: TuckerTensor, scale: jax.Array) -> jax.Array:
    """‖X‖/`scale` without a QR. It is right to half the digits."""
    x = x.replace(core=divide(x.core, scale))
    return jnp.sqrt(jnp.abs(inner(x, x)))
