"""Between `Observations`, sharded or not, and host arrays that hold all entries and no padding."""

from typing import Any

import jax
import numpy as np

from jaxtucker.sampling import sharding
from jaxtucker.sampling.observations import Observations, lay_out
from jaxtucker.sampling.pattern import Permutation, kernel_order, shard_pattern
from jaxtucker.tensor.checks import Shape


def host_entries(obs: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices, values and weights, from all processes."""
    real = slice(None) if obs._real is None else sharding.to_host(obs._real) > 0
    indices, values = sharding.to_host(obs.indices)[real], sharding.to_host(obs.values)[real]
    weights = np.ones_like(values) if obs.weights is None else sharding.to_host(obs.weights)[real]
    return indices, values, weights


def in_one_order(obs: Observations) -> Observations:
    """The entries in the order that `sorted` gives on one device, with all padding after them."""
    if obs._real is None:
        return obs.sorted()
    indices, values, weights = host_entries(obs)
    order = kernel_order(indices, obs.shape)[0]
    if order is not None:
        indices, values, weights = indices[order], values[order], weights[order]
    obs = lay_out_like(obs, indices, values, obs.shape)
    return obs.replace(weights=per_entry(obs, weights))


def lay_out_like(obs: Observations, indices: np.ndarray, values: np.ndarray, shape: Shape) -> Observations:
    """`lay_out` on the devices of `obs`. Every process passes all entries, and they keep their order."""
    if (mesh := obs._pattern.mesh) is None:
        return lay_out(indices, values, shape, obs._pattern.platform)
    extra, processes = -len(values) % mesh.size, mesh.size // len(mesh.local_devices)
    whole = [np.pad(indices, ((0, extra), (0, 0)), "edge")]
    whole += [np.pad(a, (0, extra)) for a in (values, np.ones_like(values))]
    own = [np.split(a, processes)[jax.process_index() if processes > 1 else 0] for a in whole]
    placed, real = sharding.distribute(own[1:], mesh)
    pattern = shard_pattern(own[0], shape, mesh, obs._pattern.platform)
    return Observations(placed, real, pattern, None, real, extra)


def padded(obs: Observations) -> Observations:
    """The layout of `obs`, with room after its entries up to a round count. Its values are left to set."""
    if obs._real is not None:
        return obs
    pattern = obs._pattern.padded()
    count, permutation = len(pattern.indices), obs._permutation
    if permutation is not None:
        permutation = Permutation.of(np.append(permutation.order, np.arange(obs.count, count)))
    return Observations(jax.device_put(np.zeros(count, obs.dtype)), None, pattern, permutation)


def per_entry(obs: Observations, array: np.ndarray, dtype: Any = None) -> jax.Array:
    """One number for each entry, placed as `obs.values` is. Any padding comes last, and gets 0."""
    array = np.pad(array.astype(dtype or obs.dtype), (0, len(obs.values) - len(array)))
    return jax.device_put(array) if obs._real is None else sharding.place_like(array, obs._real)


def spans_processes(obs: Observations) -> bool:
    """Whether other processes hold some of the entries."""
    return obs._pattern.mesh is not None and obs._pattern.mesh.is_multi_process
