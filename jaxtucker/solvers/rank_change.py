"""The rank-decreasing and rank-increasing procedures (Algorithms 5 and 6)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._program import program
from jaxtucker.geometry.point import Point, as_point, canonical, check_bound, draw_spare, leading, restrict
from jaxtucker.geometry.retraction import straight_step
from jaxtucker.geometry.sweeps import follow_gradient
from jaxtucker.objectives.base import Function, Objective, as_objective, evaluate, value_of
from jaxtucker.objectives.hessian import zeros_like
from jaxtucker.objectives.model import known
from jaxtucker.objectives.unknowns import Direction
from jaxtucker.solvers.base import State, first_state
from jaxtucker.solvers.grap import GRAP
from jaxtucker.solvers.line_search import typical_step
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import along
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor


def rank_above(point: Point, threshold: jax.Array | float) -> jax.Array:
    """For each mode, the number of singular values of at least Δσ₁."""
    return jnp.stack(
        [jnp.sum((s >= threshold * s[0]) & (s > 0), dtype=jnp.int32) for s in point.singular_values]
    )


def decrease(point: Point, threshold: float, f: Objective | None, shrink: float) -> Point:
    """Algorithm 5. Without `f` the objective is not checked, as in section 6.6."""
    x = point.tensor
    value = jnp.zeros(()) if f is None else value_of(f, x)

    def attempt(carry: tuple) -> tuple:
        rank = rank_above(point, carry[0])
        cut = truncate(x, x.rank, rank)
        done = jnp.array(True) if f is None else (rank == point.rank).all() | (value_of(f, cut) <= value)
        return carry[0] * shrink, cut, done

    start = (jnp.asarray(threshold, jnp.finfo(x.dtype).dtype), x, jnp.array(False))
    return canonical(jax.lax.while_loop(lambda carry: ~carry[2], attempt, start)[1])


def normal_direction(state: State, rank: jax.Array) -> Direction:
    """N = −∇f ×ₖ P_{Uₖ,₁} of Algorithm 6, on the spare columns up to `rank`."""
    core = restrict(state.descent.core, rank)
    for mode, active in enumerate(leading(core.shape, state.rank)):
        core = jnp.where(along(active, mode, core.ndim), 0, core)
    return Direction(
        state.point, core, *zeros_like((state.tensor.factors, state.others and state.others.values))
    )


def decrease_rank(
    x: TuckerTensor, threshold: float = 0.01, *, f: Function | None = None, shrink: float = 0.5
) -> TuckerTensor:
    """Drop the singular values below `threshold` times each mode's largest (Algorithm 5).

    The core keeps its shape and is padded with zeros, so this runs under `jit`; `trim()` drops them.

    Args:
        x: The tensor.
        threshold: The paper's Δ.
        f: If given, the threshold is lowered until the truncation does not raise `f`.
        shrink: The factor ρ₁ by which it is lowered.
    """
    check_range("threshold", threshold, 0, 1, closed=True)
    check_range("shrink", shrink, 0, 1)
    bound = check_bound(x, None)
    objective, key_of_code = (None, None) if f is None else known(as_objective(f), x, bound)
    return _decrease_rank(x, threshold, objective, shrink, bound, key_of_code)


@program(4, 5)
def _decrease_rank(
    x: TuckerTensor, threshold: float, f: Objective | None, shrink: float, bound: checks.Shape, _: object
) -> TuckerTensor:
    return decrease(as_point(x, bound), threshold, f, shrink).tensor


def increase_rank(
    f: Function,
    x: TuckerTensor,
    by: int | Sequence[int] = 1,
    *,
    key: jax.Array | None = None,
    sweeps: int = 0,
) -> TuckerTensor:
    """Raise the rank by a line search on `f` along new directions. The core grows to `x.rank + by`.

    With `sweeps=0` and every mode growing this is Algorithm 6, with random directions in the normal
    space. Otherwise the step uses the whole core of the tangent cone, so that single modes can grow.

    Args:
        f: The objective.
        x: The tensor.
        by: The paper's ℓ: one integer, or one for each mode.
        key: For the random directions.
        sweeps: The number of power steps that turn the directions towards the gradient.
    """
    held, extra = check_bound(x, None), np.asarray(by)
    if extra.dtype.kind not in "iu" or extra.shape not in ((), (x.ndim,)) or (extra < 0).any():
        raise ValueError(f"by must be one integer or {x.ndim}, none negative, not {by}")
    check_range("sweeps", sweeps, 0, float("inf"), closed=True)
    bound = check_bound(x, tuple(held + extra * np.ones(x.ndim, int)))
    objective, key_of_code = known(as_objective(f), x, bound)
    steps = tuple(np.subtract(bound, held).tolist())
    return _increase_rank(objective, x, as_key(key), bound, steps, sweeps, key_of_code)


@program(3, 4, 5, 6)
def _increase_rank(
    f: Objective,
    x: TuckerTensor,
    key: jax.Array,
    bound: checks.Shape,
    by: checks.Shape,
    sweeps: int,
    _: object,
) -> TuckerTensor:
    solver = GRAP()
    state = first_state(solver, f, (x, None), key, bound).replace(steps=jnp.int32(1))
    rank = state.rank + jnp.array(by, jnp.int32)
    v = normal_direction(state, rank)
    if sweeps or not all(by):
        step = typical_step(state, v.replace(core=state.descent.core))
        point, descent = follow_gradient(
            draw_spare(state.point, key), lambda y: evaluate(f, y)[1], sweeps, step
        )
        state, v = (
            state.replace(point=point, descent=descent),
            v.replace(point=point, core=restrict(descent.core, rank)),
        )
    return solver._search(f, state, v, v._dot(v), straight_step).tensor
