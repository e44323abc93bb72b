"""The default optimizer: Adam's directions, with rates that set themselves.

The core, each factor and each array have a rate of their own. It rises while the directions drift one way,
and falls once they cancel more than those of a random walk would, as they do around a minimum. So it falls
geometrically where the data can be fitted exactly, and slowly where they are noisy. Some coordinates drift
for ever, so the length of a step is also capped by a shrinking share of the unknowns' size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtucker.geometry.spaces import Space, length
from jaxtucker.objectives.probes import probe, probe_oracle, tangent_image
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import divide, safe_norm, squares, times

# The first steps have about this share of the unknowns' size as their length. The cap starts at `_CAP`,
# and has halved after `_HALF_LIFE` steps.
_FIRST, _CAP, _HALF_LIFE = 0.03, 0.3, 25
# The running means span this many steps, plus this share of all steps so far.
_WINDOW, _WINDOW_SHARE = 5, 0.1
# A rate rests where the drift is this share of a random walk's. At 1 it would fall too early.
_BALANCE = 0.8
# This share of the mean size is added to each, so that rows with few data do not take the longest steps.
_DAMPING = 0.5


class _Moments(NamedTuple):
    """The running means for one array of coordinates, and its rate.

    Attributes:
        size: The root mean square of the gradient, by which it is divided to give a direction.
        momentum: The mean of the last ten or so directions.
        drift: Their mean over a longer time.
        wander: The squared norm that `drift` would have if the directions were independent.
    """

    size: jax.Array
    momentum: jax.Array
    drift: jax.Array
    wander: jax.Array
    rate: jax.Array


class Memory(NamedTuple):
    """The number of updates, the `distance` at the start, and the moments of each array of coordinates."""

    steps: jax.Array
    distance: jax.Array
    moments: list[_Moments]


def distance(f: Problem, space: Space, stationarity: jax.Array) -> jax.Array:
    """How far a minimum may be: the length of a random move that changes the gradient by as much as it is.

    The start may be far smaller than the solution, so its own size does not tell. Without curvature it is 0.
    """
    changes = []
    for place in space._places:
        image, _ = tangent_image(probe_oracle(f, space, place), space, probe(space.parts[place].position))
        changes.append(length(space.project(image)))
    return jnp.nan_to_num(divide(stationarity, jnp.stack(changes).max()), posinf=0)


@stage
def init(parameters: Any, distance: jax.Array) -> Memory:
    """The memory before the first update."""
    zero, arrays = jnp.zeros_like(distance), jax.tree.map(jnp.zeros_like, jax.tree.leaves(parameters))
    return Memory(zero, distance, [_Moments(a.real, a, a, zero, zero) for a in arrays])


@stage
def update(gradient: Any, memory: Memory, parameters: Any) -> tuple[Any, Memory]:
    """The updates and the new memory, as from an Optax optimizer."""
    gradients, count = jax.tree.leaves(gradient), memory.steps + 1
    own = safe_norm(jnp.stack([safe_norm(a) for a in jax.tree.leaves(parameters)]))
    extent = jnp.maximum(own, memory.distance)
    window = _WINDOW + _WINDOW_SHARE * count
    new = 1 / jnp.minimum(count, window)

    def advanced(g: jax.Array, old: _Moments) -> _Moments:
        size = jnp.hypot(old.size * jnp.sqrt(1 - new), jnp.abs(g) * jnp.sqrt(new))
        direction = divide(g, size + _DAMPING * size.mean())
        drift = times(old.drift, 1 - new) + times(direction, new)
        wander = (1 - new) ** 2 * old.wander + new**2 * squares(direction).sum()
        ratio = jnp.where(wander > 0, divide(squares(drift).sum(), _BALANCE * wander), 1)
        rate = jnp.where(old.rate > 0, old.rate, _FIRST * extent / g.size**0.5) * jnp.maximum(
            ratio, 0.01
        ) ** (1 / window)
        rate = jnp.minimum(rate, _CAP / (1 + count / _HALF_LIFE) * extent / g.size**0.5)
        return _Moments(size, 0.9 * old.momentum + 0.1 * direction, drift, wander, rate)

    moments = list(map(advanced, gradients, memory.moments))
    updates = [times(m.momentum, -m.rate) for m in moments]
    return jax.tree.unflatten(jax.tree.structure(gradient), updates), Memory(count, memory.distance, moments)
