"""Armijo backtracking (section 4.1), from the minimum of the quadratic model along the line.

For completion that first step is the exact one of section 7.1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.spaces import Space, dot, length
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Function
from jaxtucker.objectives.hessian import curvature, model_oracle
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import choose, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import Solver, staged
from jaxtucker.solvers.preconditioners import as_preconditioner, preconditioner_at, rescaled
from jaxtucker.solvers.state import State, evaluated, total
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide

# The most by which the model's step may exceed the last one. Where the objective is nearly linear, as a norm
# is, the model's minimum says nothing.
_MOST_GROWTH = 1e5
# A step from the model is corrected if the values show that it misses the minimum by more than this factor,
# and such corrections go on for this many trials.
_MISS, _CORRECTIONS = 4.0, 12


class LineSearchSolver(Solver, kw_only=True):
    """A solver that chooses its step by backtracking. All of them take these keywords.

    For a method of your own, subclass it and end your `step` with `search`.

    Attributes:
        shrink: The factor ρ by which a rejected step is shortened.
        sufficient_decrease: The Armijo constant a.
        min_step: The paper's s_min, but relative to the first step tried, so that scale has no effect.
        step_size: A constant step size, taken without any search.
        preconditioner: A function from the projected antigradient, a `TangentVector`, to a better
            direction. It should be linear, symmetric and positive, like an inverse Hessian. Return
            `v.replace(core=..., factors=...)`; the result is projected again. With several tensors it maps a
            pytree like the unknowns, with a `TangentVector` for each tensor.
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
        self.__dict__["preconditioner"] = as_preconditioner(self.preconditioner)

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        return rescaled(f, super().init(f, x0, **options))

    def precondition(self, f: Function, state: State) -> Callable[[jax.Array], jax.Array]:
        """The solver's `preconditioner` at this state, as a function of flat vectors."""
        return preconditioner_at(Problem.of(f), state.space, self.preconditioner)

    def search(
        self,
        f: Function,
        state: State,
        direction: Any,
        first_step: Any = None,
        retract: Callable[[Space, jax.Array, jax.Array], Space] | None = None,
    ) -> State:
        """The state after a step along `direction` that passes Armijo's test, or else one with a status.

        Args:
            f: The objective.
            state: Where to start.
            direction: A flat vector of `state.space`, or a `TangentVector` at `state.tensor`.
            first_step: The step to try first. By default, or if it is 0, the quadratic model gives it.
            retract: A function of the space, the direction and the step, in place of the HOSVD.
        """
        f = Problem.of(f)
        if isinstance(direction, TangentVector):
            # The state takes over the vector's bases, since that has spare columns of its own.
            place = state.space._only_place
            space = state.space._with_tucker(place, point=direction.point, limit=direction.point.bound)
            state, direction = evaluated(f, state, space), space._flat(space._alone(place, direction))
        line, trial = self._begun(state, direction, first_step)
        if self.step_size is None and not (isinstance(first_step, int | float) and first_step):

            def from_model(pair: tuple[Trial, Any]) -> tuple[Trial, Any]:
                bend = curvature(model_oracle(f, state.space), state.space, direction)
                return _modelled(line, pair[0], bend), total(pair[1], np.int32(1))

            trial, evaluations = when(trial.is_modelled, from_model, (trial, state.evaluations))
            state = state.replace(evaluations=evaluations)
        return self._backtracked(f, state, direction, line, trial, retract or Space.retract)

    def _begun(self, state: State, direction: jax.Array, first: Any) -> tuple["Line", "Trial"]:
        first = self.step_size if self.step_size is not None else 0.0 if first is None else first
        return _begin(state._bare(), direction, first, self.shrink, self.sufficient_decrease, self.min_step)

    def _backtracked(
        self, f: Problem, state: State, direction: jax.Array, line: "Line", trial: "Trial", retract: Any
    ) -> State:
        start = state._bare()

        def attempt(carry: tuple[Trial, State]) -> tuple[Trial, State]:
            trial, last = carry
            new = evaluated(f, last, self._widened(last, retract(start.space, direction, trial.step)))
            if self.step_size is not None:
                return _taken(trial, new), new
            judged = _judged(line, trial, new)

            def by_gradients(judged: Trial) -> Trial:
                arriving = new.space.transport(direction, start.space)
                return _confirmed(line, trial, judged, new, arriving, start.stationarity)

            return when(judged.is_unresolved, by_gradients, judged), new

        trial, new = loop(lambda carry: carry[0].goes_on, attempt, (trial, start))
        found = choose(trial.is_accepted, new, start.replace(evaluations=new.evaluations))
        found = found.replace(step_size=trial.taken, status=trial.status, met_nan=trial.met_nan)
        return rescaled(f, found.replace(memory=state.memory))


