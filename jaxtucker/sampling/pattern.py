"""P_Ω: where the entries are. Chooses the kernels, and gives them their derivative rules."""

import functools
import math
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtucker._pytree import Pytree, is_concrete, static
from jaxtucker.sampling import blocks, dense, fibres, sharding, wide
from jaxtucker.sampling.entries import sorting
from jaxtucker.sampling.layout import Agree, Layout, build_layout, round_up
from jaxtucker.sampling.linear import linear_map
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import gather
from jaxtucker.tensor.reading import Reading
from jaxtucker.tensor.tucker import TuckerTensor

# Tensors up to this size are simply formed, which compiles fastest.
_TINY = 2**16

Platform = Literal["auto", "cpu", "accelerator"]


class Permutation(Pytree):
    """The `place` of each given entry among the sorted ones, and its inverse, the `order` that sorts them."""

    place: jax.Array
    order: jax.Array

    @classmethod
    def of(cls, order: np.ndarray) -> "Permutation":
        place = np.empty(len(order), np.uint32)
        place[order] = np.arange(len(order), dtype=np.uint32)
        return jax.device_put(cls(place, order.astype(np.uint32)))  # type: ignore[arg-type]

    def given(self, entries: jax.Array) -> jax.Array:
        """Sorted entries in the given order. The transpose is a gather too, where JAX would scatter."""
        return linear_map(_as_given, _as_sorted, self, entries, entries)


def _as_given(permutation: Permutation, entries: jax.Array) -> jax.Array:
    return gather(entries, permutation.place)


def _as_sorted(permutation: Permutation, entries: jax.Array) -> jax.Array:
    return gather(entries, permutation.order)


class Pattern(Pytree):
    """The index set Ω, sorted by `kernel_order`. With a mesh, each array is split over it.

    Only the kernels of a CPU have a `layout`, and only for a tensor that is not tiny.
    """

    indices: jax.Array
    layout: Layout | fibres.Fibres | None
    shape: Shape = static()
    mesh: Mesh | None = static()
    platform: Platform = static(default="auto")

    def kernels(self, rank: Shape, platform: Platform = "cpu") -> tuple[ModuleType, Any]:
        """The cheapest kernels at this rank, and the first argument that they take."""
        cost = dense.cost(self.shape, rank, len(self.indices))
        if self.layout is None or platform == "accelerator":
            return dense if cost < math.inf or math.prod(self.shape) <= _TINY else wide, self.indices
        module = blocks if isinstance(self.layout, Layout) else fibres
        return (module, self.layout) if module.cost(self.layout, rank) < cost else (dense, self.indices)

    def reading(self, permutation: Permutation | None) -> Reading:
        """For entries that this `permutation` has sorted into the pattern."""
        reading = Reading(functools.partial(read, self), self.indices)
        return reading if permutation is None else reading._replace(as_asked=permutation.given)

    def arranged(self, platform: Platform) -> "Pattern":
        """For the kernels of this platform. Those of an accelerator need no layout."""
        if platform == "accelerator":
            return self.replace(layout=None, platform=platform)
        if self.layout is None and self.mesh is None and is_concrete(self):
            indices = np.asarray(self.indices)
            order, mode = kernel_order(indices, self.shape)
            if order is None:
                with jax.ensure_compile_time_eval():
                    return build_pattern(indices, self.shape, mode, platform)
        return self.replace(platform=platform)

    def padded(self) -> "Pattern":
        """With the last entry repeated up to a round count, so that similar patterns share programs."""
        count, size = len(self.indices), math.prod(self.shape)
        room = size if size <= _TINY else round_up(count, 1 if count < _TINY else 5)
        indices = np.pad(np.asarray(self.indices), ((0, max(room - count, 0)), (0, 0)), "edge")
        mode = self.layout.mode if isinstance(self.layout, fibres.Fibres) else None
        return build_pattern(indices, self.shape, mode, self.platform)


def kernel_order(indices: np.ndarray, shape: Shape) -> tuple[np.ndarray | None, int | None]:
    """The permutation that sorts `indices` for the kernels, and the mode to read fibres along, if any."""
    mode = fibres.best_mode(indices, shape) if math.prod(shape) > _TINY else None
    return sorting(indices, shape, sorted(range(len(shape)), key=lambda k: k == mode)), mode


def sorted_pattern(
    indices: np.ndarray, shape: Shape, platform: Platform = "auto"
) -> tuple[Pattern, Permutation | None]:
    """The pattern of validated `indices`, and the permutation that sorted them, unless they were in order."""
    order, mode = kernel_order(indices, shape)
    indices = indices.copy() if order is None else np.take(indices, order, axis=0)
    # The layout takes the most memory, so the other temporaries are made and freed first.
    permutation = None if order is None else jax.block_until_ready(Permutation.of(order))
    del order
    return build_pattern(indices, shape, mode, platform), permutation


def build_pattern(indices: np.ndarray, shape: Shape, mode: int | None, platform: Platform) -> Pattern:
    """Lay out validated `indices` on one device. Their order and `mode` come from `kernel_order`."""
    wanted = _is_for_cpu(platform, jax.default_backend())
    layout = _layout(indices, shape, mode, None, np.asarray) if wanted else None
    return Pattern(jax.device_put(indices), jax.device_put(layout), shape, None, platform)


def shard_pattern(indices: np.ndarray, shape: Shape, mesh: Mesh, platform: Platform) -> Pattern:
    """Lay out this process's share of sorted `indices`. Occupied fibres are not listed across devices."""
    devices, wanted = len(mesh.local_devices), _is_for_cpu(platform, mesh.local_devices[0].platform)
    mode = fibres.long_mode(shape) if fibres.suits(shape, len(indices) // devices) else None
    layout = _layout(indices, shape, mode, devices, sharding.largest(mesh)) if wanted else None
    return Pattern(*sharding.distribute((indices, layout), mesh), shape, mesh, platform)  # type: ignore[call-arg]


def _is_for_cpu(platform: Platform, backend: str) -> bool:
    return (backend if platform == "auto" else platform) == "cpu"


def _layout(
    indices: np.ndarray, shape: Shape, mode: int | None, devices: int | None, agree: Agree
) -> Layout | fibres.Fibres | None:
    if math.prod(shape) <= _TINY:
        return None
    if mode is None:
        return build_layout(indices, shape, devices or 1, agree)
    return fibres.build_fibres(indices, shape, mode, devices)


@jax.jit
def read(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    """X at the entries."""
    return _with_rule(pattern, x)


@jax.custom_jvp
def _with_rule(pattern: Pattern, x: TuckerTensor) -> jax.Array:
    return _read(pattern, x)


@_with_rule.defjvp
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
