"""One step of Butcher's Runge-Kutta method of order 5, in low rank, with L taken exactly.

As in Lawson's methods, every term is carried from node to node by exp(τL). That is accurate if the field
moves along with L, and not if it stands still as a source does. Then a polynomial that predicts the field is
integrated exactly and the method gets only the rest, as Krogstad proposes. A steady state thus stays put
under a step of any length.

Nothing is rounded to a tolerance here: a step keeps all that fits into the width of its factors.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.evolution import source
from jaxtucker.evolution.exponential import Exponential, propagated
from jaxtucker.evolution.source import Trend
from jaxtucker.evolution.terms import Addend, Loss, Parts, Sketch, Terms, added, projected
from jaxtucker.programs.flow import loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, safe_norm
from jaxtucker.tensor.tucker import TuckerTensor, contract, inner_in_range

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


def cores_shape(width: Shape) -> Shape:
    """The shape of the cores of a step's terms, which are its largest array."""
    return (len(NODES) + 1, *width)


class Slopes(NamedTuple):
    """The field's value for each tensor, and the `rates` of any numbers that are integrated beside them."""

    parts: tuple[Parts, ...]
    rates: Any = None


class Field(Protocol):
    """The right side of an equation, without its L. It is a pytree.

    Attributes:
        is_rounded: Whether it cuts ranks, so that a coarser evaluation gives another value.
    """

    @property
    def is_rounded(self) -> bool: ...

    def slopes(self, time: Any, tensors: Any, is_coarse: Any, memory: Any) -> tuple[Slopes, Any]:
        """Its value at a time since the start, and what it wants to be handed at the next call."""

    def prepared(self, time: Any, memory: Any) -> Any:
        """The memory for a new time inside a step. A step must begin with one that suits its start."""


class Setting(Pytree):
    """What steps need for one tensor: exp(τA) for each mode or `None`, and sketches of the working width."""

    flow: tuple[Exponential, ...] | None
    sketch: Sketch
    polynomials: Sketch

    @classmethod
    def of(cls, flow: Any, shape: Shape, width: Shape, dtype: Any) -> "Setting":
        """Term 0 of a step is its start, and term i + 1 is h times stage i's field, less its prediction."""
        weights = np.append(1, TABLEAU[-1]), 0.5**source.POWERS
        return cls(flow, *(Sketch.of(w, shape, width, dtype) for w in weights))


class Outcome(NamedTuple):
    """A step's result for one tensor. The errors are absolute.

    Attributes:
        tensor: The result.
        size: Its norm, or that of what L alone makes of the start, if that is larger.
        error: The estimated error of the time step.
        lasting: The part of `error` that L does not soon damp.
        lost: What did not fit into the width.
        damping: The share of earlier errors, relative to the tensor, that L has left.
        trend: That of the field.
    """

    tensor: TuckerTensor
    size: jax.Array
    error: jax.Array
    lasting: jax.Array
    lost: Loss
    damping: jax.Array
    trend: Trend


class _Work(NamedTuple):
    """The terms so far, and polynomials: the predicted field, its integral to h/4, its change as found."""

    terms: Terms
    predicted: Terms
    integral: Terms
    change: Terms
    stands: jax.Array
    missed: Loss


class _Plan(NamedTuple):
    """The numbers of one stage. The matrices are the weights of `Addend`s."""

    time: jax.Array
    quarter: jax.Array
    horizon: jax.Array
    is_first: jax.Array
    is_later: jax.Array
    moves: jax.Array
    is_fitted: jax.Array
    slope: jax.Array
    prediction: jax.Array
    supply: jax.Array
    constant: jax.Array
    fit: jax.Array
    following: jax.Array
    goes_on: jax.Array


class Start(NamedTuple):
    """What all steps from one state have in common. The `memory` is the field's."""

    time: jax.Array
    tensors: tuple[TuckerTensor, ...]
    slopes: Slopes
    trends: tuple[Trend, ...]
    memory: Any


def step(
    field: Field, settings: tuple[Setting, ...], start: Start, h: jax.Array, rtol: jax.Array
) -> tuple[tuple[Outcome, ...], Any, Any]:
    """The outcome for each tensor, the integral of the rates above its error, and the field's memory."""
    works, sums, memory = _stages(field, settings, start, h, rtol, len(NODES))
    horizon, outcomes = _plan(np.int32(0), start.time, h, np.int32(0)).horizon, []
    for setting, work, x, parts in zip(settings, works, start.tensors, start.slopes.parts, strict=True):
        later, first = None, []
        if setting.flow is not None:
            later = propagated(setting.flow, horizon, work.terms).factors
            first = [_projected(part, work.terms.factors) for part in parts]
        outcomes.append(_outcome(work, x, h, later, _total(first)))
    return tuple(outcomes), sums, memory


