"""Armijo backtracking (section 4.1), from the exact first step of section 7.1 where there is one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, all_finite, select
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.geometry.point import Point, abstract_point
from jaxtucker.geometry.projection import regauge
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, as_objective
from jaxtucker.solvers.base import Solver, State, code
from jaxtucker.solvers.status import Status
from jaxtucker.tensor.checks import Shape, check_range
from jaxtucker.tensor.modes import divide
from jaxtucker.tensor.tucker import TuckerTensor

# Without a curvature, so many trials may go into finding the minimum along the line.
_PROBES = 6


class _Diagonal(Pytree):
    """Stands for `preconditioner="diagonal"`."""


class _Search(NamedTuple):
    step: jax.Array
    ideal: jax.Array
    trials: jax.Array
    accepted: jax.Array
    done: jax.Array
    met_nan: jax.Array
    point: Point
    value: jax.Array
    descent: TuckerTensor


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
            "diagonal" scales each row by its count, for completion losses and penalties.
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
        elif self.preconditioner is not None and not isinstance(self.preconditioner, _Diagonal):
            self.__dict__["preconditioner"] = as_objective(self.preconditioner)

    def _current(self, f: Objective, x: TuckerTensor, bound: Shape) -> tuple[Fingerprint, ...]:
        if not isinstance(self.preconditioner, Objective):
            return super()._current(f, x, bound)
        point = abstract_point(x, bound, f.dtype)
        v = TangentVector(point, point.tensor.core, point.tensor.factors)
        return *super()._current(f, x, bound), fingerprint(lambda p, v: p(v), self.preconditioner, v)

    def _preconditioner(
        self, f: Objective, rank: jax.Array
    ) -> Callable[[TangentVector], TangentVector] | None:
        return None if self.preconditioner is None else lambda g: self._precondition(f, g, rank)

    def _precondition(self, f: Objective, g: TangentVector, rank: jax.Array) -> TangentVector:
        """The preconditioned `g`, which was projected for `rank`."""
        if self.preconditioner is None:
            return g
        if not isinstance(self.preconditioner, _Diagonal):
            return regauge(self.preconditioner(g), rank)
        if (diagonal := f.diagonal(g.point)) is None:
            raise TypeError(
                'preconditioner="diagonal" needs an objective with a `diagonal`, such as a completion loss'
            )
        return regauge(
            g.replace(
                core=divide(g.core, diagonal.core), factors=tuple(map(divide, g.factors, diagonal.factors))
            ),
            rank,
        )

    def _search(
        self,
        f: Objective,
        state: State,
        v: TangentVector,
        slope: jax.Array,
        move: Callable[[TangentVector], Point],
        first: jax.Array | float | None = None,
        rough: Objective | None = None,
    ) -> State:
        """Step from `state` to `move(s * v)`, where `slope` is ⟨−∇f, v⟩.

        A known `first` s is tried first. A `rough` copy of `f` gives a guess, which is mended if it is off.
        """
        dtype, length, size = state.value.dtype, v._length(), state.point.norm()
        eps = jnp.finfo(dtype).eps
        if first is None or self.step_size is not None:
            first, exact = self._first_step(rough or f, state, v, slope)
            exact &= rough is None
        else:
            first, exact = jnp.asarray(first, dtype), True

        # A guess from a curvature has only the retraction's bend against it, unless the sample has misled.
        slack = 1.25 if rough is None else 2.0

        def attempt(search: _Search) -> _Search:
            step = search.step
            point = move(v * step)
            value, descent = f.descent(point)
            finite = all_finite((value, descent))
            gain = state.value - value
            accepted = finite & (gain >= self.sufficient_decrease * step * slope)
            following, ideal = self.shrink * step, search.ideal
            if self.step_size is not None:
                accepted, following = finite, 0 * step
            elif not exact:
                # The minimum of the parabola through what is known, as a multiple of this step.
                bend = 2 * (1 - divide(gain, step * slope))
                ratio = jnp.where(bend > 0.01, jnp.maximum(divide(jnp.ones_like(bend), bend), 0.01), 100)
                ideal = jnp.where((search.trials == 0) & (bend > 1), step / bend, ideal)
                telling = jnp.abs(gain) > 100 * eps * jnp.abs(state.value)
                probing = finite & ~search.met_nan & (search.trials < _PROBES) & telling
                too_short = (ratio > slack) & (search.trials == 0) | (ratio == 100) & (state.steps == 1)
                probing &= (ratio < 1 / slack) | too_short
                accepted, following = accepted & ~probing, jnp.where(probing, ratio * step, following)
            hopeless = (following <= self.min_step * first) | (following * length <= eps * size)
            hopeless |= finite & (following * slope <= eps * jnp.abs(state.value))
            step = jnp.where(accepted, step, following).astype(dtype)
            done = accepted | hopeless | ~jnp.isfinite(step)
            return _Search(
                step,
                ideal,
                search.trials + 1,
                accepted,
                done,
                search.met_nan | ~finite,
                point,
                value,
                descent,
            )

        no, idle = jnp.array(False), ~(slope > 0) & ~jnp.isposinf(state.value)
        start = _Search(first, first, jnp.int32(0), no, idle, no, state.point, state.value, state.descent)
        found = jax.lax.while_loop(lambda search: ~search.done, attempt, start)

        # An objective computed with cancellation cannot resolve moves below √eps.
        rounding = found.ideal * slope <= 1e3 * eps * jnp.abs(state.value)
        rounding |= found.ideal * length <= 10 * eps**0.5 * size
        failure = jnp.where(rounding, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
        failure = jnp.where(found.met_nan | ~jnp.isfinite(slope), Status.NON_FINITE, failure)
        new, old = (found.point, found.value, found.descent), (state.point, state.value, state.descent)
        point, value, descent = select(found.accepted, new, old)
        return state.replace(
            point=point,
            value=value,
            descent=descent,
            step_size=jnp.where(found.accepted, found.step, 0),
            status=code(jnp.where(found.accepted, Status.RUNNING, failure)),
            met_nan=found.met_nan,
        )

    def _first_step(
        self, f: Objective, state: State, v: TangentVector, slope: jax.Array
    ) -> tuple[jax.Array, bool]:
        """The step to try first, and whether it comes from the objective's curvature."""
        dtype = state.value.dtype
        if self.step_size is not None:
            return jnp.asarray(self.step_size, dtype), True
        # From a start far smaller than the solution, a step as long as the iterate would not show.
        visible = divide(jnp.finfo(dtype).eps ** 0.5 * jnp.abs(state.value), slope)
        guess = jnp.maximum(typical_step(state, v), jnp.where(state.steps == 1, visible, 0))
        curvature = f.curvature(v)
        if curvature is None:
            return guess, False
        return jnp.where(curvature > 0, divide(slope, curvature), guess).astype(dtype), True


def typical_step(state: State, v: TangentVector) -> jax.Array:
    """The last step size, or before there is one, a step as long as the iterate."""
    size = state.point.norm()
    return jnp.where(state.step_size > 0, state.step_size, divide(jnp.where(size > 0, size, 1), v._length()))
