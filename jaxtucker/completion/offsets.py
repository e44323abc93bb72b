"""A mean and one offset for each slice of each mode."""

import dataclasses

import numpy as np

from jaxtucker.completion.model import Model
from jaxtucker.sampling.sample import Sample

_SWEEPS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Offsets:
    """The tensor Σₖ modes[k][iₖ]. The mean is part of the first mode's."""

    modes: list[np.ndarray]

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Its entries."""
        return np.sum([offset[indices[:, k]] for k, offset in enumerate(self.modes)], axis=0)

    def __add__(self, other: "Offsets") -> "Offsets":
        return Offsets([a + b for a, b in zip(self.modes, other.modes, strict=True)])

    def model(self) -> Model:
        """As a Tucker tensor, of rank 2 in each mode."""
        order = len(self.modes)
        core = np.zeros((2,) * order)
        size = max(np.abs(offset).max() for offset in self.modes) or 1.0
        core[tuple(np.eye(order, dtype=int))] = size
        return Model(core, tuple(np.stack([np.ones_like(o), o / size], axis=1) for o in self.modes))


def fit_offsets(sample: Sample, weights: np.ndarray) -> Offsets:
    """Backfitting with a ridge for each mode, which empirical Bayes sets from the spread of its offsets."""
    size = sample.size()
    residual = sample.values.astype(float) / size
    mean = np.average(residual, weights=weights)
    residual -= mean
    columns = [np.ascontiguousarray(column, np.intp) for column in sample.indices.T]
    counts = [np.bincount(column, weights, n) for column, n in zip(columns, sample.shape, strict=True)]
    modes, ridges = [np.zeros(n) for n in sample.shape], [1.0] * len(columns)
    for _ in range(_SWEEPS):
        for k, (column, count) in enumerate(zip(columns, counts, strict=True)):
            new = (np.bincount(column, weights * residual, len(count)) + count * modes[k]) / (
                count + ridges[k]
            )
            residual -= (new - modes[k])[column]
            modes[k] = new
            noise, freedom = np.average(residual**2, weights=weights), np.sum(count / (count + ridges[k]))
            if noise > 0 and new @ new > 1e-12 * noise:
                ridges[k] = noise * freedom / (new @ new)
    return Offsets([size * offset for offset in (modes[0] + mean, *modes[1:])])
