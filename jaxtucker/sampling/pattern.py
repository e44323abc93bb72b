"""P_Ω: where the entries are. Chooses the kernels, and gives them their derivative rules."""

import math
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.sampling import blocks, dense, fibres
from jaxtucker.sampling.layout import Layout, build_layout
from jaxtucker.sampling.linear import linear_map
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor

# Tensors up to this size are simply formed, which compiles fastest.
_TINY = 2**16


class Pattern(Pytree):
    """The index set Ω, sorted by the modes in `sort_order`."""

    indices: jax.Array
    layout: Layout | fibres.Fibres | None
    shape: Shape = static()

    def kernels(self, rank: Shape) -> tuple[ModuleType, Any]:
        """The cheapest kernels at this rank, and the first argument that they take."""
        if self.layout is not None:
            module = blocks if isinstance(self.layout, Layout) else fibres
            if module.cost(self.layout, rank) < dense.cost(self.shape, rank, len(self.indices)):
                return module, self.layout
        return dense, self.indices


def sort_order(shape: Shape, count: int) -> list[int]:
    """The modes by which the kernels want the entries sorted, the slowest first."""
    last = fibres.long_mode(shape) if fibres.suits(shape, count) and math.prod(shape) > _TINY else -1
    return sorted(range(len(shape)), key=lambda k: k == last)


def build_pattern(indices: np.ndarray, shape: Shape) -> Pattern:
    """Lay out validated and sorted `indices`."""
    layout: Layout | fibres.Fibres | None = None
    if math.prod(shape) > _TINY:
        layout = (fibres.build_fibres if fibres.suits(shape, len(indices)) else build_layout)(indices, shape)
    return Pattern(jax.device_put(indices), layout, shape)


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
    module, data = pattern.kernels(x.rank)
    return module.read(data, x)


@jax.jit
def _read_tangent(at: tuple[Pattern, TuckerTensor], dx: TuckerTensor) -> jax.Array:
    module, data = at[0].kernels(dx.rank)
    return module.read_tangent(data, at[1], dx)


@jax.jit
def _spread(at: tuple[Pattern, TuckerTensor], weights: jax.Array) -> TuckerTensor:
    module, data = at[0].kernels(at[1].rank)
    return module.spread(data, at[1], weights)
