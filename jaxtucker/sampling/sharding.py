"""Entries spread over devices and processes. Factors are replicated, and only their gradients travel."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "entries"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def flat_mesh(mesh: Mesh | None) -> Mesh:
    """All devices of `mesh`, or all there are, along one axis and grouped by process."""
    devices = jax.devices() if mesh is None else mesh.devices.flat
    flat = Mesh(np.array(sorted(devices, key=lambda device: device.process_index)), (AXIS,))
    if flat.is_multi_process and len(flat.local_devices) * jax.process_count() != flat.size:
        raise ValueError("a mesh across processes needs the same number of devices from each of them")
    return flat


def largest(mesh: Mesh) -> Callable[[Any], np.ndarray]:
    """A function that gives the largest of some integers over the mesh's processes."""
    if not mesh.is_multi_process:
        return np.asarray
    return lambda numbers: multihost_utils.process_allgather(np.asarray(numbers, np.int32)).max(axis=0)


def distribute(tree: Any, mesh: Mesh) -> Any:
    """Arrays that are split along their first axis, from this process's part of each."""
    sharding = NamedSharding(mesh, SPLIT)
    return jax.tree.map(lambda part: jax.make_array_from_process_local_data(sharding, part), tree)


def place_like(array: Any, like: jax.Array) -> jax.Array:
    """A whole array, which every process has, split over the devices as `like` is."""
    whole = np.asarray(array)
    return jax.make_array_from_callback(whole.shape, like.sharding, lambda index: whole[index])


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array, also where other processes hold parts of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)