def side_step(
    field: Field, settings: tuple[Setting, ...], start: Start, h: jax.Array, rtol: jax.Array
) -> tuple[TuckerTensor, ...]:
    """The tensors inside a step that has been accepted, which needs no estimate of the error."""
    last = len(NODES) - 1
    works = _stages(field, settings, start, h, rtol, last)[0]
    return tuple(_combined(work.terms, work.stands, np.int32(last)) for work in works)


def _stages(field: Field, settings: Any, start: Start, h: jax.Array, rtol: jax.Array, count: int) -> Any:
    def next_stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, number, works, sums, memory = carry
        plan = _plan(number, start.time, h, np.int32(count))
        works = tuple(_moved(setting, work, plan) for setting, work in zip(settings, works, strict=True))

        def evaluated(_: Any) -> tuple[Slopes, Any]:
            tensors = tuple(_combined(work.terms, work.stands, number) for work in works)
            return field.slopes(plan.time, tensors, np.False_, field.prepared(plan.time, memory))

        slopes, memory = when(plan.is_later, evaluated, (start.slopes, memory))
        works = tuple(
            _absorbed(*args, plan, h, rtol, count == len(NODES))
            for args in zip(settings, works, slopes.parts, strict=True)
        )
        sums = None if sums is None else _accumulated(sums, slopes.rates, number, h)
        return plan.goes_on, plan.following, works, sums, memory

    works = tuple(
        _begun(x, trend, h, setting.sketch.no_loss)
        for x, trend, setting in zip(start.tensors, start.trends, settings, strict=True)
    )
    rates = start.slopes.rates
    sums = None if rates is None else np.zeros((2, *rates.shape), rates.dtype)
    return loop(lambda carry: carry[0], next_stage, (np.True_, np.int32(0), works, sums, start.memory))[2:]


def _moved(setting: Setting, work: _Work, plan: _Plan) -> _Work:
    """The work at the stage's node. On the way, L acts on the terms and the predicted field supplies more."""

    def supplied(work: _Work) -> _Work:
        terms, missed = added(setting.sketch, work.terms, [Addend(work.integral, plan.supply)], work.missed)
        return work._replace(terms=terms, missed=missed)

    def to_next_node(work: _Work) -> _Work:
        return when(
            work.stands,
            supplied,
            work._replace(terms=propagated(setting.flow or (), plan.quarter, work.terms)),
        )

    return work if setting.flow is None else when(plan.moves, to_next_node, work)


def _absorbed(
    setting: Setting, work: _Work, parts: Parts, plan: _Plan, h: jax.Array, rtol: jax.Array, learns: bool
) -> _Work:
    """The work with the stage's field in its term, and if it `learns`, in the trend for the next step."""

    def with_field(polynomial: Terms, weights: jax.Array) -> Terms:
        return added(setting.polynomials, polynomial, [Addend(part, weights) for part in parts], work.missed)[
            0
        ]

    def predicted(work: _Work) -> _Work:
        polynomial = with_field(work.predicted, plan.constant)
        integral, missed = source.integral(setting.flow or (), setting.polynomials, h, polynomial, rtol)
        return work._replace(predicted=polynomial, integral=integral, missed=missed)

    def fitted(work: _Work) -> _Work:
        return work._replace(change=with_field(work.change, plan.fit))

    def learned(work: _Work) -> _Work:
        work = when(plan.is_first, predicted, work)
        return when(plan.is_fitted, fitted, work) if learns else work

    new = [Addend(part, plan.slope) for part in parts]
    if setting.flow is not None:
        work = when(work.stands, learned, work)
        new.append(Addend(work.predicted, plan.prediction, work.stands))
    terms, missed = added(setting.sketch, work.terms, new, work.missed)
    return work._replace(terms=terms, missed=missed)


@stage
def _begun(x: TuckerTensor, trend: Trend, h: jax.Array, no_loss: Loss) -> _Work:
    terms = Terms(jnp.pad(x.core[None], [(0, len(NODES))] + [(0, 0)] * x.ndim), x.factors)
    nothing = trend.change.replace(cores=jnp.zeros_like(trend.change.cores))
    return _Work(terms, trend.over(h), nothing, nothing, trend.stands, no_loss)


