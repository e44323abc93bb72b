"""`Observations`: the known entries P_Ω(A) of a tensor."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxtucker._extras import is_sparse
from jaxtucker._pytree import Pytree, is_concrete, static
from jaxtucker.sampling import sharding
from jaxtucker.sampling.entries import Merge, check_values, merge_duplicates
from jaxtucker.sampling.gaps import observed_mask, with_nan
from jaxtucker.sampling.pattern import Pattern, Permutation, Platform, shard_pattern, sorted_pattern
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.modes import divide, gather, squares
from jaxtucker.tensor.tucker import TuckerTensor, check_same_shape


class Observations(Pytree):
    """The known entries of a tensor, laid out for fast reading. Memory is linear in their number.

    Build one with `from_coo` or `from_dense`, outside `jit`. It is a pytree: pass it to jitted
    functions as an argument. Entries keep the order in which they were given.

    >>> Observations.from_dense(np.float32([[1, np.nan], [3, 4]]))
    Observations(shape=(2, 2), count=3, dtype=float32)

    Attributes:
        values: The m known values.
        weights: Their weights in `completion_loss`, or `None` for all 1.
    """

    values: jax.Array
    weights: jax.Array | None
    _pattern: Pattern
    # It is `None` if the entries are in the pattern's order.
    _permutation: Permutation | None
    # Once sharded: 1 at an entry and 0 at the padding that evens out the devices, and how much that is.
    _real: jax.Array | None = None
    _padding: int = static(default=0)

    @classmethod
    def from_coo(
        cls,
        indices: ArrayLike,
        values: ArrayLike | None = None,
        shape: Sequence[int] | None = None,
        *,
        weights: ArrayLike | None = None,
        duplicates: Merge = "error",
    ) -> "Observations":
        """From a list of entries.

        Args:
            indices: Integers of shape (m, d), counted from 0.
            values: m finite numbers, real or complex.
            shape: The tensor's shape.
            weights: m numbers, none negative.
            duplicates: What to do with a repeated index: "error", "sum", "mean", "first" or "last".
                With weights, "mean" is the weighted mean and has the sum of the weights.
        """
        _refuse_sparse(indices)
        if values is None or shape is None:
            raise TypeError("from_coo needs indices, values and a shape")
        shape = checks.check_shape(shape)
        if not is_concrete(indices):
            raise TypeError(
                "indices are sorted on the host: build Observations outside jit, then use with_values"
            )
        if not np.size(indices):
            raise ValueError("there are no observed entries")
        rows = checks.check_indices(indices, shape)
        if not is_concrete((values, weights)):
            if duplicates != "error":
                raise TypeError("duplicates can only be merged outside jit, grad and vmap")
            return cls.from_coo(rows, np.zeros(len(rows)), shape).with_values(values).with_weights(weights)
        data = check_values(values, len(rows), "values", rows)
        scale = None if weights is None else _check_weights(weights, len(rows), "weights", data.dtype)
        rows, data, scale = merge_duplicates(rows, data, scale, shape, duplicates)
        with jax.ensure_compile_time_eval():
            return lay_out(rows, data, shape).with_weights(scale)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, mask: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> "Observations":
        """From an array with gaps. What is stored in a gap has no effect.

        Args:
            array: The data. Missing are NaN, `None`, `pandas.NA`, what a masked array hides, and a
                `_FillValue` or `missing_value` among its `attrs`.
            mask: Of the same shape. True or 1 is observed.
            weights: Of the same shape, or broadcast to it.
        """
        _refuse_sparse(array)
        if not is_concrete((array, mask)):
            raise TypeError(
                "gaps are found on the host: build Observations outside jit, then use with_values"
            )
        data, observed = observed_mask(array, mask, real=False)
        checks.check_shape(data.shape)
        if weights is not None:
            weights = with_nan(weights)
            try:
                weights = np.broadcast_to(weights, data.shape)[observed]
            except ValueError:
                raise ValueError(
                    f"weights of shape {np.shape(weights)} do not fit shape {data.shape}"
                ) from None
        return cls.from_coo(np.argwhere(observed), data[observed], data.shape, weights=weights)

    @property
    def indices(self) -> jax.Array:
        """The positions of the entries, of shape (m, d)."""
        return self._in_given_order(self._pattern.indices)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole tensor."""
        return self._pattern.shape

    @property
    def count(self) -> int:
        """The number of entries, m."""
        return self.values.shape[-1] - self._padding

    @property
    def dtype(self) -> np.dtype:
        """That of the values: float32, float64, complex64 or complex128."""
        return self.values.dtype

    def entries(self, x: TuckerTensor) -> jax.Array:
        """`x` at the observed positions, in the order of `values`.

        `jax.grad` and `jax.jvp` of any function of the result run on the fast kernels.
        """
        if not isinstance(x, TuckerTensor):
            raise TypeError(f"entries reads a TuckerTensor, not {type(x).__name__}")
        check_same_shape(x, self)
        entries = x._read(self._pattern.reading(self._permutation))
        return entries if self._real is None else entries * self._real.astype(x.dtype)

    def sorted(self) -> "Observations":
        """The same entries in the order of the kernels, which spares `entries` a reordering."""
        if (permutation := self._permutation) is None:
            return self
        values, weights = jax.tree.map(lambda a: _taken(a, permutation.order), (self.values, self.weights))
        return Observations(values, weights, self._pattern, None)

    def shard(self, mesh: Mesh | None = None) -> "Observations":
        """The entries spread evenly over the devices of `mesh`, by default all. Call it outside `jit`.

        Under `jax.distributed` every process calls it on its own entries, and the result stands for
        all of them. It is sorted, and padded by entries with value and weight 0: sum with `total`.
        """
        if self._real is not None:
            raise ValueError("these Observations are already sharded")
        if not is_concrete(self):
            raise TypeError("entries are laid out on the host: shard outside jit, then use with_values")
        own, mesh = self.sorted(), sharding.flat_mesh(mesh)
        devices = len(mesh.local_devices)
        extra = devices * -(-int(sharding.largest(mesh)(own.count)) // devices) - own.count
        ones = np.ones(own.count, np.finfo(own.dtype).dtype)
        padded = [
            np.pad(a, (0, extra)) for a in (own.values, ones if own.weights is None else own.weights, ones)
        ]
        values, weights, real = sharding.distribute(padded, mesh)
        pattern = shard_pattern(
            np.pad(own.indices, ((0, extra), (0, 0)), "edge"), own.shape, mesh, self._pattern.platform
        )
        with sharding.on_devices(mesh):
            return Observations(values, weights, pattern, None, real, int(_count_zeros(real)))

    def _in_given_order(self, array: jax.Array) -> jax.Array:
        return array if self._permutation is None else gather(array, self._permutation.place)

    def total(self, terms: jax.Array) -> jax.Array:
        """The weighted sum of one term for each entry."""
        if any(a.ndim > 1 for a in jax.tree.leaves((self.values, self.weights))):
            raise ValueError("this is a batch of Observations; work on it under jax.vmap")
        if self.weights is None:
            return jnp.sum(terms)
        return jnp.sum(self.weights.astype(dtypes.joined(self.weights.dtype, jnp.result_type(terms))) * terms)

    def slice_sums(self, terms: jax.Array) -> list[jax.Array]:
        """For each mode, the sum over every slice of one term for each entry."""
        return [jax.ops.segment_sum(terms, self.indices[:, k], n) for k, n in enumerate(self.shape)]

    @sharding.with_own_mesh
    def relative_error(self, x: TuckerTensor) -> jax.Array:
        """‖P_Ω(X − A)‖ / ‖P_Ω(A)‖, with the weights. The plain norm if all values are 0."""
        error, size = self.total(squares(self._residual(x))), self.total(squares(self.values))
        return jnp.sqrt(jnp.where(size > 0, divide(error, size), error))

    def _residual(self, x: TuckerTensor) -> jax.Array:
        entries = self.entries(x)
        values = self.values.astype(dtypes.joined(self.dtype, x.dtype))
        return entries.astype(dtypes.joined(x.dtype, self.dtype)) - values

    def with_values(self, values: ArrayLike) -> "Observations":
        """The same positions with other values. This works under `jit`, `grad` and `vmap`."""
        return self.replace(values=self._per_entry(values, "values", check_values))

    def with_weights(self, weights: ArrayLike | None) -> "Observations":
        """The same entries with other weights. Weight 0 leaves an entry out, without compiling again."""
        if weights is None:
            return self.replace(weights=self._real)
        check = functools.partial(_check_weights, dtype=self.dtype)
        return self.replace(
            weights=dtypes.as_float(self._per_entry(weights, "weights", check), "weights").astype(
                np.finfo(self.dtype).dtype
            )
        )

    def with_kernels(self, platform: Platform) -> "Observations":
        """The same entries, read by the kernels for a "cpu" or an "accelerator" on any device.

        The default, "auto", takes those of the platform that a program is lowered for. Entries that are
        arranged for an accelerator, or were built on one, hold no layout for a CPU.
        """
        if platform not in get_args(Platform):
            raise ValueError(f"platform must be one of {get_args(Platform)}, not {platform!r}")
        return self.replace(_pattern=self._pattern.arranged(platform))

    def _per_entry(self, given: Any, name: str, check: Callable[..., np.ndarray]) -> jax.Array:
        length = self.values.shape[-1]
        if is_concrete(given):
            given = check(sharding.to_host(given) if isinstance(given, jax.Array) else given, length, name)
            if self._real is not None and is_concrete(self._real):
                given = sharding.place_like(given, self._real)
        array = dtypes.as_number(given, name)
        if array.shape != (length,):
            raise ValueError(f"{name} must have shape ({length},), one for each entry, not {array.shape}")
        with sharding.on_devices(self):
            return array if self._real is None else array * self._real.astype(array.dtype)

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):
            return super().__repr__()
        weighted = "" if self.weights is None else ", weighted"
        return f"Observations(shape={self.shape}, count={self.count}, dtype={self.dtype}{weighted})"


