"""The penalized problem that is solved for one choice of settings.

The unknown is Y = (X − offsets) ×ₖ diag(gainₖ), for X in units of each variable's spread. The gains
grow with the square root of a slice's count. They make the penalty on singular values weigh each slice
by how much of it is observed, without which a few full slices would set the shrinkage for all.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxtucker._program import program
from jaxtucker.completion.model import Model
from jaxtucker.completion.offsets import Offsets, fit_offsets
from jaxtucker.driver.host import chunk
from jaxtucker.geometry.point import restrict
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.completion import completion_loss
from jaxtucker.objectives.smoothness import SmoothnessPenalty
from jaxtucker.objectives.spectrum import SingularValuePenalty
from jaxtucker.sampling.gathered import host_entries, lay_out_like, padded, per_entry
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample
from jaxtucker.sampling.sharding import on_devices, to_host
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.solvers.base import State
from jaxtucker.solvers.job import Job
from jaxtucker.solvers.rcg import RCG, unevaluated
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


class Task(NamedTuple):
    """What the low-rank model is fitted to.

    Attributes:
        sample: The entries, with each variable at mean 0 and spread 1.
        obs: Their layout on the device, with padding after them.
        level: What was subtracted from them. A model without offsets gets it back.
        positions: For each ordered mode, where its slices lie.
        importance: How much each entry counts when it is held out.
    """

    sample: Sample
    obs: Observations
    level: Offsets
    positions: Mapping[int, np.ndarray]
    importance: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One set of training weights on the entries, for one form of the model.

    Attributes:
        obs: The entries of Y, with the training weights. After the first `count` there is padding.
        held: The weights of the validation entries, in the units of `obs`.
        positions: For each ordered mode, where its slices lie.
        unrounded: The problem in float64, if this one was rounded from it.
    """

    obs: Observations
    held: jax.Array
    form: Form
    offsets: Offsets | None
    gains: list[np.ndarray]
    positions: Mapping[int, np.ndarray]
    rate: float
    shape: Shape
    count: int
    unrounded: "Problem | None" = None

    @classmethod
    def build(cls, task: "Task", held: np.ndarray, form: Form) -> "Problem":
        """Train on the entries that are not `held` out."""
        sample, obs = task.sample, task.obs
        weights, indices = sample.weights * ~held, sample.indices
        if form.offsets:
            fitted = fit_offsets(sample, weights)
            values, offsets = sample.values - fitted.at(indices), fitted + task.level
        else:
            values, offsets = sample.values + task.level.at(indices), None
        values = np.where(sample.weights > 0, values, 0)
        if form.flat:
            varies = [k not in form.flat for k in range(len(sample.shape))]
            indices, shape = indices * np.array(varies, np.int32), np.where(varies, sample.shape, 1)
            obs = padded(lay_out_like(obs, indices, np.zeros(len(indices), obs.dtype), tuple(shape.tolist())))
        counts = [np.bincount(indices[:, k], sample.weights, n) for k, n in enumerate(obs.shape)]
        gains = [np.sqrt((1 + count / count.mean()) / 2) for count in counts]
        gain = np.prod([g[indices[:, k]] for k, g in enumerate(gains)], axis=0)
        obs = obs.replace(values=per_entry(obs, values * gain), weights=per_entry(obs, weights / gain**2))
        checked = per_entry(obs, task.importance * held / gain**2)
        rate = float(np.sum(weights / gain**2)) / math.prod(obs.shape)
        return cls(obs, checked, form, offsets, gains, task.positions, rate, sample.shape, len(values))

    def in_single_precision(self) -> "Problem":
        """The same problem in float32, whose steps take about half the time."""
        if self.obs.dtype == np.float32:
            return self
        values, weights, held = (
            per_entry(self.obs, to_host(a), np.float32)
            for a in jax.tree.leaves((self.obs.values, self.obs.weights, self.held))
        )
        obs = self.obs.replace(values=values, weights=weights)
        return dataclasses.replace(self, obs=obs, held=held, unrounded=self)

    def start(self) -> TuckerTensor:
        """A first iterate of rank 1. At a higher rank it would take the gaps for structure."""
        indices, values, weights = (a[: self.count] for a in host_entries(self.obs))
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
        order, closeness = self._chain(mode)
        rows = (np.asarray(x.factors[mode], float) / self.gains[mode][:, None])[order]
        steps = closeness[:, None] * np.diff(rows, axis=0)
        return float(np.sum(steps**2 @ squares)) / math.prod(x.shape)

    def _chain(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """The slices in order, and one over the root of each distance, as suits a random walk."""
        positions = self.positions[mode][: self.obs.shape[mode]]
        order = np.argsort(positions).astype(np.int32)
        return order, np.diff(positions[order]) ** -0.5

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
            order, closeness = self._chain(mode)
            weight, gain, multiplier = (
                jax.device_put(np.asarray(p, dtype))
                for p in (smoothness * self.rate, 1 / self.gains[mode], closeness)
            )
            even = np.allclose(np.diff(self.positions[mode]) ** 2, 1)
            f += SmoothnessPenalty(
                weight, gain, mode, 1, None if even else (jax.device_put(order), multiplier)
            )
        return f

    def solve(self, x: TuckerTensor, penalties: Penalties, steps: int, tolerance: float) -> State:
        """At most `steps` steps from `x`, at its rank."""
        solver, stopping = RCG(preconditioner="diagonal"), Stopping(steps + 1, change_tol=tolerance)
        job = Job(solver, self.objective(penalties, x.rank), stopping)
        x = jax.tree.map(lambda a: np.asarray(a, self.obs.dtype), x)
        with on_devices(job, unevaluated(x, jax.random.key(0))) as state:
            # The held-out entries judge the result, so it needs no verdict, and the steps fit one chunk.
            return chunk(job, state, np.int32(steps + 1))[0]

    def errors(self, x: TuckerTensor, rank: Shape) -> np.ndarray:
        """The weighted squared error of `x`, cut to `rank`, at each entry: 0 but for those held out."""
        return to_host(_errors(self.obs, self.held, x, np.array(rank, np.int32)))

    def restore(self, x: TuckerTensor) -> Model:
        """X, for a solver's iterate."""
        x = x.trim()
        factors = [np.asarray(u, float) / g[:, None] for u, g in zip(x.factors, self.gains, strict=True)]
        factors = [np.broadcast_to(u, (n, u.shape[1])) for u, n in zip(factors, self.shape, strict=True)]
        model = Model(np.asarray(x.core, float), tuple(factors))
        return model if self.offsets is None else model + self.offsets.model()


def noise_edges(shape: Shape, bound: Shape) -> np.ndarray:
    """√nₖ + √r₋ₖ. Noise of variance v gives an unfolding singular values up to √(v/rate) times this."""
    return np.array([math.sqrt(n) + math.sqrt(others(bound, k)) for k, n in enumerate(shape)])


@program()
def _errors(obs: Observations, held: jax.Array, x: TuckerTensor, rank: jax.Array) -> jax.Array:
    return held * (obs.entries(x.replace(core=restrict(x.core, rank))) - obs.values) ** 2
