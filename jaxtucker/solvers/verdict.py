"""The test that a solve must pass if it has stopped for want of progress.

A small change, or a line search that finds nothing, shows only that the method's own step was poor. That also
happens with a tiny step size, a bad preconditioner, a warm-up, a kink, or an objective with no minimum. So
the point must pass Goldstein's test: some average of the gradients close to it is far smaller than they are.
That holds near a minimum, smooth or not, whatever the objective's scale or added constant. It also holds on
a steep kink, so a long step along that average must gain nothing. A solve that fails goes on if it can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.driver.status import Status, code, is_success
from jaxtucker.geometry.spaces import length
from jaxtucker.objectives.base import TensorObjective
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import choose, loop, when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import Solver
from jaxtucker.solvers.state import State, evaluated
from jaxtucker.solvers.stopping import Stopping, largest_partial
from jaxtucker.solvers.variants import sensitivities
from jaxtucker.tensor.modes import divide, matmul

# The average must fall to this share of the longest gradient, within this number of them.
_SMALL, _MOST_GRADIENTS = 0.03, 40


class _Average(NamedTuple):
    """The average gradient so far, and the `step` along it to the next sample.

    The last sample is the long step. It `is_refuted` if that gains more than `gain`.
    """

    vector: jax.Array
    longest: jax.Array
    radius: jax.Array
    step: jax.Array
    gain: jax.Array
    samples: jax.Array
    is_last: jax.Array
    is_refuted: jax.Array
    goes_on: jax.Array


def confirmed(solver: Solver, f: Problem, stopping: Stopping, state: State) -> State:
    """`state` with a status that holds, which may be `RUNNING`. If it has ended, its value is exact."""
    bare = exact = state._bare()
    if solver.estimates:
        exact = when(_has_stopped(bare.status), lambda s: _exact(f, stopping, s), bare)
    exact = when(_needs_test(exact.status), lambda s: _tested(f, stopping, s), exact)
    if solver.estimates:
        exact = choose(_has_stopped(exact.status), exact, bare.replace(status=exact.status))
    return exact.replace(memory=state.memory)


_has_stopped = stage(lambda status: status != Status.RUNNING)


@stage
def _needs_test(status: jax.Array) -> jax.Array:
    """A stop on the error or the gradient needs no test."""
    return (status == Status.SMALL_CHANGE) | (status == Status.PRECISION_LIMIT)


def _exact(f: Problem, stopping: Stopping, state: State) -> State:
    """The state with the whole objective in place of a minibatch, and a tolerance checked on that."""
    exact = evaluated(f, state, state.space)
    return _rechecked(stopping, exact, f.error(exact.value))


@stage
def _rechecked(stopping: Stopping, state: State, error: jax.Array | None) -> State:
    running = state.replace(status=code(Status.RUNNING))
    status = stopping.judge(running, error, jnp.inf + state.value, state.stationarity).status
    is_tolerance = (state.status == Status.SMALL_ERROR) | (state.status == Status.SMALL_GRADIENT)
    return state.replace(status=jnp.where(is_tolerance, status, state.status))


def _tested(f: Problem, stopping: Stopping, state: State) -> State:
    """Goldstein's test. Each gradient is taken where the average so far points, as in Wolfe's method."""
    shake = (10 * float(np.finfo(state.value.dtype).eps)) ** 0.5
    values = sensitivities(f, state, (0.5, 0, False), (0, 0, False), (1, shake, False))

    def sample(average: _Average) -> _Average:
        space = state.space.retract(average.vector, average.step)
        there = evaluated(f, state, space._limited_like(state.space))
        return _averaged(average, state.value, there, state.space.transport(there.downhill, there.space))

    first = _first_average(stopping, state, values, is_error=f.error(state.value) is not None)
    return _ruled(stopping, state, values, loop(lambda average: average.goes_on, sample, first))


@stage
def _first_average(stopping: Stopping, state: State, values: jax.Array, *, is_error: bool) -> _Average:
    """The radius is how far the gradient leads before it gains clearly more than `change_tol` or rounding."""
    value, size, eps = jnp.abs(state.value), state._size(), jnp.finfo(state.value.dtype).eps
    # Terms that cancel in the value are about as large as what halving the tensor changes.
    terms = jnp.nan_to_num(4 * jnp.abs(values[0] - state.value), posinf=0)
    # A large constant blurs the value, but does not make a distant point near.
    norm, rounding = state.stationarity, eps * (1000 * value + 100 * terms)
    blurred = jnp.minimum(divide(rounding, norm), 100 * eps**0.5 * size)
    is_chosen = stopping.change_tol is not None or is_error
    allowed = 200 * stopping.least_change(state, is_error) * value if is_chosen else 0 * value
    radius = jnp.maximum(blurred, jnp.minimum(divide(allowed, norm), size))
    step, gain, no = divide(radius, norm), jnp.maximum(rounding, allowed), jnp.array(False)
    return _Average(state.downhill, norm, radius, step, gain, jnp.int32(0), no, no, norm > 0)


@stage
def _averaged(average: _Average, value: jax.Array, there: State, g: jax.Array) -> _Average:
    old, is_finite = average.vector, there._is_finite()
    gap = jnp.where(is_finite, g - old, 0)
    both = jnp.stack([old, gap])
    (square, across), (_, apart) = matmul(both, both.T)
    vector = old + gap * jnp.clip(divide(-across, apart), 0, 1)
    norm, newest = length(vector), jnp.sqrt(jnp.abs(square + 2 * across + apart))
    longest = jnp.maximum(average.longest, newest)
    radius, count = jnp.where(is_finite, average.radius, average.radius / 8), average.samples + 1
    still_falls = is_finite & (across > -square / 2)
    goes_on = (count < _MOST_GRADIENTS) & (norm > _SMALL * longest) & ~still_falls
    # The last step is the long one, which would gain three times what counts if the slope held.
    reach = jnp.where(goes_on, radius, jnp.minimum(divide(3 * average.gain, norm), there._size()))
    found = {"vector": vector, "longest": longest, "radius": radius, "step": divide(reach, norm)}
    ended = average._replace(is_refuted=there.value < value - average.gain, goes_on=jnp.array(False))
    return select(average.is_last, ended, average._replace(is_last=~goes_on, **found))._replace(samples=count)


@stage
def _ruled(stopping: Stopping, state: State, values: jax.Array, average: _Average) -> State:
    # A gradient whose square is out of the dtype's range shows nothing.
    is_readable = jnp.isfinite(average.longest) & ((average.longest > 0) | (largest_partial(state) == 0))
    passes = is_readable & (length(average.vector) <= _SMALL * average.longest) & ~average.is_refuted
    go_on = jnp.where(state.steps >= stopping.max_steps, code(Status.MAX_STEPS), code(Status.RUNNING))
    refuted = jnp.where(state.status == Status.SMALL_CHANGE, go_on, code(Status.LINE_SEARCH_FAILED))
    # If the whole tensor matters less than its last digits do, rounding hides the way to the minimum.
    dropped, shaken = jnp.abs(values[1:3] - state.value)
    rounding = 100 * jnp.finfo(dropped.dtype).eps * jnp.abs(state.value)
    is_unseen = (shaken > dropped + rounding) & jnp.isfinite(shaken)
    status = jnp.where(passes, jnp.where(is_unseen, code(Status.UNDETERMINED), state.status), refuted)
    return state.replace(status=status, evaluations=state.evaluations + average.samples + 3)


def audited(f: Problem, state: State) -> tuple[State, Any]:
    """The last state, which is no success if `f` depends on the factorization, and whether it does."""
    if all(isinstance(term, TensorObjective) for _, term in f.objective._terms()):
        return state, False
    values = sensitivities(f, state, (1, 0, False), (1, 0, True), (0.5, 0, False))
    status, is_flawed = _audit(state.status, values)
    return state.replace(status=status), is_flawed


@stage
def _audit(status: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, same, half = values[:3]
    tolerance = jnp.finfo(value.dtype).eps ** 0.6 * (jnp.abs(value) + jnp.nan_to_num(jnp.abs(half - value)))
    is_flawed = jnp.abs(same - value) > tolerance
    return jnp.where(is_flawed & is_success(status), code(Status.DEPENDS_ON_FACTORS), status), is_flawed
