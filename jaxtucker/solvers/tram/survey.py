"""The levels that take more than a glance: the rounding, the count of the data, and flat directions.

One linear problem with the Hessian is solved. Its right side is H Z for a probe Z, and what a step in the
tangent space cancels of ⟨Z, H Z⟩ is the share `fitted`. Once the steps have ended at an exact fit, it is a
random vector instead, for which the solution blows up if the Hessian is singular.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, parameters
from jaxtucker.geometry.spaces import Space, dot
from jaxtucker.objectives.hessian import Linear, model_oracle, newton_step
from jaxtucker.objectives.probes import probe_oracle, tangent_image
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.flow import when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.state import State
from jaxtucker.solvers.tram.levels import Levels, size_of
from jaxtucker.solvers.tram.scores import Score
from jaxtucker.solvers.tram.search import Search
from jaxtucker.solvers.tram.slices import stacked_bases, stacked_values
from jaxtucker.solvers.tram.standing import is_exact
from jaxtucker.solvers.variants import sensitivities
from jaxtucker.tensor.modes import along, divide, squares, times
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.tucker import TuckerTensor

# The accuracy of the linear problem and its most products: for the fitted share, and for a flat direction.
_FOR_SHARE, _FOR_FLAT = (0.2, 30), (1e-5, 200)
# A fitted share is capped, since at full rank nothing would be left to tell the noise by.
_MOST_FITTED = 0.9
# Below this, it is not measured again.
_SMALL_SHARE = 0.02
# A direction is flat below this share of the usual curvature, or below 100 eps of it.
_FLAT = 1e-7


def surveyed(
    f: Problem, score: Score, inner: LineSearchSolver, search: Search, best: State, z: jax.Array, wanted: Any
) -> tuple[Levels, Any]:
    """The levels at the trial, and counts of evaluations. `z` has the rows of a probe."""
    state, space, place = search.trial._bare(), search.trial.space, search.place

    def solved(found: tuple[Levels, Any]) -> tuple[Levels, Any]:
        image, whole = tangent_image(probe_oracle(f, space, place), space, z)
        right, limits = _linear_problem(space, image, found[0], seeks_flat, place=place)
        linear = newton_step(model_oracle(f, space), space, right, inner.precondition(f, state), *limits)
        return _measured(space, found[0], z, whole, linear, seeks_flat, place=place), linear.products

    # Terms that cancel can make rounding far more than eps·|f|, so it is measured by scaling the tensor.
    eps = float(np.finfo(state.value.dtype).eps)
    multiples = 1 - 64 * eps, 1 + 37 * eps, 1 + 64 * eps, 0.5
    values = sensitivities(f, state, *((multiple, 0, False) for multiple in multiples))
    levels, is_solved, seeks_flat = _begun(score, search, best, values, wanted)
    levels, products = when(is_solved, solved, (levels, np.int32(0)))
    return levels, (products, np.int32(len(multiples)))


@stage
def _begun(score: Score, search: Search, best: State, values: Any, wanted: Any) -> tuple[Levels, Any, Any]:
    """The levels for as many data as before, whether to solve a linear problem, and whether for flatness."""
    levels, value = search.levels, search.trial.value
    fitted = jnp.minimum(divide(search.trial.space._dimension() + 1, levels.data), _MOST_FITTED)
    is_final = ~search.is_behind & search.is_stalled(best) & is_exact(score, search, best)
    seeks_flat = is_final & score.overfits & (levels.fitted > 0)
    is_known = (levels.fitted > 0) & (fitted < _SMALL_SHARE)
    changes = jnp.abs(values - value)
    rounding = 2 * jnp.fmax(jnp.finfo(value.dtype).eps * jnp.abs(value), changes[:3].max())
    levels = levels.replace(fitted=fitted, rounding=rounding, whole=4 * changes[3], is_flat=jnp.array(False))
    return levels, wanted & (seeks_flat | ~is_known), seeks_flat


@stage
def _linear_problem(
    space: Space, image: Any, levels: Levels, seeks_flat: jax.Array, *, place: int
) -> tuple[Any, ...]:
    """The right side, and the limits: the tolerance, the most products, and a radius of 0.

    The random vector leaves the core alone, since an objective may well ignore a tensor's scale or phase.
    """
    point = space.parts[place].point
    moves = scattered(2, [u.shape for u in point.tensor.factors], point.tensor.dtype)
    # These are partials, which the projection divides by the singular values.
    factors = [times(w, s[None, :]) for w, s in zip(moves, point.singular_values, strict=True)]
    random = space._alone(place, TuckerTensor(jnp.zeros_like(point.tensor.core), factors))
    tolerance, most = jnp.where(seeks_flat, *np.array([_FOR_FLAT, _FOR_SHARE], space._real))
    # A large share is made up of many flat directions, which a rough solution misses.
    tolerance *= jnp.where(seeks_flat, 1, 1 - levels.fitted) ** 2
    # XLA cannot fold this 0, so the loop shares its kernels with that of a step.
    limits = tolerance, most.astype(jnp.int32), 0 * tolerance
    return space.project(select(seeks_flat, random, image)), limits


@stage
def _measured(
    space: Space,
    levels: Levels,
    z: jax.Array,
    whole: jax.Array,
    found: Linear,
    seeks_flat: Any,
    *,
    place: int,
) -> Levels:
    """`whole` is ⟨Z, H Z⟩, and the gain is half of what the step has cancelled of that."""
    point = space.parts[place].point
    size = size_of(point.tensor)
    # The other unknowns may far outnumber a small tensor's entries, and yet fit little of its probe.
    own = parameters(point.tensor, point.rank) / size
    # One probe tells little about a small tensor. But the probe's share in the tangent space has a known
    # mean, and is the closer to the share that is wanted the denser the data are: it is a control variate.
    share, inside = 2 * found.gain / whole, _tangent_share(point, z)
    density = jnp.where(levels.data > 0, levels.data / size, jnp.fmin(inside / share, 1))
    share -= density * (inside - own)
    fitted = jnp.fmin(jnp.maximum(share, own), _MOST_FITTED)
    fitted = jnp.where(whole > 0, fitted, 0)
    data = jnp.fmin(space._dimension() / fitted, size)

    usual = jnp.fmin(levels.curvature, 2 * levels.whole / squares(point.singular_values[0]).sum())
    least = max(_FLAT, 100 * float(jnp.finfo(whole.dtype).eps)) * usual
    is_flat = ~(2 * found.gain >= least * dot(found.v, found.v))
    return select(seeks_flat, levels.replace(is_flat=is_flat), levels.replace(fitted=fitted, data=data))


def _tangent_share(point: Point, z: jax.Array) -> jax.Array:
    """The squared norm of the projection of an outer product onto the tangent space, over its own."""
    x = point.tensor
    unit = divide(z, jnp.sqrt(squares(z).sum(axis=1, keepdims=True)))
    rows = jnp.sum(unit.conj()[:, :, None] * stacked_bases(point, point.rank), axis=1)

    def contracted(rows: jax.Array) -> jax.Array:
        vectors = (along(rows[k, :width], k, x.ndim) for k, width in enumerate(x.rank))
        return math.prod(vectors, start=x.core).real.sum()

    inside, fibres = squares(rows).sum(axis=1), divide(jax.grad(contracted)(rows), stacked_values(point))
    return inside.prod() + jnp.sum((1 - inside) * squares(fibres).sum(axis=1))
