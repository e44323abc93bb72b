"""One step of Butcher's Runge-Kutta method of order 5, in low rank, with L taken exactly.

As in Lawson's methods, every term is carried from node to node by exp(τL). That is accurate if the field
moves along with L, and not if it stands still as a source does. Then the field's first value is integrated
exactly and the method gets only the change from it, as Krogstad proposes. A steady state thus stays put
under a step of any length.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.evolution import terms as term_sets
from jaxtucker.evolution.exponential import Exponential, propagated
from jaxtucker.evolution.terms import Terms, with_added
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, safe_norm, times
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
        stands: Whether the field stood still rather than moved with L.
    """

    tensor: TuckerTensor
    rank: jax.Array
    size: jax.Array
    error: jax.Array
    lasting: jax.Array
    lost: jax.Array
    stands: jax.Array


def stage_width(shape: Shape, bound: Shape) -> Shape:
    """The width of the factors that the terms of a step share. Together they need more than the result."""
    return tuple(min(n, r + max(r // 2, 4)) for n, r in zip(shape, bound, strict=True))


def step(
    field: Callable[[tuple[jax.Array, TuckerTensor]], TuckerTensor],
    flow: Sequence[Exponential] | None,
    time: jax.Array,
    x: TuckerTensor,
    h: jax.Array,
    tolerance: jax.Array,
    stands: jax.Array,
) -> Step:
    """From `x` at `time`, by `h`. Each stage is rounded to `tolerance`, and `stands` is the last step's."""
    count, width, zero = len(NODES), stage_width(x.shape, x.rank), jnp.zeros_like(h)
    # Term 0 is the start, and term i + 1 is h times the field at stage i.
    identity, start = jnp.eye(count + 1, dtype=h.dtype), widen(x, width)
    terms = Terms(jnp.zeros((count + 1, *width), x.dtype).at[0].set(start.core), start.factors)
    nothing = term_sets.zeros(1, x.shape, width, x.dtype)
    # A first value that is integrated exactly is in term 0, and so gets no weight of its own.
    used = jnp.where(stands & (jnp.arange(count + 1) == 1), 0, jnp.ones(count + 1, h.dtype))
    weights = jnp.asarray(np.column_stack([np.ones(count), TABLEAU]), h.dtype) * used[None, :]

    def to_next_node(terms: Terms, source: Terms) -> tuple[Terms, jax.Array]:
        terms = propagated(flow, h / 4, terms)
        return jax.lax.cond(stands, lambda: with_added(terms, [(source, identity[0])]), lambda: (terms, zero))

    def stage(carry: tuple[Any, ...], row: tuple[jax.Array, ...]) -> tuple[tuple[Any, ...], None]:
        (terms, first, source, missed, _, _), (number, node, moves) = carry, row
        if flow is not None:
            terms, more = jax.lax.cond(moves, to_next_node, lambda same, _: (same, zero), terms, source)
            missed += more
        y, rank = truncate_within(terms.combination(weights[number]), x.rank, tolerance)
        slope, place = Terms.of(field((time + node * h, y)).astype(x.dtype)), identity[number + 1]
        standing = [] if flow is None else [(first, jnp.where(stands, -place, 0))]
        terms, more = with_added(terms, [(slope, h * place), *standing])
        if flow is not None:
            first = select(number == 0, Terms(terms.cores[1:2], terms.factors), first)
            source, further = _integral(flow, h, first, tolerance, (number == 0) & stands, source)
            more += further
        return (terms, first, source, missed + more, y, rank), None

    rows = jnp.arange(count), jnp.asarray(NODES, h.dtype), jnp.asarray(np.diff(NODES, prepend=0) > 0)
    carry = terms, nothing, nothing, zero, x, jnp.zeros(x.ndim, jnp.int32)
    terms, first, _, missed, y, rank = jax.lax.scan(stage, carry, rows)[0]

    terms, first, still, weights = jax.lax.stop_gradient((terms, first, y, weights))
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
        lasting, stands = jnp.fmin(error, left / right), _stood_still(terms, first, stands)
    # Near the bound, shorter steps miss as much in all. They shrink only if that would use up `rtol` anyway.
    return Step(y, rank, size, error + missed / 2, lasting + missed / 2, lost + missed, stands)


def _integral(
    flow: Sequence[Exponential], h: jax.Array, g: Terms, tolerance: jax.Array, wanted: jax.Array, old: Terms
) -> tuple[Terms, jax.Array]:
    """∫ exp(sL) G/h ds over a quarter of the step if that is `wanted`, or else `old`; and what it misses.

    Gauss's rule with two nodes gives it over a short time, whose error is (τ‖L‖)⁴/4320. That time is then
    doubled: the integral to 2τ is the one to τ, plus exp(τL) times it.
    """
    longest = jnp.stack([e.unit for e in flow]).min() * 2 / len(flow) * (4320 * tolerance) ** 0.25
    doublings = jnp.clip(jnp.ceil(jnp.log2(jax.lax.stop_gradient(h) / 4 / longest)), 0, 60)
    short = h / 4 / 2**doublings
    gauss = jnp.asarray(0.5 + np.array([-1, 1]) / 12**0.5, h.dtype)

    def double(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, part, missed = carry
        part = select(number == 0, g.replace(cores=times(g.cores, short / h / 2)), part)
        delays = short * jnp.where(number == 0, gauss, jnp.array([0, 0.5], h.dtype) * 2**number)
        both = jax.lax.map(lambda delay: propagated(flow, delay, part), delays)
        early, late = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
        part, more = with_added(early, [(late, jnp.ones(1, h.dtype))])
        return number + 1, part, missed + more

    zero = jnp.zeros_like(doublings)
    return jax.lax.while_loop(lambda carry: wanted & (carry[0] <= doublings), double, (zero, old, zero))[1:]


def _stood_still(terms: Terms, first: Terms, stands: jax.Array) -> jax.Array:
    """Whether the field ended far nearer to its first value than to what L makes of that.

    Where the two are alike, Lawson's method is as good and costs less.
    """
    before = contract(first.term(0), terms.factors)
    after = terms.cores[-1] + jnp.where(stands, before, 0)
    return 2 * safe_norm(after - before) < safe_norm(after - terms.cores[1])


def _rough_norm(x: TuckerTensor, scale: jax.Array) -> jax.Array:
    """‖X‖/`scale` without a QR. It is right to half the digits."""
    x = x.replace(core=divide(x.core, scale))
    return jnp.sqrt(jnp.abs(inner(x, x)))
