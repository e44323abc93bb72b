"""The coordinates that an optimizer sees.

The HOSVD is free to rotate a tensor's bases at every step. The optimizer's bases instead turn as little as
they can, so that its moments keep their meaning. `turns` holds the rotation from the iterate's basis to the
optimizer's, for each mode of each tensor, end to end.
"""

import itertools
from typing import Any

import jax
import numpy as np

from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.geometry.unknowns import map_tensors
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.decompositions import svd
from jaxtucker.tensor.modes import adjoint, matmul, multiply_all
from jaxtucker.tensor.tucker import TuckerTensor

Turns = tuple[Any, ...]


def unturned(space: Space) -> Turns:
    """The turns at the start."""
    return tuple(np.eye(u.shape[1], dtype=u.dtype) for u in _factors(space))


@stage
def seen(space: Space, downhill: jax.Array, turns: Turns) -> tuple[Any, Any]:
    """The gradient and the iterate in the optimizer's coordinates. Weight decay then shrinks the tensors."""
    spread = space._map(lambda t, x: TangentVector(t.point, x.core, x.factors)._coordinates(), space.params)
    return _turned(space._split(-downhill), turns), _turned(spread, turns)


@stage
def direction(space: Space, updates: Any, turns: Turns) -> jax.Array:
    """An optimizer's updates as a vector of the space."""
    updates = jax.tree.map(lambda a, like: a.astype(like.dtype), updates, space.params)
    return space._held(space._joined(_turned(updates, tuple(map(adjoint, turns)))))


@stage
def followed(old: Space, new: Space, turns: Turns) -> Turns:
    """The turns that keep the optimizer's bases nearest to where they were."""
    modes = zip(_factors(new), _factors(old), turns, strict=True)
    frames = (svd(matmul(matmul(adjoint(u), w), turn)) for u, w, turn in modes)
    return tuple(matmul(left, right) for left, _, right in frames)


def _factors(space: Space) -> list[jax.Array]:
    return [u for tucker in space._tuckers for u in tucker.position.factors]


def _turned(coordinates: Any, turns: Turns) -> Any:
    remaining = iter(turns)

    def turn(z: TuckerTensor) -> TuckerTensor:
        own = list(itertools.islice(remaining, z.ndim))
        return TuckerTensor(multiply_all(z.core, list(map(adjoint, own))), list(map(matmul, z.factors, own)))

    return map_tensors(turn, coordinates)
