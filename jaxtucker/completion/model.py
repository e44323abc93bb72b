"""The penalized problem that `complete` solves for one choice of settings.

The unknown is Y = (X − offsets) ×ₖ diag(gainₖ) / unit. The gains grow with the square root of a
slice's count. They make the penalty on singular values weigh each slice by how much of it is
observed, without which a few full slices would set the shrinkage for all.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxtucker.completion.offsets import Offsets, fit_offsets
from jaxtucker.completion.sample import Sample
from jaxtucker.geometry.point import restrict
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.completion import completion_loss
from jaxtucker.objectives.smoothness import SmoothnessPenalty
from jaxtucker.objectives.spectrum import SingularValuePenalty
from jaxtucker.sampling.gathered import host_entries, lay_out_like, per_entry
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sharding import to_host
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.solvers.base import State
from jaxtucker.solvers.loop import solve
from jaxtucker.solvers.rcg import RCG
from jaxtucker.solvers.stopping import Stopping
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.tucker import TuckerTensor

# The ridge on the smallest singular values, in units of the sampling rate.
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
    flat: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One set of training weights on the entries, for one form of the model.

    Attributes:
        obs: The entries of Y, with the training weights.
        held: The weights of the validation entries, in the units of `obs`.
    """

    obs: Observations
    held: jax.Array
    form: Form
    offsets: Offsets | None
    gains: list[np.ndarray]
    unit: float
    rate: float
    shape: Shape

    @classmethod
    def build(cls, sample: Sample, obs: Observations, held: np.ndarray, form: Form) -> "Problem":
        """Train on the entries of `sample` that are not `held` out. `obs` is their layout."""
        weights, indices, unit = sample.weights * ~held, sample.indices, spread(sample)
        fitted = fit_offsets(sample, weights) if form.offsets else None
        values = np.where(sample.weights > 0, sample.values - (fitted.at(indices) if fitted else 0.0), 0)
        if form.flat:
            varies = [k not in form.flat for k in range(len(sample.shape))]
            indices, shape = indices * np.array(varies, np.int32), np.where(varies, sample.shape, 1)
            obs = lay_out_like(obs, indices, np.zeros(len(indices), obs.dtype), tuple(shape.tolist()))
        counts = [np.bincount(indices[:, k], sample.weights, n) for k, n in enumerate(obs.shape)]
        gains = [np.sqrt((1 + count / count.mean()) / 2) for count in counts]
        gain = np.prod([g[indices[:, k]] for k, g in enumerate(gains)], axis=0)
        obs = obs.replace(
            values=per_entry(obs, values * gain / unit), weights=per_entry(obs, weights / gain**2)
        )
        checked = per_entry(obs, sample.weights * held / gain**2)
        rate = float(np.sum(weights / gain**2)) / math.prod(obs.shape)
        return cls(obs, checked, form, fitted, gains, unit, rate, sample.shape)

    def start(self) -> TuckerTensor:
        """A first iterate of rank 1. At a higher rank it would take the gaps for structure."""
        indices, values, weights = host_entries(self.obs)
        values, weights, shape = values.astype(float), weights.astype(float), self.obs.shape
        factors = [leading_subspace(indices, weights * values, shape, k, 1) for k in range(len(shape))]
        fitted = np.prod([u[indices[:, k], 0] for k, u in enumerate(factors)], axis=0)
        size = (weights * fitted) @ values / max((weights * fitted) @ fitted, self.rate / 2)
        core = np.full((1,) * len(shape), size or np.abs(values).max(), self.obs.dtype)
        return TuckerTensor(core, [u.astype(self.obs.dtype) for u in factors])

    def roughness(self, x: TuckerTensor, mode: int) -> float:
        """The mean squared difference between neighbours along `mode`, for a solver's iterate."""
        squares = (
            np.square(np.moveaxis(np.asarray(x.core, float), mode, 0)).reshape(x.rank[mode], -1).sum(axis=1)
        )
        steps = np.diff(np.asarray(x.factors[mode], float) / self.gains[mode][:, None], axis=0)
        return float(np.sum(steps**2 @ squares)) / math.prod(x.shape)

    def objective(self, penalties: Penalties, bound: Shape) -> Objective:
        """The loss plus the penalties. Only the ordered modes and the bound change its compiled program."""
        dtype, shape, tiny = self.obs.dtype, self.obs.shape, float(np.finfo(self.obs.dtype).eps) ** 2
        edges, levels = noise_edges(shape, bound), np.array(penalties.levels)
        scale = edges * np.sqrt(np.where(levels > 0, np.maximum(levels, tiny), 1) / (4 * _RIDGE * self.rate))
        weight, scale, power = (
            jax.device_put(np.asarray(p, dtype))
            for p in (_RIDGE * self.rate * (levels > 0), scale, penalties.power)
        )
        f = completion_loss(self.obs) + SingularValuePenalty(weight, scale, power)
        for mode, smoothness in penalties.smoothness.items():
            weight, gain = (
                jax.device_put(np.asarray(p, dtype)) for p in (smoothness * self.rate, 1 / self.gains[mode])
            )
            f += SmoothnessPenalty(weight, gain, mode, 1)
        return f

    def solve(self, x: TuckerTensor, penalties: Penalties, steps: int, tolerance: float) -> State:
        """At most `steps` steps from `x`, at its rank."""
        f, stopping = self.objective(penalties, x.rank), Stopping(steps, change_tol=tolerance)
        return solve(RCG(preconditioner="diagonal"), f, x, jax.random.key(0), stopping, None, x.rank, 1).state

    def errors(self, x: TuckerTensor, rank: Shape) -> np.ndarray:
        """The weighted squared error of `x`, cut to `rank`, at each entry: 0 but for those held out."""
        return to_host(_errors(self.obs, self.held, x, np.array(rank, np.int32)))

    def restore(self, x: TuckerTensor) -> tuple[np.ndarray, list[np.ndarray]]:
        """The core and factors of X, in float64."""
        core = self.unit * np.asarray(x.core, float)
        factors = [np.asarray(u, float) / g[:, None] for u, g in zip(x.factors, self.gains, strict=True)]
        factors = [np.broadcast_to(u, (n, u.shape[1])) for u, n in zip(factors, self.shape, strict=True)]
        if self.offsets is None:
            return core, factors
        extra, columns = self.offsets.tucker()
        core = np.pad(core, (0, 2)) + np.pad(extra, [(r, 0) for r in core.shape])
        return core, [np.hstack(pair) for pair in zip(factors, columns, strict=True)]


def noise_edges(shape: Shape, bound: Shape) -> np.ndarray:
    """√nₖ + √r₋ₖ. Noise of variance v gives an unfolding singular values up to √(v/rate) times this."""
    return np.array([math.sqrt(n) + math.sqrt(others(bound, k)) for k, n in enumerate(shape)])


def spread(sample: Sample) -> float:
    """The data's standard deviation, or for nearly constant data a small part of their size."""
    values = sample.values[sample.weights > 0].astype(float)
    size = np.abs(values).max()
    return float(size * max(np.std(values / size), 1e-6)) if size > 0 else 1.0


@jax.jit
def _errors(obs: Observations, held: jax.Array, x: TuckerTensor, rank: jax.Array) -> jax.Array:
    return held * (obs.entries(x.replace(core=restrict(x.core, rank))) - obs.values) ** 2