@stage
def _plan(number: Any, time: jax.Array, h: jax.Array, count: Any) -> _Plan:
    node, moves = jnp.asarray(NODES, h.dtype)[number], jnp.asarray(np.diff(NODES, prepend=0) > 0)[number]
    places = jnp.eye(len(NODES) + 1, dtype=h.dtype)[:, :, None]
    return _Plan(
        time=time + node * h,
        quarter=h / 4,
        horizon=HORIZON * h,
        is_first=number == 0,
        is_later=number > 0,
        moves=moves,
        is_fitted=jnp.asarray((_FITTED > 0) | (np.arange(len(NODES)) == 0))[number],
        slope=h * places[number + 1],
        prediction=jnp.where(number > 0, -places[number + 1] * source.shift(node)[:1], 0),
        supply=places[0] * source.shift(node - 0.25)[:1],
        constant=h * jnp.eye(len(source.POWERS), 1, dtype=h.dtype),
        fit=h * jnp.asarray(source.fit_weights(NODES, _FITTED), h.dtype)[number, :, None],
        following=number + 1,
        goes_on=number + 1 < count,
    )


def _used(weights: jax.Array, stands: jax.Array) -> jax.Array:
    """The first stage of a field that stands is predicted exactly. Its term only shows what L makes of it."""
    return jnp.where(stands & (np.arange(len(weights)) == 1), 0, weights)


@stage
def _combined(terms: Terms, stands: jax.Array, number: Any) -> TuckerTensor:
    weights = jnp.asarray(np.column_stack([np.ones(len(NODES)), TABLEAU]), jnp.finfo(terms.cores.dtype).dtype)
    return terms.combination(_used(weights[number], stands))


@stage
def _accumulated(sums: jax.Array, rates: jax.Array, number: jax.Array, h: jax.Array) -> jax.Array:
    return sums + h * jnp.asarray(np.stack([TABLEAU[-1], ERROR]), h.dtype)[:, number, None] * rates[None, :]


_total = stage(sum)


@stage
def _projected(part: Terms, bases: Any) -> jax.Array:
    return projected(part, bases)[0]


@stage
def _outcome(work: _Work, x: TuckerTensor, h: jax.Array, later: Any, first: Any) -> Outcome:
    """With L, `later` has the factors after the horizon, and `first` the first stage's field in these."""
    terms, stands = work.terms, work.stands
    whole, wrong = (
        terms.combination(_used(jnp.asarray(weights, h.dtype), stands))
        for weights in (np.append(1, TABLEAU[-1]), np.append(0, ERROR))
    )
    size, error = jnp.maximum(safe_norm(whole.core), safe_norm(terms.cores[0])), safe_norm(wrong.core)
    trend = Trend(stands, work.change, h)
    if later is None:
        return Outcome(whole, size, error, error, work.missed, jnp.ones_like(h), trend)
    left, right, kept = (_rough_norm(a.replace(factors=later), size) for a in (wrong, whole, terms.term(0)))
    # Errors fade only as far as L damps them faster than the tensor itself shrinks.
    fading = divide(kept * size, safe_norm(terms.cores[0])) ** (1 / HORIZON)
    damping = jnp.fmin(fading / jnp.fmin(divide(size, safe_norm(x.core)), 1), 1)
    trend = trend.replace(stands=_stood_still(work, h.astype(x.dtype) * first))
    return Outcome(whole, size, error, jnp.fmin(error, size * left / right), work.missed, damping, trend)


def _stood_still(work: _Work, first: jax.Array) -> jax.Array:
    """Whether the field ended nearer to its prediction or its first value than to what L makes of that.

    Where they are alike, so are the two methods, and the one in use stays.
    """
    terms, stands = work.terms, work.stands
    last = contract(work.predicted.combination(jnp.ones(len(source.POWERS))), terms.factors)
    last = jnp.where(stands, last, first)
    after = terms.cores[-1] + jnp.where(stands, last, 0)
    standing, moving = jnp.minimum(safe_norm(after - first), safe_norm(after - last)), after - terms.cores[1]
    return jnp.where(stands, standing / 2, 2 * standing) < safe_norm(moving)


def _rough_norm(x: TuckerTensor, scale: jax.Array) -> jax.Array:
    """‖X‖/`scale` without a QR. It is right to half the digits."""
    x = x.replace(core=divide(x.core, scale))
    return jnp.sqrt(jnp.abs(inner_in_range(x, x)))
