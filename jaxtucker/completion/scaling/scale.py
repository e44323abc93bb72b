"""An invertible map for each variable, to mean 0 and spread 1. It also carries the bounds."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.by_group import groups_of
from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import Positions
from jaxtucker.completion.basics.offsets import Offsets
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.modes import along
from jaxtucker.tensor.tucker import TuckerTensor

# A model may cross a bound by this many spreads, which is the rounding of float32.
_ROUNDING = 1e-5
# A variable counts as constant once it has this number of entries, all equal.
_STEADY = 10
# A bound is a common reading if this share of a variable's readings equals it.
COMMON = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class Scale:
    """One number of each kind for each slice of `mode`, or a single one if `mode` is `None`.

    A `HostTucker` of the data is in units of `spread`, but is not centred, which would change its rank.
    """

    mode: int | None
    centre: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, sample: Sample, mode: int | None, low: Any = -np.inf, high: Any = np.inf) -> "Scale":
        """Measure each variable, and guess the bounds that are NaN.

        A variable that is never negative is guessed to stay so. Its largest reading is taken as a bound if
        many readings equal it, as with yes or no, ratings, or a sensor's limit.
        """
        known = sample.known()
        groups, count = groups_of(known, mode)
        least, most = by_group.extremes(known, mode)
        size = np.where((least < 0) | (most > 0), np.maximum(-least, most), 1)
        counts = np.bincount(groups, None, count)
        centre, spread = by_group.moments(known.values / size[groups], groups, count, known.weights)
        # A constant has no spread beyond its rounding, and a variable with no entry takes that of the others.
        constant = (spread <= 4 * np.finfo(known.values.dtype).eps) & ((mode is not None) | (spread <= 1e-15))
        spread = size * np.where(constant, 1, spread)
        spread[counts == 0] = np.median(spread[counts > 0]) if counts.any() else 1
        at_most = np.bincount(groups, known.values == most[groups], count)
        is_binary = np.bincount(groups, (known.values != 0) & (known.values != 1), count) == 0
        is_capped = ~constant & (is_binary | (at_most >= np.maximum(COMMON * counts, _STEADY)))
        low = np.where(np.isnan(low), np.where((least >= 0) & (counts > 0), 0, -np.inf), low)
        high = np.where(np.isnan(high), np.where(is_capped, most, np.inf), high)
        if mode is not None:
            # Among variables that vary, one that never has stays where it is.
            constant &= counts >= _STEADY
            low, high = np.where(constant, least, low), np.where(constant, most, high)
        return cls(mode, size * centre, spread, low, np.broadcast_to(high, count))

    def extended(self, new: Sample, bounds: Any) -> "Scale":
        """Add the `new` variables. Of the caller's `bounds`, they get those that hold for all others."""
        own = Scale.of(new, self.mode, *(side[0] if (side == side[0]).all() else np.nan for side in bounds))
        names = "centre", "spread", "low", "high"
        return Scale(self.mode, *(np.r_[getattr(self, name), getattr(own, name)] for name in names))

    def variable(self, indices: np.ndarray) -> Any:
        """Return the variable of each entry."""
        return np.zeros(len(indices), np.int32) if self.mode is None else indices[:, self.mode]

    def standard(self, sample: Sample) -> Sample:
        """Return the entries with each variable at mean 0 and spread 1, in float64."""
        values = np.where(sample.weights > 0, sample.values, self.centre[self.variable(sample.indices)])
        return sample.with_values(self.standard_values(values, sample.indices))

    def standard_values(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the `values` at `cells` in standard units."""
        return (values - self.centre[self.variable(cells)]) / self.spread[self.variable(cells)]

    @property
    def levels(self) -> np.ndarray:
        """Each variable's mean over its spread. Adding it turns standard values into those of a model."""
        return self.centre / self.spread

    def offsets(self, shape: checks.Shape) -> Offsets:
        """Return `levels` as a tensor."""
        return Offsets(
            [np.zeros(n) + (self.levels if k == (self.mode or 0) else 0) for k, n in enumerate(shape)]
        )

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on standard values."""
        return (self.low - self.centre) / self.spread, (self.high - self.centre) / self.spread

    def bounded(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return standard `values` at `cells`, within the bounds."""
        return values.clip(*(limit[self.variable(cells)] for limit in self.limits()))

    def array(self, model: HostTucker) -> np.ndarray:
        """Return a model's whole array in the data's units, within the bounds."""
        array = model.dense()
        spread, low, high = (along(a, self.mode or 0, array.ndim) for a in (self.spread, self.low, self.high))
        array *= spread
        return array.clip(low, high, out=array)

    def entries(self, model: HostTucker, indices: np.ndarray) -> np.ndarray:
        """Return a model's entries at `indices` in the data's units, within the bounds."""
        which = self.variable(indices)
        return (model.at(indices) * self.spread[which]).clip(self.low[which], self.high[which])

    def _clipped(self, array: np.ndarray) -> np.ndarray:
        bounds = self.low / self.spread, self.high / self.spread
        return array.clip(*(along(bound, self.mode or 0, array.ndim) for bound in bounds))

    def admits(self, model: HostTucker) -> bool:
        """Whether a model is within the bounds, up to the rounding of float32."""
        if np.isinf(self.low).all() and np.isinf(self.high).all():
            return True
        array = model.dense()
        return bool(np.abs(self._clipped(array) - array).max() <= _ROUNDING)

    def allowing(self, least: np.ndarray, most: np.ndarray, given: Any) -> "Scale":
        """Drop the guessed bounds that each variable's `least` and `most` cross.

        The `given` ones are not NaN.
        """
        margin = 100 * _ROUNDING * self.spread
        low = np.where(np.isnan(given[0]) & (least < self.low - margin), -np.inf, self.low)
        high = np.where(np.isnan(given[1]) & (most > self.high + margin), np.inf, self.high)
        return dataclasses.replace(self, low=low, high=high)

    def fold(self, array: np.ndarray, tolerance: float) -> HostTucker:
        """Clip an array to the bounds, and return it as a tensor.

        That is compressed if it stays within them.
        """
        exact = HostTucker.of(self._clipped(array))
        return smaller if tolerance and self.admits(smaller := exact.compressed(tolerance)) else exact

    def tensor(self, model: HostTucker, dtype: np.dtype) -> TuckerTensor:
        """Return a model in the data's units. Each variable is rounded relative to its own size."""
        mode, relative = self.mode or 0, np.hypot(self.levels, 1)[:, None]
        model = model.with_factor(mode, model.factors[mode] / relative).compressed()
        size = relative * self.spread[:, None]
        middle = size.max() ** 0.5 * size.min() ** 0.5
        model = model.with_factor(mode, model.factors[mode] * (size / middle))
        with np.errstate(over="ignore"):
            tensor = TuckerTensor(
                (middle * model.core).astype(dtype), [u.astype(dtype) for u in model.factors]
            )
        dtypes.check_finite(tensor, f"the model overflows {dtype}; rescale the data. It")
        return tensor


class ScaledData(NamedTuple):
    """What a model is conditioned on: the entries, in the standard units of `scale`, and where they lie."""

    sample: Sample
    positions: Positions
    scale: Scale

    def without(self, rows: np.ndarray) -> "ScaledData":
        """Return the data without the entries where `rows` is True."""
        return self._replace(sample=self.sample.without(rows))
