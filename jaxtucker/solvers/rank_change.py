"""The rank-decreasing and rank-increasing procedures (Algorithms 5 and 6)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import Point, as_point, canonical, check_bound, leading, restrict
from jaxtucker.geometry.spaces import length
from jaxtucker.objectives.base import Function, value_of
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.closure import Call, run_now
from jaxtucker.solvers.grap import GRAP, turned_to_gradient
from jaxtucker.solvers.line_search import typical_step
from jaxtucker.solvers.rfgrap import straight
from jaxtucker.solvers.state import State
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import along, divide
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor


def rank_above(point: Point, threshold: jax.Array | float) -> jax.Array:
    """For each mode, the number of singular values of at least Δσ₁."""
    kept = [(s >= threshold * s[0]) & (s > 0) for s in point.singular_values]
    return jnp.stack([mask.sum(dtype=jnp.int32) for mask in kept])


def decrease(point: Point, threshold: float, f: Function | None, shrink: float) -> TuckerTensor:
    """Algorithm 5. Without `f` the objective is not checked, as in section 6.6."""
    x = point.tensor
    value = jnp.zeros(()) if f is None else value_of(f, x)

    def attempt(carry: tuple) -> tuple:
        rank = rank_above(point, carry[0])
        cut = truncate(x, x.rank, rank)
        done = jnp.array(True) if f is None else (rank == point.rank).all() | (value_of(f, cut) <= value)
        return carry[0] * shrink, cut, done

    start = (jnp.asarray(threshold, jnp.finfo(x.dtype).dtype), x, jnp.array(False))
    return jax.lax.while_loop(lambda carry: ~carry[2], attempt, start)[1]


def normal_direction(state: State, place: int, rank: jax.Array) -> jax.Array:
    """N = −∇f ×ₖ P_{Uₖ,₁} of Algorithm 6, on one tensor's spare columns up to `rank`, as a flat vector."""
    core = restrict(state.space._item(state.partials, place).core, rank)
    for mode, active in enumerate(leading(core.shape, state.space.parts[place].point.rank)):
        core = jnp.where(along(active, mode, core.ndim), 0, core)
    return _in_core(state, place, core)


def _in_core(state: State, place: int, core: jax.Array) -> jax.Array:
    space, tucker = state.space, state.space.parts[place]
    zero = jax.tree.map(jnp.zeros_like, tucker.position)
    return space._joined(space._alone(place, zero.replace(core=tucker.with_unit(divide, core))))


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

    def lower(f: Function | None, x: TuckerTensor, threshold: float, shrink: float) -> TuckerTensor:
        return canonical(decrease(as_point(x, bound), threshold, f, shrink)).tensor

    return run_now(jax.tree_util.Partial(lower, f and Call.of(f)), x, threshold, shrink, derivatives=1)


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
    added = np.subtract(bound, held, dtype=np.int32)

    def higher(f: Any, x: TuckerTensor, key: jax.Array) -> TuckerTensor:
        solver = GRAP()
        state = solver.init(f, x, max_rank=bound, key=key)
        rank = state.rank + added
        v = normal_direction(state, 0, rank)
        if sweeps or not added.all():
            step = typical_step(state, length(_in_core(state, 0, state.descent.core)))
            state = turned_to_gradient(f.oracle(stay, state.params), state, 0, sweeps, step)
            v = _in_core(state, 0, restrict(state.descent.core, rank))
        return solver.search(f, state, v, retract=straight).tensor

    return Problem.of(f).compiled(higher, x, as_key(key))