class Line(NamedTuple):
    """What is known before the search.

    Attributes:
        value: The objective at the start.
        slope: ⟨−∇f, direction⟩.
        length: That of the direction.
        size: That of the unknowns.
        typical: The last step size, or before there is one, a step as long as the iterate.
        longest: The longest first step that the model may ask for.
    """

    value: jax.Array
    slope: jax.Array
    length: jax.Array
    size: jax.Array
    typical: jax.Array
    longest: jax.Array
    shrink: Any
    sufficient_decrease: Any
    min_step: Any


class Trial(NamedTuple):
    """The search so far.

    Attributes:
        step: The step to try next.
        taken: The step that was accepted, or 0.
        status: `RUNNING` if one was, and else why the search has failed, should it end now.
        first: The step that was tried first.
        ideal: The best estimate of the minimum's place, for telling why a search has failed.
        count: The number of steps tried.
        is_modelled: Whether the first step is from the model, and so may be corrected.
        is_unresolved: Whether the values are too coarse to judge the last step.
    """

    step: jax.Array
    taken: jax.Array
    status: jax.Array
    first: jax.Array
    ideal: jax.Array
    count: Any
    is_modelled: jax.Array
    goes_on: jax.Array
    is_accepted: Any
    is_unresolved: Any
    met_nan: Any

    def accepted(self, holds: jax.Array, step: jax.Array) -> "Trial":
        """The search, ended with this `step` if the test `holds`."""
        taken, status = jnp.where(holds, step, 0), jnp.where(holds, code(Status.RUNNING), self.status)
        return self._replace(taken=taken, status=status, goes_on=self.goes_on & ~holds, is_accepted=holds)


def typical_step(state: State, v_length: jax.Array) -> jax.Array:
    """The last step size, or before there is one, a step as long as the iterate."""
    size = state.space._tensors_norm()
    return jnp.where(state.step_size > 0, state.step_size, divide(jnp.where(size > 0, size, 1), v_length))


@stage
def _begin(state: State, v: jax.Array, step: Any, *constants: Any) -> tuple[Line, Trial]:
    slope, v_length, is_first = dot(state.downhill, v), length(v), state.step_size == 0
    # From a start far smaller than the solution, a step as long as the iterate would not show.
    visible = divide(jnp.finfo(slope.dtype).eps ** 0.5 * jnp.abs(state.value), slope)
    typical = jnp.maximum(typical_step(state, v_length), jnp.where(is_first, visible, 0))
    longest = jnp.where(is_first, jnp.inf, _MOST_GROWTH * state.step_size)
    line = Line(state.value, slope, v_length, state._size(), typical, longest, *constants)
    step, no = jnp.asarray(step).astype(slope.dtype), jnp.array(False)
    status = jnp.where(jnp.isfinite(slope), code(Status.PRECISION_LIMIT), code(Status.NON_FINITE))
    return line, Trial(
        step, jnp.zeros_like(step), status, step, step, jnp.int32(0), step == 0, slope > 0, no, no, no
    )


@stage
def _modelled(line: Line, trial: Trial, bend: jax.Array) -> Trial:
    """The first trial at the minimum of the parabola that has the second derivative `bend`."""
    step = jnp.where(bend > 0, jnp.minimum(divide(line.slope, bend), line.longest), line.typical)
    return trial._replace(step=step, first=step, ideal=step)


