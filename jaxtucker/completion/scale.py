"""An invertible map for each variable, to mean 0 and spread 1. It also carries the bounds."""

import dataclasses
from typing import Any

import numpy as np

from jaxtucker.completion.model import Model
from jaxtucker.completion.offsets import Offsets
from jaxtucker.completion.rough import groups_of
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor import checks
from jaxtucker.tensor.tucker import TuckerTensor

# In spreads.
_ROUNDING = 1e-5
# A variable counts as constant once it has this number of entries, all equal.
_STEADY = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Scale:
    """One number of each kind for each slice of `mode`, or a single one if `mode` is `None`.

    A `Model` of the data is in units of `spread`, but is not centred, which would change its rank.
    """

    mode: int | None
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, sample: Sample, mode: int | None, low: Any = -np.inf, high: Any = np.inf) -> "Scale":
        """Measure each variable.

        A `low` of NaN becomes 0 for one that is never negative, and a `high` of NaN 1 for one of 0s and 1s.
        """
        known = sample.known()
        groups, count = groups_of(known, mode)
        size, least = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(size, groups, np.abs(known.values))
        np.minimum.at(least, groups, known.values)
        size = np.where(size > 0, size, 1)
        values, total = known.values / size[groups], np.bincount(groups, known.weights, count)
        share = known.weights / total[groups]
        centre = np.bincount(groups, share * values, count)
        centre += np.bincount(groups, share * (values - centre[groups]), count)
        spread = np.sqrt(np.bincount(groups, share * (values - centre[groups]) ** 2, count))
        # A constant has no spread, and one with no entry at all takes that of the others.
        constant, spread = spread <= 1e-15, size * np.where(spread > 1e-15, spread, 1)
        spread[total == 0] = np.median(spread[total > 0]) if total.any() else 1
        signed = np.where((least >= 0) & (total > 0), 0, -np.inf)
        binary = ~constant & (np.bincount(groups, (known.values != 0) & (known.values != 1), count) == 0)
        low, high = (
            np.where(np.isnan(low), signed, low),
            np.where(np.isnan(high), np.where(binary, 1, np.inf), high),
        )
        if mode is not None:
            # Among variables that vary, one that never has stays where it is.
            constant &= np.bincount(groups, minlength=count) >= _STEADY
            low, high = np.where(constant, least, low), np.where(constant, least, high)
        return cls(mode, size * centre, spread, low, np.broadcast_to(high, count))

    def extended(self, new: Sample) -> "Scale":
        """With further variables. They get a bound that all others share, or else that of their own sign."""
        low, high = (
            b[0] if (b == b[0]).all() and 0 < abs(b[0]) < np.inf else np.nan for b in (self.low, self.high)
        )
        own = Scale.of(new, self.mode, low, high)
        names = "centre", "spread", "low", "high"
        return Scale(self.mode, *(np.r_[getattr(self, name), getattr(own, name)] for name in names))

    def variable(self, indices: np.ndarray) -> Any:
        """The variable of each entry."""
        return np.zeros(len(indices), np.int32) if self.mode is None else indices[:, self.mode]

    def along(self, numbers: np.ndarray, order: int) -> np.ndarray:
        """One number for each variable, shaped to broadcast against the array."""
        return numbers.reshape([-1 if k == self.mode else 1 for k in range(order)])

    def standard(self, sample: Sample) -> Sample:
        """The entries with each variable at mean 0 and spread 1, in float64."""
        which = self.variable(sample.indices)
        values = np.where(sample.weights > 0, sample.values, self.centre[which])
        return sample.with_values((values - self.centre[which]) / self.spread[which])

    @property
    def levels(self) -> np.ndarray:
        """Each variable's mean over its spread. Adding it turns standard values into those of a model."""
        return self.centre / self.spread

    def offsets(self, shape: checks.Shape) -> Offsets:
        """`levels` as a tensor."""
        return Offsets(
            [np.zeros(n) + (self.levels if k == (self.mode or 0) else 0) for k, n in enumerate(shape)]
        )

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on standard values."""
        return (self.low - self.centre) / self.spread, (self.high - self.centre) / self.spread

    def bounded(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Standard `values` at `cells`, within the bounds."""
        return values.clip(*(limit[self.variable(cells)] for limit in self.limits()))

    def array(self, model: Model) -> np.ndarray:
        """All of a model in the data's units, within the bounds."""
        spread, low, high = (self.along(a, len(model.shape)) for a in (self.spread, self.low, self.high))
        array = model.dense()
        array *= spread
        return array.clip(low, high, out=array)

    def entries(self, model: Model, indices: np.ndarray) -> np.ndarray:
        """Some of a model in the data's units, within the bounds."""
        which = self.variable(indices)
        return (model.at(indices) * self.spread[which]).clip(self.low[which], self.high[which])

    def _clipped(self, array: np.ndarray) -> np.ndarray:
        return array.clip(*(self.along(bound / self.spread, array.ndim) for bound in (self.low, self.high)))

    def admits(self, model: Model) -> bool:
        """Whether a model is within the bounds, up to the rounding of float32."""
        if np.isinf(self.low).all() and np.isinf(self.high).all():
            return True
        array = model.dense()
        return bool(np.abs(self._clipped(array) - array).max() <= _ROUNDING)

    def allowing(self, model: Model, inferred: np.ndarray) -> "Scale":
        """Without those `inferred` lower bounds that `model` clearly crosses."""
        least = model.dense().min(axis=tuple(k for k in range(len(model.shape)) if k != self.mode))
        crossed = inferred & (least < self.low / self.spread - 100 * _ROUNDING)
        return dataclasses.replace(self, low=np.where(crossed, -np.inf, self.low))

    def fold(self, array: np.ndarray, tolerance: float) -> Model:
        """The model of an array that is brought within the bounds. It is compressed if it then stays so."""
        exact = Model.of(self._clipped(array))
        return smaller if tolerance and self.admits(smaller := exact.compressed(tolerance)) else exact

    def tensor(self, model: Model, dtype: np.dtype) -> TuckerTensor:
        """A model in the data's units. Rounding it costs each variable only a share of its own size."""
        mode, relative = self.mode or 0, np.hypot(self.levels, 1)[:, None]
        model = model.with_factor(mode, model.factors[mode] / relative).compressed()
        size = relative * self.spread[:, None]
        middle = size.max() ** 0.5 * size.min() ** 0.5
        model = model.with_factor(mode, model.factors[mode] * (size / middle))
        with np.errstate(over="ignore"):
            tensor = TuckerTensor(
                (middle * model.core).astype(dtype), [u.astype(dtype) for u in model.factors]
            )
        checks.check_finite(tensor, f"the model overflows {dtype}; rescale the data. It")
        return tensor
