"""Entries spread over devices and processes. Factors are replicated, and only their gradients travel."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtucker._pytree import is_concrete
from jaxtucker.programs.flow import is_plain

T = TypeVar("T")

AXIS = "entries"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_NO_MESH = Mesh(np.empty((), object), ())


def flat_mesh(mesh: Mesh | None) -> Mesh:
    """All devices of `mesh`, or all there are, along one axis and grouped by process."""
    devices = jax.devices() if mesh is None else mesh.devices.flat
    flat = Mesh(np.array(sorted(devices, key=lambda device: device.process_index)), (AXIS,))
    if flat.is_multi_process and len(flat.local_devices) * jax.process_count() != flat.size:
        raise ValueError("a mesh across processes needs the same number of devices from each of them")
    return flat


def mesh_of(tree: Any) -> Mesh | None:
    """The mesh of any sharded entries in `tree`, also while they are traced, or of any sharded array."""

    def holds(node: Any) -> bool:
        return isinstance(node, Mesh) or isinstance(getattr(node, "mesh", None), Mesh)

    for node in jax.tree.leaves(tree, is_leaf=holds):
        if holds(node):
            return getattr(node, "mesh", node)
        if is_concrete(node) and isinstance(node, jax.Array) and len(node.sharding.device_set) > 1:
            return getattr(node.sharding, "mesh", None)
    return None


@contextlib.contextmanager
def on_devices(data: Any, tree: Any = None) -> Iterator[Any]:
    """Yield `tree` copied to all devices of the sharded entries in `data`.

    A mesh that the caller has set is put aside meanwhile, since JAX allows only one at a time.
    """
    mesh = mesh_of(data)
    if mesh is None or not is_plain((data, tree)):
        yield tree
        return
    whole = NamedSharding(mesh, WHOLE)
    with jax.set_mesh(_NO_MESH) if _has_mesh() else contextlib.nullcontext():
        yield _moved(tree, lambda array: jax.make_array_from_callback(array.shape, whole, lambda _: array))


def handed_back(data: Any, tree: T) -> T:
    """A result of `on_devices`, as JAX arrays in a form that the caller's own mesh accepts."""
    tree = jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree)
    if mesh_of(data) is None or not _has_mesh() or not is_concrete(tree):
        return tree
    return _moved(tree, jax.device_put)


def _has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _moved(tree: T, place: Callable[[np.ndarray], jax.Array]) -> T:
    def move(array: Any) -> Any:
        if not isinstance(array, jax.Array):
            return array
        if not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return place(to_host(array))
        with jax.set_mesh(_NO_MESH):
            bits = np.asarray(jax.random.key_data(array.addressable_data(0)))
        return jax.random.wrap_key_data(place(bits), impl=jax.random.key_impl(array))

    return jax.tree.map(move, tree)


def with_own_mesh(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of sharded entries and further arguments, made to work whatever mesh its caller has set."""

    @functools.wraps(function)
    def wrapped(obs: Any, *args: Any, **options: Any) -> T:
        with on_devices(obs, (args, options)) as (args, options):
            result = function(obs, *args, **options)
        return handed_back(obs, result)

    return wrapped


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
