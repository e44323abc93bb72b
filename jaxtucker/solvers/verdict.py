"""The one place where a solve becomes a success: the evidence is taken again at the point that it returns.

A small change, or a line search that finds nothing, shows only that the method's own step was poor. That also
happens with a tiny step size, a bad preconditioner, a warm-up, a kink, or an objective with no minimum. So
the point must pass Goldstein's test: some average of the gradients close to it is far smaller than they are.
That holds near a minimum, smooth or not, whatever the objective's scale or added constant. A solve that fails
the test goes on if it can, and otherwise has failed.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._program import program
from jaxtucker._pytree import select
from jaxtucker.driver.status import Status, code, is_success
from jaxtucker.geometry.projection import partials_of
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.unknowns import shifted
from jaxtucker.solvers.base import Solver, State, measured
from jaxtucker.solvers.stopping import Stopping, largest_partial
from jaxtucker.tensor.modes import along, divide, full_precision, times
from jaxtucker.tensor.random import random_signs

# The average must fall to this share of the longest gradient, within this number of them.
_SMALL, _MOST_GRADIENTS = 0.03, 40


def confirm(solver: Solver, f: Objective, stopping: Stopping, state: State) -> State:
    """`state` with a status that holds, which may be `RUNNING`, and with the objective's own value."""
    claimed, status, exact = state.status, state.status, state
    go_on = code(jnp.where(state.steps >= stopping.max_steps, Status.MAX_STEPS, Status.RUNNING))
    if solver._estimates:
        exact = measured(solver, state._at(f, state.point, state.others)).replace(status=code(Status.RUNNING))
        tolerance = (claimed == Status.SMALL_ERROR) | (claimed == Status.SMALL_GRADIENT)
        far = exact.replace(value=jnp.inf + exact.value)
        status = jnp.where(tolerance, stopping.judge(f, far, exact).status, claimed)
    halved, dropped, shaken = _changes(f, exact)
    refuted = ~_is_stationary(solver, f, exact.replace(memory=None), _radius(f, stopping, exact, halved))
    status = jnp.where(refuted & (claimed == Status.SMALL_CHANGE), go_on, status)
    status = jnp.where(refuted & (claimed == Status.PRECISION_LIMIT), code(Status.LINE_SEARCH_FAILED), status)
    # If the whole tensor matters less than its last digits do, rounding hides the way to the minimum.
    unseen = shaken > dropped + 100 * jnp.finfo(dropped.dtype).eps * jnp.abs(exact.value)
    stalled = (status == Status.SMALL_CHANGE) | (status == Status.PRECISION_LIMIT)
    status = jnp.where(stalled & unseen & jnp.isfinite(shaken), code(Status.UNDETERMINED), status)
    return select(status == Status.RUNNING, state, exact).replace(status=status)


def _changes(f: Objective, state: State) -> jax.Array:
    """How much the value changes if the tensor is halved, set to 0, or shaken by a few √eps of its norm."""
    x, real = state.tensor, state.value.dtype
    (signs,) = random_signs(0, [x.factors[0].shape], x.dtype)

    def change(pair: jax.Array) -> jax.Array:
        first = x.factors[0] + times(signs, pair[1])
        y = x.replace(core=times(x.core, pair[0]), factors=(first, *x.factors[1:]))
        return jnp.abs(value_of(f, y, state.others) - state.value)

    shake = (10 * jnp.finfo(real).eps / x.shape[0]) ** 0.5
    return jax.lax.map(change, jnp.array([[0.5, 0], [0, 0], [1, shake]], real))


def _radius(f: Objective, stopping: Stopping, state: State, halved: jax.Array) -> jax.Array:
    """How far the gradient must be followed to gain clearly more than `change_tol`, or than rounding."""
    value, size, eps = jnp.abs(state.value), state._size(), jnp.finfo(state.value.dtype).eps
    # Terms that cancel in the value are about as large as what halving the tensor changes.
    terms = jnp.nan_to_num(4 * halved, posinf=0)
    # A large constant blurs the value, but does not make a distant point near.
    blurred = jnp.minimum(
        divide(eps * (1000 * value + 100 * terms), state.stationarity), 100 * eps**0.5 * size
    )
    chosen = stopping.change_tol is not None or f.error(state.value) is not None
    allowed = 200 * stopping.least_change(f, state) * value if chosen else 0 * value
    return jnp.maximum(blurred, jnp.minimum(divide(allowed, state.stationarity), size))


def _is_stationary(solver: Solver, f: Objective, state: State, radius: jax.Array) -> jax.Array:
    """Goldstein's test. Each gradient is taken where the average so far points, as in Wolfe's method."""

    def sample(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, average, longest, radius, _ = carry
        v = average * divide(radius, average._length())
        there = state._at(f, hosvd_retraction(v), shifted(state.others, v.others))
        carried = partials_of(solver._steepest(there).to_tucker(), state.tensor)
        g = solver._steepest(state.replace(descent=carried, others=there.others))
        gap, finite = g._plus(average * -1), there._is_finite()
        better = average._plus(gap * jnp.clip(divide(-average._dot(gap), gap._dot(gap)), 0, 1))
        still_falling = finite & (g._dot(average) > average._dot(average) / 2)
        average, longest = select(finite, (better, jnp.maximum(longest, g._length())), (average, longest))
        return count + 1, average, longest, jnp.where(finite, radius, radius / 8), still_falling

    def undecided(carry: tuple[Any, ...]) -> jax.Array:
        return (carry[0] < _MOST_GRADIENTS) & (carry[1]._length() > _SMALL * carry[2]) & ~carry[4]

    g = solver._steepest(state)
    _, average, longest, *_ = jax.lax.while_loop(
        undecided, sample, (0, g, g._length(), radius, jnp.array(False))
    )
    # A gradient whose square is out of the dtype's range shows nothing.
    readable = jnp.isfinite(longest) & ((longest > 0) | (largest_partial(state) == 0))
    return readable & (average._length() <= _SMALL * longest)


@program(2)
@full_precision
def audited(f: Objective, state: State, _: object) -> tuple[State, jax.Array]:
    """The last state, which is no success if `f` depends on the factorization, and whether it does."""
    x = state.tensor
    core, factors = x.core, []
    for mode, u in enumerate(x.factors):
        # Powers of 2 leave even the rounding errors as they are.
        scales = jnp.where(jnp.arange(u.shape[1]) % 2, 4, 2).astype(state.value.dtype)
        core = times(core, along(1 / scales, mode, x.ndim))
        factors.append(times(u, scales[None, :]))
    tensors = jax.tree.map(lambda *a: jnp.stack(a), x, x.replace(core=core, factors=tuple(factors)), x / 2)
    value, same, half = jax.lax.map(lambda y: value_of(f, y, state.others), tensors)
    tolerance = jnp.finfo(value.dtype).eps ** 0.6 * (jnp.abs(value) + jnp.nan_to_num(jnp.abs(half - value)))
    flawed = jnp.abs(same - value) > tolerance
    status = jnp.where(flawed & is_success(state.status), code(Status.DEPENDS_ON_FACTORS), state.status)
    return state.replace(status=status), flawed