def lay_out(
    indices: np.ndarray, values: np.ndarray, shape: checks.Shape, platform: Platform = "auto"
) -> Observations:
    """`Observations` from validated arrays. The kernels do not mind repeated indices."""
    return Observations(jax.device_put(values), None, *sorted_pattern(indices, shape, platform))


@jax.jit
def _count_zeros(array: jax.Array) -> jax.Array:
    return jnp.sum(array == 0)


def _taken(array: jax.Array, order: jax.Array) -> jax.Array:
    if is_concrete((array, order)):
        # The host needs less time for it than compiling would take.
        return jax.device_put(np.asarray(array).take(np.asarray(order)))
    return gather(array, order)


def _refuse_sparse(x: Any) -> None:
    if is_sparse(x):
        raise TypeError(f"for a sparse {type(x).__name__} use jaxtucker.as_observations")


def _check_weights(weights: Any, count: int, name: str, dtype: np.dtype) -> np.ndarray:
    weights = check_values(weights, count, name, dtype=np.finfo(dtype).dtype)
    dtypes.float_dtype(weights.dtype, name)
    if (weights < 0).any():
        raise ValueError(
            f"weights must not be negative, but the one at entry {np.argmin(weights)} is {weights.min()}"
        )
    if not weights.any():
        raise ValueError("there are no observed entries: all weights are 0")
    return weights