@stage
def _taken(trial: Trial, new: State) -> Trial:
    """A constant step is taken if it ends where the objective is finite."""
    is_finite = new._is_finite()
    failed = trial._replace(goes_on=jnp.array(False), status=code(Status.NON_FINITE), met_nan=~is_finite)
    return failed.accepted(is_finite, trial.step)


@stage
def _judged(line: Line, trial: Trial, new: State) -> Trial:
    """Armijo's test, and the step to try if it fails."""
    step, slope, eps = trial.step, line.slope, jnp.finfo(line.value.dtype).eps
    is_finite, gain, scale = new._is_finite(), line.value - new.value, jnp.abs(line.value)
    is_accepted = is_finite & (gain >= line.sufficient_decrease * step * slope)

    # A step as short as the retraction's rounding gains by chance, so it must gain what is predicted.
    is_tiny = step * line.length <= 100 * eps * line.size
    is_accepted &= ~is_tiny | (gain >= step * slope / 4)
    following = jnp.where(is_tiny, 0, line.shrink * step)
    # Terms that cancel in the value are as large as the curvature times ‖X‖².
    rounding = 100 * eps * (scale + divide(slope, trial.first) * divide(line.size, line.length) ** 2)
    is_unresolved = is_finite & ~is_accepted & (jnp.abs(gain) <= rounding)

    # The parabola through what is known has its minimum at `ratio` times this step.
    bend = 2 * (1 - divide(gain, step * slope))
    ratio = jnp.where(bend > 0.01, jnp.maximum(divide(jnp.ones_like(bend), bend), 0.1), 100)
    ideal = jnp.where(trial.is_modelled & (trial.count == 0) & (bend > 1), step / bend, trial.ideal)
    # Only a solve's first step is lengthened. Later the manifold's curvature would mislead such a correction.
    too_short = jnp.isinf(line.longest) & (ratio > jnp.where(trial.count == 0, _MISS, 99))
    corrects = trial.is_modelled & is_finite & ~trial.met_nan & (trial.count < _CORRECTIONS)
    corrects &= (jnp.abs(gain) > 100 * eps * scale) & (too_short | (ratio < 1 / _MISS) & ~is_tiny)
    is_accepted, following = is_accepted & ~corrects, jnp.where(corrects, ratio * step, following)

    is_hopeless = (following <= line.min_step * trial.first) | (following * line.length <= eps * line.size)
    is_invisible = (following * slope <= eps * scale) & (following * line.length <= eps**0.5 * line.size)
    goes_on = ~(is_hopeless | is_finite & is_invisible) & jnp.isfinite(following)

    # An objective computed with cancellation cannot resolve moves below √eps.
    at_limit = (ideal * slope <= 1e3 * eps * scale) | (ideal * line.length <= 10 * eps**0.5 * line.size)
    status = jnp.where(at_limit, code(Status.PRECISION_LIMIT), code(Status.LINE_SEARCH_FAILED))
    met_nan = trial.met_nan | ~is_finite
    status = jnp.where(met_nan | ~jnp.isfinite(slope), code(Status.NON_FINITE), status)
    trial = trial._replace(step=following, status=status, ideal=ideal, count=trial.count + 1, goes_on=goes_on)
    trial = trial._replace(is_unresolved=is_unresolved & ~corrects, met_nan=met_nan)
    return trial.accepted(is_accepted, step)


@stage
def _confirmed(
    line: Line, tried: Trial, judged: Trial, new: State, arriving: jax.Array, before: jax.Array
) -> Trial:
    """Judge by the gradients a step whose gain the values cannot show, as beside a large constant.

    A long step must pass Armijo's test with the mean of the slopes at its ends for the gain, which is exact
    for a parabola. A short one may follow only the gradient's rounding, so it must halve the gradient.
    """
    is_long = tried.step * line.length > jnp.finfo(before.dtype).eps ** 0.5 * line.size
    mean_slope = (line.slope + dot(new.downhill, arriving)) / 2
    has_fallen = mean_slope >= line.sufficient_decrease * line.slope
    return judged.accepted(jnp.where(is_long, has_fallen, new.stationarity <= before / 2), tried.step)
