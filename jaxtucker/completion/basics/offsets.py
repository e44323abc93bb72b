"""A mean and one offset for each slice of each mode."""

import dataclasses

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.sampling.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False)
class Offsets:
    """The tensor Σₖ modes[k][iₖ]. The mean is part of the first mode's."""

    modes: list[np.ndarray]

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return the entries at `indices`."""
        return np.sum([offset[indices[:, k]] for k, offset in enumerate(self.modes)], axis=0)

    def __add__(self, other: "Offsets") -> "Offsets":
        return Offsets([a + b for a, b in zip(self.modes, other.modes, strict=True)])

    def model(self) -> HostTucker:
        """Return the offsets as a Tucker tensor, of rank 2 in each mode."""
        order = len(self.modes)
        core = np.zeros((2,) * order)
        size = max(np.abs(offset).max() for offset in self.modes) or 1.0
        core[tuple(np.eye(order, dtype=int))] = size
        return HostTucker(core, tuple(np.stack([np.ones_like(o), o / size], axis=1) for o in self.modes))


def fit_offsets(sample: Sample, sweeps: int = 8) -> Offsets:
    """Fit the offsets by backfitting. Those of a mode shrink to 0 as far as they could be noise."""
    size, weights = sample.size(), sample.weights
    residual = sample.values.astype(float) / size
    mean = np.average(residual, weights=weights)
    residual -= mean
    columns = [np.ascontiguousarray(column, np.intp) for column in sample.indices.T]
    modes, counts = [np.zeros(n) for n in sample.shape], list(map(sample.counts, range(len(columns))))
    for k in list(np.argsort(sample.shape)) * sweeps:
        sums = np.bincount(columns[k], weights * residual, len(counts[k])) + counts[k] * modes[k]
        # By empirical Bayes, the offsets' variance is what the slices' means have beyond twice their noise.
        noise = np.average(residual**2, weights=weights) + 1e-30
        excess = np.sum(sums**2 / np.maximum(counts[k], 1e-30) - 2 * noise * (counts[k] > 0)) / weights.sum()
        new = sums / (counts[k] + noise / max(excess, 1e-12 * noise))
        residual -= (new - modes[k])[columns[k]]
        modes[k] = new
    return Offsets([size * offset for offset in (modes[0] + mean, *modes[1:])])
