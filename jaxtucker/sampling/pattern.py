"""P_Ω: where the entries are. Chooses the kernels, and gives them their derivative rules."""

from typing import Any

import jax

from jaxtucker._pytree import Pytree, static
from jaxtucker.sampling import blocks, dense
from jaxtucker.sampling.layout import Layout
from jaxtucker.sampling.linear import linear_map
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor


class Pattern(Pytree):
    """The index set Ω."""

    indices: jax.Array
    layout: Layout | None
    shape: Shape = static()

    def layout_for(self, rank: Shape) -> Layout | None:
        """The slice blocks, or `None` where dense products are cheaper at this rank."""
        if self.layout is None:
            return None
        cheaper = dense.cost(self.shape, rank, len(self.indices)) < blocks.cost(self.layout, rank)
        return None if cheaper else self.layout


@jax.custom_jvp
def read(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    return _read(pattern, x)


@read.defjvp
def _read_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    entries = read(*primals)
    return entries, linear_map(_read_tangent, _spread, primals, tangents[1], entries)


@jax.jit
def _read(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    if layout := pattern.layout_for(x.rank):
        return blocks.read(layout, x, len(pattern.indices))
    return dense.read(pattern.indices, x)


@jax.jit
def _read_tangent(at: tuple[Pattern, TuckerTensor], dx: TuckerTensor) -> jax.Array:
    pattern, x = at
    if layout := pattern.layout_for(x.rank):
        return jax.jvp(lambda y: blocks.read(layout, y, len(pattern.indices)), (x,), (dx,))[1]
    return dense.read_tangent(pattern.indices, x, dx)


@jax.jit
def _spread(at: tuple[Pattern, TuckerTensor], weights: jax.Array) -> TuckerTensor:
    pattern, x = at
    if layout := pattern.layout_for(x.rank):
        return blocks.spread(layout, x, weights)
    return dense.spread(pattern.indices, x, weights)
