"""P_Ω: where the entries are. Chooses the kernels, and gives them their derivative rules."""

import math
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtucker._pytree import Pytree, static
from jaxtucker.sampling import blocks, dense, fibres, sharding, wide
from jaxtucker.sampling.entries import sorting
from jaxtucker.sampling.layout import Agree, Layout, build_layout, round_up
from jaxtucker.sampling.linear import linear_map
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor

# Tensors up to this size are simply formed, which compiles fastest.
_TINY = 2**16

Platform = Literal["auto", "cpu", "accelerator"]


class Pattern(Pytree):
    """The index set Ω, sorted by `kernel_order`. With a mesh, each array is split over it."""

    indices: jax.Array
    layout: Layout | fibres.Fibres | None
    shape: Shape = static()
    mesh: Mesh | None = static()
    platform: Platform = static(default="auto")

    def kernels(self, rank: Shape, platform: Platform = "cpu") -> tuple[ModuleType, Any]:
        """The cheapest kernels at this rank, and the first argument that they take."""
        cost = dense.cost(self.shape, rank, len(self.indices))
        if self.layout is None or (platform == "accelerator" and cost < math.inf):
            return dense, self.indices
        if platform == "accelerator":
            return wide, self.indices
        module = blocks if isinstance(self.layout, Layout) else fibres
        return (module, self.layout) if module.cost(self.layout, rank) < cost else (dense, self.indices)

    def every(self, stride: int) -> "Pattern | None":
        """The entries `[::stride]`, if their layout can be taken from this one."""
        if self.mesh is not None or not isinstance(self.layout, fibres.Fibres):
            return None
        return self.replace(indices=self.indices[::stride], layout=self.layout.every(stride))

    def padded(self) -> "Pattern":
        """With the last entry repeated up to a round count, so that similar patterns share programs."""
        count, size = len(self.indices), math.prod(self.shape)
        room = size if size <= _TINY else round_up(count, 1 if count < _TINY else 5)
        indices = np.pad(np.asarray(self.indices), ((0, max(room - count, 0)), (0, 0)), "edge")
        mode = self.layout.mode if isinstance(self.layout, fibres.Fibres) else None
        return build_pattern(indices, self.shape, mode).replace(platform=self.platform)


def kernel_order(indices: np.ndarray, shape: Shape) -> tuple[np.ndarray | None, int | None]:
    """The permutation that sorts `indices` for the kernels, and the mode to read fibres along, if any."""
    mode = fibres.best_mode(indices, shape) if math.prod(shape) > _TINY else None
    return sorting(indices, shape, sorted(range(len(shape)), key=lambda k: k == mode)), mode


def build_pattern(indices: np.ndarray, shape: Shape, mode: int | None) -> Pattern:
    """Lay out validated `indices` on one device. Their order and `mode` come from `kernel_order`."""
    return Pattern(*jax.device_put((indices, _layout(indices, shape, mode, None, np.asarray))), shape, None)  # type: ignore[call-arg]


def shard_pattern(indices: np.ndarray, shape: Shape, mesh: Mesh) -> Pattern:
    """Lay out this process's share of sorted `indices`. Occupied fibres are not listed across devices."""
    devices = len(mesh.local_devices)
    mode = fibres.long_mode(shape) if fibres.suits(shape, len(indices) // devices) else None
    layout = _layout(indices, shape, mode, devices, sharding.largest(mesh))
    return Pattern(*sharding.distribute((indices, layout), mesh), shape, mesh)  # type: ignore[call-arg]


def _layout(
    indices: np.ndarray, shape: Shape, mode: int | None, devices: int | None, agree: Agree
) -> Layout | fibres.Fibres | None:
    if math.prod(shape) <= _TINY:
        return None
    if mode is None:
        return build_layout(indices, shape, devices or 1, agree)
    return fibres.build_fibres(indices, shape, mode, devices)


@jax.custom_jvp
def read(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    return _read(pattern, x)


@read.defjvp
def _read_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    entries = read(*primals)
    return entries, linear_map(_read_tangent, _spread, primals, tangents[1], entries)


def _run(kernel: str, pattern: Pattern, x: TuckerTensor, *more: Any) -> Any:
    """One of the kernels, on each device's own entries."""

    def local(own: Pattern, x: TuckerTensor, *more: Any) -> Any:
        def arranged(platform: Platform) -> Any:
            module, data = own.kernels(x.rank, platform)
            return getattr(module, kernel)(data, x, *more)

        if own.platform != "auto" or own.layout is None:
            result = arranged(own.platform)
        else:
            result = jax.lax.platform_dependent(
                cpu=lambda: arranged("cpu"), default=lambda: arranged("accelerator")
            )
        return jax.lax.psum(result, sharding.AXIS) if own.mesh is not None and kernel == "spread" else result

    if pattern.mesh is None:
        return local(pattern, x, *more)
    given, result = (
        (sharding.SPLIT, sharding.WHOLE) if kernel == "spread" else (sharding.WHOLE, sharding.SPLIT)
    )
    specs = (sharding.SPLIT, sharding.WHOLE, *[given] * len(more))
    return jax.shard_map(local, mesh=pattern.mesh, in_specs=specs, out_specs=result, check_vma=False)(
        pattern, x, *more
    )


@jax.jit
def _read(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    return _run("read", pattern, x)


@jax.jit
def _read_tangent(at: tuple[Pattern, TuckerTensor], dx: TuckerTensor) -> jax.Array:
    return _run("read_tangent", *at, dx)


@jax.jit
def _spread(at: tuple[Pattern, TuckerTensor], weights: jax.Array) -> TuckerTensor:
    return _run("spread", *at, weights)
