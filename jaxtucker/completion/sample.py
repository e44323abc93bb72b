"""The known entries on the host, as the user gave them."""

import dataclasses
from typing import Any

import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.sampling.entries import observed_mask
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
        obs = (data if weights is None else data.with_weights(weights)).sorted()
    else:
        obs = Observations.from_dense(data, mask, weights=weights).sorted()
    indices, values = np.asarray(obs.indices), np.asarray(obs.values)
    if not isinstance(data, Observations):
        values = observed_mask(data, mask)[0][tuple(indices.T)]
        values = values.astype(np.result_type(values.dtype, obs.dtype))
    scale = np.ones(len(values)) if obs.weights is None else np.asarray(obs.weights, float)
    return Sample(indices, values, scale / scale[scale > 0].mean(), obs.shape), obs
