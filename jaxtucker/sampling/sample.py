"""The known entries on the host, as the user gave them."""

import dataclasses
import math

import numpy as np

from jaxtucker.sampling.entries import group_rows
from jaxtucker.sampling.gathered import host_entries, in_one_order
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.dtypes import float_dtype

# An array may have this many cells whatever is known, this many for each entry, and this many at most.
_ANY_ARRAY, _CELLS_PER_ENTRY, _LARGEST_ARRAY = 2**23, 32, 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Entries, with weights of mean 1. `values` keep their own precision, even float64 without x64."""

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    shape: Shape

    @classmethod
    def of(cls, array: np.ndarray) -> "Sample":
        """The entries of an array with NaN in its gaps."""
        known = ~np.isnan(array)
        return cls(np.argwhere(known).astype(np.int32), array[known], np.ones(known.sum()), array.shape)

    @property
    def fits_array(self) -> bool:
        """Whether the whole array is small enough to work on, and not far larger than the entries."""
        most = max(_ANY_ARRAY, _CELLS_PER_ENTRY * len(self.values))
        return math.prod(self.shape) <= min(most, _LARGEST_ARRAY)

    def counts(self, mode: int) -> np.ndarray:
        """The total weight in each slice."""
        return np.bincount(self.indices[:, mode], self.weights, self.shape[mode])

    def size(self) -> float:
        """The largest absolute value, or 1 if all are 0. Dividing by it keeps squares in range."""
        return float(np.abs(self.values).max()) or 1.0

    def take(self, rows: np.ndarray) -> "Sample":
        """Some of the entries."""
        return Sample(self.indices[rows], self.values[rows], self.weights[rows], self.shape)

    def known(self) -> "Sample":
        """The entries whose weight is not 0."""
        return self if self.weights.all() else self.take(self.weights > 0)

    def without(self, rows: np.ndarray) -> "Sample":
        """The same layout, with weight and value 0 wherever `rows` is True."""
        return Sample(self.indices, np.where(rows, 0, self.values), self.weights * ~rows, self.shape)

    def with_values(self, values: np.ndarray) -> "Sample":
        """The same entries with other values. Those of weight 0 get the value 0."""
        return dataclasses.replace(self, values=np.where(self.weights > 0, values, 0))

    def appended(self, other: "Sample", mode: int) -> "Sample":
        """These entries and then those of `other`, whose slices follow along `mode`."""
        shift = self.shape[mode] * np.eye(len(self.shape), dtype=np.int32)[mode]
        shape = tuple(n + other.shape[k] * (k == mode) for k, n in enumerate(self.shape))
        indices = np.vstack([self.indices, other.indices + shift])
        return Sample(indices, np.r_[self.values, other.values], np.r_[self.weights, other.weights], shape)

    def array(self, gap: float = np.nan) -> np.ndarray:
        """The whole array in float64, with `gap` where no entry is known."""
        array, known = np.full(self.shape, gap, float), self.known()
        array[tuple(known.indices.T)] = known.values
        return array

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The known entries at `cells`, and NaN in the gaps."""
        known, count = self.known(), np.count_nonzero(self.weights)
        first, group = group_rows(np.vstack([known.indices, cells]), known.shape)
        return np.append(known.values, np.nan)[np.minimum(first[group[count:]], count)]

    def mask(self) -> np.ndarray:
        """An array that is True at the known entries."""
        seen = np.zeros(self.shape, bool)
        seen[tuple(self.known().indices.T)] = True
        return seen


def sample_of(obs: Observations, exact: np.ndarray | None = None) -> tuple[Sample, Observations]:
    """`obs` on the host and on the device, both in the kernels' order.

    `exact` holds the values of `obs` before they were rounded to its precision.
    """
    float_dtype(obs.dtype, "the data")
    if exact is not None and obs._permutation is not None:
        exact = exact[np.asarray(obs._permutation.order)]
    obs = in_one_order(obs)
    indices, values, weights = host_entries(obs)
    if exact is not None:
        values = exact.astype(np.result_type(exact.dtype, obs.dtype))
    weights = weights.astype(float)
    sample = Sample(indices, values, weights / weights[weights > 0].mean(), obs.shape)
    # An entry of weight 0 may hold anything, and its square could overflow.
    return sample.with_values(values), obs
