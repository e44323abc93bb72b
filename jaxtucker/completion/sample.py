"""The known entries on the host, as the user gave them."""

import dataclasses
from typing import Any

import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.sampling.entries import observed_mask
from jaxtucker.sampling.gathered import host_entries, in_one_order
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import Shape


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Entries, with weights of mean 1. `values` keep their own precision, even float64 without x64."""

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    shape: Shape

    def counts(self, mode: int) -> np.ndarray:
        """The total weight in each slice."""
        return np.bincount(self.indices[:, mode], self.weights, self.shape[mode])

    def size(self) -> float:
        """The largest absolute value, or 1 if all are 0. Dividing by it keeps squares in range."""
        return float(np.abs(self.values).max()) or 1.0

    def take(self, rows: np.ndarray) -> "Sample":
        """Some of the entries."""
        return Sample(self.indices[rows], self.values[rows], self.weights[rows], self.shape)


def read_sample(data: Any, mask: Any = None, weights: Any = None) -> tuple[Sample, Observations]:
    """The entries of an array with gaps or of `Observations`, in both forms and in the kernels' order."""
    if not is_concrete((data, mask, weights)):
        raise TypeError(
            "complete makes its choices on the host, so it cannot run under jit, vmap or grad; minimize can"
        )
    if isinstance(data, Observations):
        if mask is not None:
            raise ValueError("Observations take no mask; give an entry weight 0 to leave it out")
        obs = in_one_order(data if weights is None else data.with_weights(weights))
    else:
        obs = Observations.from_dense(data, mask, weights=weights).sorted()
    indices, values, scale = host_entries(obs)
    if not isinstance(data, Observations):
        values = observed_mask(data, mask)[0][tuple(indices.T)]
        values = values.astype(np.result_type(values.dtype, obs.dtype))
    scale = scale.astype(float)
    # An entry of weight 0 may hold anything, and its square could overflow.
    values = np.where(scale > 0, values, 0)
    return Sample(indices, values, scale / scale[scale > 0].mean(), obs.shape), obs
