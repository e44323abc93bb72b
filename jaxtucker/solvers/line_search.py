"""Armijo backtracking (section 4.1), from the exact first step of section 7.1 where there is one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._closure import Closure
from jaxtucker._pytree import Pytree
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import regauge
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.hessian import dot
from jaxtucker.objectives.probes import balanced_units, diagonal
from jaxtucker.objectives.unknowns import Direction, Others, shifted
from jaxtucker.solvers.base import Solver, State
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.tucker import inner

# The most trials that go into finding the minimum along the line, where the first step is only a guess.
_PROBES = 12
# The most by which such a guess may exceed the last step.
_MOST_GROWTH = 1e5


class _Diagonal(Pytree):
    """Stands for `preconditioner="diagonal"`."""


class _Search(NamedTuple):
    step: jax.Array
    ideal: jax.Array
    trials: jax.Array
    accepted: jax.Array
    done: jax.Array
    met_nan: jax.Array
    state: State


class LineSearchSolver(Solver, kw_only=True):
    """A solver that chooses its step by backtracking. All of them take these keywords.

    Attributes:
        shrink: The factor ρ by which a rejected step is shortened.
        sufficient_decrease: The Armijo constant a.
        min_step: The paper's s_min, but relative to the first step tried, so that scale has no effect.
        step_size: A constant step size, taken without any search.
        preconditioner: A function from the projected antigradient, a `TangentVector`, to a better
            direction. It should be linear, symmetric and positive, like an inverse Hessian. Return
            `v.replace(core=..., factors=...)`; the result is projected again.
            "diagonal" scales each row of a factor by its curvature: in completion, by its count.
    """

    shrink: float = 0.5
    sufficient_decrease: float = 1e-4
    min_step: float = 1e-10
    step_size: float | None = None
    preconditioner: Any = None

    def __post_init__(self) -> None:
        for name in ("shrink", "sufficient_decrease", "min_step"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("step_size", self.step_size, 0, float("inf"))

        if isinstance(self.preconditioner, str):
            if self.preconditioner != "diagonal":
                raise ValueError(
                    f'preconditioner must be a function or "diagonal", not {self.preconditioner!r}'
                )
            self.__dict__["preconditioner"] = _Diagonal()
        elif self.preconditioner is not None and not isinstance(self.preconditioner, _Diagonal | Closure):
            self.__dict__["preconditioner"] = Closure.of(self.preconditioner)

    def _traced(self, args: tuple[Any, ...], point: Point, others: Others | None) -> Solver:
        if not isinstance(self.preconditioner, Closure):
            return self
        return self.replace(preconditioner=self.preconditioner.traced(_vector_like(point)))

    def _current(self, f: Objective, point: Point, others: Others | None) -> tuple[Fingerprint, ...]:
        if not isinstance(self.preconditioner, Closure):
            return super()._current(f, point, others)
        own = fingerprint(lambda p, v: p(v), self.preconditioner, _vector_like(point))
        return *super()._current(f, point, others), own

    def _rescaled(self, f: Objective, state: State) -> State:
        return state.replace(others=state.others and balanced_units(state._model(f), state.others))

    def _preconditioner(
        self, f: Objective, state: State, rank: jax.Array
    ) -> Callable[[Direction], Direction]:
        """The function that improves an antigradient which was projected for `rank`."""
        if self.preconditioner is None:
            return lambda g: g
        if not isinstance(self.preconditioner, _Diagonal):
            return lambda g: regauge(
                Direction.of(self.preconditioner(TangentVector(g.point, g.core, g.factors)), g.others), rank
            )
        d = diagonal(state._model(f))

        def scaled(g: Direction) -> Direction:
            others = None if g.others is None else divide(g.others, d.core.real.mean())
            return Direction(
                g.point, divide(g.core, d.core), tuple(map(divide, g.factors, d.factors)), others
            )

        return lambda g: regauge(scaled(g), rank)

    def _search(
        self,
        f: Objective,
        state: State,
        v: Direction,
        slope: jax.Array,
        move: Callable[[Direction], Point],
        first: jax.Array | float | None = None,
        rough: bool = False,
    ) -> State:
        """Step from `state` to `move(s * v)`, where `slope` is ⟨−∇f, v⟩.

        A known `first` s is tried first. Otherwise it comes from the model, and may be a `rough` guess.
        """
        dtype, length, size = state.value.dtype, v._length(), state._size()
        eps, slack = jnp.finfo(dtype).eps, None
        if self.step_size is not None or first is not None:
            first = jnp.asarray(first if self.step_size is None else self.step_size, dtype)
        else:
            first, slack = _first_step(f, state, v, slope, rough)
        # Terms that cancel in the value are as large as the curvature times ‖X‖².
        rounding = 100 * eps * (jnp.abs(state.value) + divide(slope, first) * divide(size, length) ** 2)

        def attempt(search: _Search) -> _Search:
            step = search.step
            new = state._at(f, move(v * step), shifted(state.others, (v * step).others))
            finite, gain = new._is_finite(), state.value - new.value
            accepted = finite & (gain >= self.sufficient_decrease * step * slope)
            following, ideal = self.shrink * step, search.ideal
            if self.step_size is not None:
                accepted, following = finite, 0 * step
            elif f.error(state.value) is None:
                # A step as short as the retraction's rounding gains or loses by chance.
                noisy = step * length <= 100 * eps * size
                accepted &= ~noisy | (gain >= step * slope / 4)
                following = jnp.where(noisy, 0, following)
                unresolved = finite & ~accepted & (jnp.abs(gain) <= rounding)
                long = step * length > eps**0.5 * size
                accepted = jax.lax.cond(
                    unresolved, lambda: self._gradient_confirms(state, new, v, slope, long), lambda: accepted
                )
            if slack is not None:
                # The minimum of the parabola through what is known, as a multiple of this step.
                bend = 2 * (1 - divide(gain, step * slope))
                ratio = jnp.where(bend > 0.01, jnp.maximum(divide(jnp.ones_like(bend), bend), 0.1), 100)
                ideal = jnp.where((search.trials == 0) & (bend > 1), step / bend, ideal)
                telling = jnp.abs(gain) > 100 * eps * jnp.abs(state.value)
                probing = finite & ~search.met_nan & (search.trials < _PROBES) & telling
                probing &= (following > 0) | (ratio > slack)
                too_short = (ratio > slack) & (search.trials == 0) | (ratio == 100) & (state.steps == 1)
                probing &= (ratio < 1 / slack) | too_short
                accepted, following = accepted & ~probing, jnp.where(probing, ratio * step, following)
            hopeless = (following <= self.min_step * first) | (following * length <= eps * size)
            invisible = (following * slope <= eps * jnp.abs(state.value)) & (
                following * length <= eps**0.5 * size
            )
            step = jnp.where(accepted, step, following).astype(dtype)
            done = accepted | hopeless | finite & invisible | ~jnp.isfinite(step)
            return _Search(step, ideal, search.trials + 1, accepted, done, search.met_nan | ~finite, new)

        no, idle = jnp.array(False), ~(slope > 0) & ~jnp.isposinf(state.value)
        memory, state = state.memory, state.replace(memory=None)
        found = jax.lax.while_loop(
            lambda s: ~s.done, attempt, _Search(first, first, jnp.int32(0), no, idle, no, state)
        )

        # An objective computed with cancellation cannot resolve moves below √eps.
        at_limit = found.ideal * slope <= 1e3 * eps * jnp.abs(state.value)
        at_limit |= found.ideal * length <= 10 * eps**0.5 * size
        failure = jnp.where(at_limit, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
        failure = jnp.where(found.met_nan | ~jnp.isfinite(slope), Status.NON_FINITE, failure)
        return state._taking(found.accepted, found.state).replace(
            step_size=jnp.where(found.accepted, found.step, 0),
            status=code(jnp.where(found.accepted, Status.RUNNING, failure)),
            met_nan=found.met_nan,
            memory=memory,
        )

    def _gradient_confirms(
        self, old: State, new: State, v: Direction, slope: jax.Array, long: jax.Array
    ) -> jax.Array:
        """Whether a step is good whose gain the values are too coarse to show, as beside a large constant.

        A `long` one must pass Armijo's test with the mean of the slopes at its ends for the gain, which is
        exact for a parabola. A short one may follow only the gradient's rounding, so it must halve the
        gradient.
        """
        g = self._steepest(new)
        arriving = inner(g.to_tucker(), v.to_tucker()).real + (
            0 if v.others is None else dot(g.others, v.others)
        )
        halved = g._length() <= self._steepest(old)._length() / 2
        return jnp.where(long, (slope + arriving) / 2 >= self.sufficient_decrease * slope, halved)


def _vector_like(point: Point) -> TangentVector:
    return TangentVector(point, point.tensor.core, point.tensor.factors)


def _first_step(
    f: Objective, state: State, v: Direction, slope: jax.Array, rough: bool
) -> tuple[jax.Array, Any]:
    """The step to try first, and the factor by which it may miss the minimum, or `None` if it is exact."""
    dtype = state.value.dtype
    # From a start far smaller than the solution, a step as long as the iterate would not show.
    visible = divide(jnp.finfo(dtype).eps ** 0.5 * jnp.abs(state.value), slope)
    guess = jnp.maximum(typical_step(state, v), jnp.where(state.steps == 1, visible, 0))
    curvature, sure = state._model(f).curvature(v, rough)
    if curvature is None:
        return guess, 1.25
    step = jnp.where(curvature > 0, divide(slope, curvature.astype(dtype)), guess)
    if sure:
        return step, None
    # Where the objective is nearly linear, as a norm is, the model's minimum says nothing.
    step = jnp.where(state.step_size > 0, jnp.minimum(step, _MOST_GROWTH * state.step_size), step)
    return step, jnp.where(curvature > 0, 2, 1.25).astype(dtype)


def typical_step(state: State, v: TangentVector) -> jax.Array:
    """The last step size, or before there is one, a step as long as the iterate."""
    size = state.point.norm()
    return jnp.where(state.step_size > 0, state.step_size, divide(jnp.where(size > 0, size, 1), v._length()))
