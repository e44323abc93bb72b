"""Random Tucker tensors, drawn as in section 7.2."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.programs.stage import stage
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.subspaces import orthonormal_columns
from jaxtucker.tensor.tucker import TuckerTensor


def random_tucker(
    key: jax.Array, shape: Sequence[int], rank: checks.RankLike, dtype: Any = float
) -> TuckerTensor:
    """A tensor with a standard normal core and uniformly random orthonormal factors, real or complex.

    >>> random_tucker(jax.random.key(0), (6, 5, 4), 2, "float32")
    TuckerTensor(shape=(6, 5, 4), rank=(2, 2, 2), dtype=float32)
    """
    shape = checks.check_shape(shape)
    dtype = dtypes.number_dtype(np.dtype(dtype), "dtype")
    return _draw(as_key(key), shape=shape, rank=checks.check_rank(rank, shape), dtype=dtype)


def as_key(key: jax.Array | int | None) -> jax.Array:
    """A typed key from a key of either kind or a seed. `None` is seed 0."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)


def normal_arrays(key: jax.Array, shapes: Sequence[Sequence[int]], dtype: Any) -> list[jax.Array]:
    """Standard normal arrays from a single draw: each separate draw would be compiled again."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = jnp.split(jax.random.normal(key, (ends[-1],), dtype), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@stage
def _draw(key: jax.Array, *, shape: checks.Shape, rank: checks.Shape, dtype: np.dtype) -> TuckerTensor:
    core, *factors = normal_arrays(key, [rank, *zip(shape, rank, strict=True)], dtype)
    return TuckerTensor(core, [orthonormal_columns(u) for u in factors])


def random_signs(seed: Any, shapes: Sequence[Sequence[int]], dtype: Any) -> list[jax.Array]:
    """Arrays of ±1 from an integer, which may be traced."""
    return [jnp.where(u < 0, -1, 1).astype(dtype) for u in scattered(seed, shapes, jnp.float32)]


def scattered(seed: Any, shapes: Sequence[Sequence[int]], dtype: Any) -> list[jax.Array]:
    """Arrays that are spread evenly over (−1, 1), for probes and starts.

    They come from the integer hash of MurmurHash3, which compiles far faster than JAX's generator does.
    """

    def mixed(bits: jax.Array) -> jax.Array:
        for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
        return bits ^ (bits >> 16)

    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    bits = mixed(mixed(jnp.asarray(seed).astype(jnp.uint32) + 1) + jnp.arange(ends[-1], dtype=jnp.uint32))
    parts = jnp.split(((bits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1, ends[:-1])
    return [part.reshape(shape).astype(dtype) for part, shape in zip(parts, shapes, strict=True)]


def host_generator(key: jax.Array | int | None) -> np.random.Generator:
    """NumPy's generator for a JAX key or a seed."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
