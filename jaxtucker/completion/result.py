"""`Completion`: the model that `complete` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtucker.completion.holdout import Gaps
from jaxtucker.completion.model import noise_edges
from jaxtucker.completion.sample import Sample, read_sample
from jaxtucker.completion.slices import fit_rows, warn_empty
from jaxtucker.completion.trials import Trial
from jaxtucker.sampling.entries import observed_mask
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import check_mode
from jaxtucker.tensor.tucker import TuckerTensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A fitted model of a tensor with gaps.

    Attributes:
        tensor: The model, with any offsets folded in.
        validation_error: The relative error on the entries that were held out, before the refit on
            all. The search chose by it, so it is a little optimistic. `None` for a single entry.
        path: Every fit of the search, in order. The last is the one chosen.
        gaps: How the entries were held out.
        timed_out: Whether `max_seconds` cut the search short.
    """

    tensor: TuckerTensor
    validation_error: float | None
    path: tuple[Trial, ...]
    gaps: Gaps
    timed_out: bool
    _sample: Sample

    @property
    def rank(self) -> tuple[int, ...]:
        """The Tucker rank of `tensor`. Offsets add up to 2 in each mode to the rank that was chosen."""
        return self.tensor.rank

    @property
    def settings(self) -> dict[str, Any]:
        """The choices, as keywords with which `complete` fits the same model without a search.

        A penalty is relative to the bound on the rank, so here it is restated for the chosen rank.
        """
        if not self.path:
            return {}
        chosen, names = self.path[-1], ("rank", "penalty", "power", "smoothness", "offsets", "flat")
        shape = tuple(1 if k in chosen.flat else n for k, n in enumerate(self.tensor.shape))
        penalty = chosen.penalty * (noise_edges(shape, chosen.bound) / noise_edges(shape, chosen.rank)) ** 2
        return {name: getattr(chosen, name) for name in names} | {"penalty": tuple(penalty.tolist())}

    def filled(self) -> Any:
        """The data as a NumPy array, with the gaps filled and the observed entries unchanged."""
        known = self._sample.take(self._sample.weights > 0)
        array = np.array(self.tensor.to_dense(), known.values.dtype)
        array[tuple(known.indices.T)] = known.values
        return array

    def predict(self, indices: Any) -> jax.Array:
        """The model at `indices`, of shape (m, d). At an observed entry it is the denoised value."""
        return self.tensor.entries(indices)

    def fold_in(self, data: Any, mode: int) -> "Completion":
        """A model with new slices, such as new users or days, appended along `mode`. Nothing is refitted.

        Args:
            data: The new slices as an array with NaN, a masked array or `Observations`. Its shape
                is that of the model in all other modes. A single slice may leave `mode` out.
            mode: The mode that grows.
        """
        old, mode = self._sample, check_mode(mode, self.tensor.ndim)
        new = _read_slices(data, mode, len(old.shape))
        if new.shape[:mode] + new.shape[mode + 1 :] != old.shape[:mode] + old.shape[mode + 1 :]:
            raise ValueError(f"slices of shape {new.shape} do not fit shape {old.shape} along mode {mode}")
        if (empty := np.flatnonzero(new.counts(mode) == 0)).size:
            warn_empty(mode, (old.shape[mode] + empty).tolist(), "the mean slice")
        size = old.size() * np.sqrt(np.average((old.values / old.size()) ** 2, weights=old.weights))
        factors = [np.asarray(u, float) for u in self.tensor.factors]
        rows = fit_rows(
            np.asarray(self.tensor.core, float), factors, mode, new, (self.validation_error or 0) * size
        )
        tensor = self.tensor.with_factor(mode, np.vstack([factors[mode], rows]).astype(self.tensor.dtype))
        shifted = new.indices + old.shape[mode] * (np.arange(len(old.shape)) == mode).astype(np.int32)
        pairs = (old.indices, shifted), (old.values, new.values), (old.weights, new.weights)
        indices, values, weights = map(np.concatenate, pairs)
        return dataclasses.replace(
            self, tensor=tensor, _sample=Sample(indices, values, weights, tensor.shape)
        )

    def summary(self) -> str:
        """What was chosen and how well it did, in a few lines."""
        shape, count = self.tensor.shape, np.count_nonzero(self._sample.weights)
        share = 100 * count / np.prod(shape, dtype=float)
        lines = {
            "data": f"{'×'.join(map(str, shape))}, {count:,} entries known ({share:.3g}%)",
            "rank": str(self.rank),
        }
        if self.path:
            chosen = self.path[-1]
            smooth = ", ".join(f"{w:.2g} along mode {k}" for k, w in chosen.smoothness.items() if w)
            lines |= {
                "offsets": "yes" if chosen.offsets else "no",
                "penalty": ", ".join(f"{level:.2g}" for level in chosen.penalty)
                + f" (power {chosen.power:g})",
                "flat modes": ", ".join(map(str, chosen.flat)) or "none",
                "smoothness": smooth or "none",
                "validation": f"relative error {chosen.error:.3g}, gaps {self.gaps}",
                "search": f"{len(self.path) - 1} fits{', timed out' if self.timed_out else ''}",
            }
        return "\n".join(f"{name:<11} {text}" for name, text in lines.items())

    def __repr__(self) -> str:
        error = "None" if self.validation_error is None else f"{self.validation_error:.3g}"
        return f"Completion(shape={self.tensor.shape}, rank={self.rank}, validation_error={error})"


def _read_slices(data: Any, mode: int, order: int) -> Sample:
    """Like `read_sample`, but there need be no entry at all."""
    if isinstance(data, Observations):
        return read_sample(data)[0]
    array, observed = observed_mask(data, None)
    if array.ndim == order - 1:
        array, observed = np.expand_dims(array, mode), np.expand_dims(observed, mode)
    if observed.any():
        return read_sample(array, observed)[0]
    return Sample(np.zeros((0, array.ndim), np.int32), np.zeros(0, np.float32), np.zeros(0), array.shape)
