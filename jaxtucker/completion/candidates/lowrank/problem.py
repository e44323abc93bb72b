"""The penalized problem that is solved for one choice of settings.

The unknown is Y = (X − offsets) ×ₖ diag(gainₖ), for X in units of each variable's spread. The gains
grow with the square root of a slice's count. They make the penalty on singular values weigh each slice
by how much of it is observed, without which a few full slices would set the shrinkage for all.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.offsets import Offsets, fit_offsets
from jaxtucker.completion.candidates.lowrank.descent import descended
from jaxtucker.completion.description.undetermined import fill_empty
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.completion import completion_loss
from jaxtucker.objectives.smoothness import SmoothnessPenalty
from jaxtucker.objectives.spectrum import SingularValuePenalty
from jaxtucker.sampling.gathered import host_entries, lay_out_like, padded, per_entry
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sharding import to_host
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.tucker import TuckerTensor

# The ridge on the smallest singular values is this many times the sampling rate.
_RIDGE = 2.0


class Penalties(NamedTuple):
    """The strength of each penalty.

    Attributes:
        levels: For each mode, the noise variance whose singular values are shrunk away, as a
            fraction of the data's variance.
        smoothness: For each ordered mode, the weight on squared differences, relative to the loss.
        power: That of `singular_value_penalty`.
    """

    levels: tuple[float, ...]
    smoothness: Mapping[int, float]
    power: float


class Form(NamedTuple):
    """Whether the model has offsets, and the modes along which it is constant apart from them."""

    offsets: bool
    constant: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class PenalizedProblem:
    """The entries that are `given`, for one form of the model.

    Attributes:
        obs: The entries of Y. After those of `given` there is padding.
        rate: The share of the cells that is known.
    """

    given: ScaledData
    obs: Observations
    form: Form
    offsets: Offsets | None
    gains: list[np.ndarray]
    rate: float

    @classmethod
    def build(cls, given: ScaledData, obs: Observations, form: Form, fold: np.ndarray) -> "PenalizedProblem":
        """Train on the entries outside the `fold`. `obs` has the layout of all."""
        all_weights, given = given.sample.weights, given.without(fold)
        sample, levels = given.sample, given.scale.offsets(given.sample.shape)
        indices, offsets, values = sample.indices, None, sample.values + levels.at(sample.indices)
        if form.offsets:
            fitted = fit_offsets(sample)
            values, offsets = sample.values - fitted.at(indices), fitted + levels
        if form.constant:
            varies = [k not in form.constant for k in range(len(sample.shape))]
            indices, shape = indices * np.array(varies, np.int32), np.where(varies, sample.shape, 1)
            obs = padded(lay_out_like(obs, indices, np.zeros(len(indices), obs.dtype), tuple(shape.tolist())))
        counts = [np.bincount(indices[:, k], all_weights, n) for k, n in enumerate(obs.shape)]
        gains = [np.sqrt((1 + count / count.mean()) / 2) for count in counts]
        gain = np.prod([g[indices[:, k]] for k, g in enumerate(gains)], axis=0)
        values, weights = np.where(sample.weights > 0, values, 0) * gain, sample.weights / gain**2
        obs = obs.replace(values=per_entry(obs, values), weights=per_entry(obs, weights))
        return cls(given, obs, form, offsets, gains, float(weights.sum()) / math.prod(obs.shape))

    def start(self) -> HostTucker:
        """Return a first iterate of rank 1. At a higher rank it would take the gaps for structure."""
        indices, values, weights = (a[: len(self.given.sample.values)] for a in host_entries(self.obs))
        values, weights, shape = values.astype(float), weights.astype(float), self.obs.shape
        factors = [leading_subspace(indices, weights * values, shape, k, 1) for k in range(len(shape))]
        fitted = np.prod([u[indices[:, k], 0] for k, u in enumerate(factors)], axis=0)
        size = (weights * fitted) @ values / max((weights * fitted) @ fitted, self.rate / 2)
        return HostTucker(np.full((1,) * len(shape), size or np.abs(values).max()), tuple(factors))

    def smoothness_guess(self, x: HostTucker, mode: int, error: float) -> float:
        """Guess the weight of smoothing: the noise's variance over that of the differences of neighbours."""
        order, closeness = self._chain(mode)
        steps = closeness[:, None] * np.diff((x.factors[mode] / self.gains[mode][:, None])[order], axis=0)
        return (
            0.02
            * error
            / self.rate
            / (float(np.sum(steps**2 @ x.energies(mode))) / math.prod(x.shape) + error)
        )

    def _chain(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the slices in order, and one over the root of each distance, as suits a random walk."""
        positions = self.given.positions[mode][: self.obs.shape[mode]]
        order = np.argsort(positions).astype(np.int32)
        return order, np.diff(positions[order]) ** -0.5

    def objective(self, penalties: Penalties, bound: Shape, dtype: np.dtype) -> Objective:
        """Return the loss plus the penalties.

        Only the ordered modes, `bound` and `dtype` change its program.
        """

        def placed(*numbers: Any) -> list[jax.Array]:
            return [jax.device_put(np.asarray(a, dtype)) for a in numbers]

        obs, levels = self.obs, np.array(penalties.levels)
        if dtype != obs.dtype:
            values, weights = (
                per_entry(obs, to_host(a), dtype) for a in jax.tree.leaves((obs.values, obs.weights))
            )
            obs = obs.replace(values=values, weights=weights)
        variances = np.where(levels > 0, np.maximum(levels, float(np.finfo(dtype).eps) ** 2), 1)
        scale = noise_edges(obs.shape, bound) * np.sqrt(variances / (4 * _RIDGE * self.rate))
        weight = _RIDGE * self.rate * (levels > 0)
        f = completion_loss(obs) + SingularValuePenalty(*placed(weight, scale, penalties.power))
        for mode, smoothness in penalties.smoothness.items():
            order, closeness = self._chain(mode)
            strength, gain, multiplier = placed(smoothness * self.rate, 1 / self.gains[mode], closeness)
            even = np.allclose(np.diff(self.given.positions[mode]) ** 2, 1)
            f += SmoothnessPenalty(
                strength, gain, mode, 1, None if even else (jax.device_put(order), multiplier)
            )
        return f

    def solve(
        self, x: HostTucker, penalties: Penalties, dtype: np.dtype, tolerance: float = 1e-5
    ) -> HostTucker:
        """Take a few steps from `x` at its rank, until the objective changes by less than `tolerance`."""
        f = self.objective(penalties, x.core.shape, dtype)
        start = TuckerTensor(x.core.astype(dtype), [u.astype(dtype) for u in x.factors])
        y = descended(f, start, tolerance)
        return HostTucker(np.asarray(y.core), tuple(map(np.asarray, y.factors)))

    def restore(self, y: HostTucker) -> HostTucker:
        """Return the model X for an iterate Y, by undoing the gains and adding the offsets."""
        sample = self.given.sample
        used = [np.flatnonzero(y.energies(k)).max(initial=0) + 1 for k in range(len(y.shape))]
        factors = [u[:, :r] / g[:, None] for u, r, g in zip(y.factors, used, self.gains, strict=True)]
        factors = [np.broadcast_to(u, (n, u.shape[1])) for u, n in zip(factors, sample.shape, strict=True)]
        model = HostTucker(y.core[tuple(map(slice, used))].astype(float), tuple(factors))
        return fill_empty(
            model if self.offsets is None else model + self.offsets.model(), sample, self.given.positions
        )


def noise_edges(shape: Shape, bound: Shape) -> np.ndarray:
    """Return √nₖ + √r₋ₖ. Noise of variance v gives an unfolding singular values up to √(v/rate) times it."""
    return np.array([math.sqrt(n) + math.sqrt(others(bound, k)) for k, n in enumerate(shape)])
