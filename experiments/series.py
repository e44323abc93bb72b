"""Real series with gaps, and the fills that a user would try before `complete`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# `IterativeImputer` regresses each series on all others, or above `_ALL` series on the closest ones.
_ALL, _NEAREST = 400, 40


class Series(NamedTuple):
    """The data as `complete` gets them, the truth, the cells to score, and the modes that it is not told."""

    data: np.ndarray
    truth: np.ndarray
    test: np.ndarray
    time: int
    variable: int | None = None
    absolute: bool = False

    def error(self, filled: np.ndarray) -> float:
        """The RMSE in each variable's standard deviations, or the mean absolute error."""
        if self.absolute:
            return float(np.abs(filled - self.truth)[self.test].mean())
        spread = np.nanstd(self.truth, self._within, keepdims=True)
        return float(np.sqrt(np.mean(((filled - self.truth) / spread)[self.test] ** 2)))

    @property
    def _within(self) -> tuple[int, ...]:
        return tuple(k for k in range(self.data.ndim) if k != self.variable)

    def mean(self) -> np.ndarray:
        """Each variable's mean in its gaps."""
        return np.where(np.isnan(self.data), np.nanmean(self.data, self._within, keepdims=True), self.data)

    def by_table(self, fill: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply `fill` to the table of time × series, with each variable standardized."""
        centre, spread = (f(self.data, self._within, keepdims=True) for f in (np.nanmean, np.nanstd))
        moved = np.moveaxis((self.data - centre) / spread, self.time, 0)
        filled = np.nan_to_num(fill(moved.reshape(len(moved), -1)))
        return centre + spread * np.moveaxis(filled.reshape(moved.shape), 0, self.time)


def hidden(truth: np.ndarray, time: int, variable: int | None, keep: float, run: int) -> Series:
    """Keep runs of `run` steps with probability `keep`, and test on all other known entries."""
    shape = [-(-n // run) if k == time else n for k, n in enumerate(truth.shape)]
    kept = np.repeat(np.random.default_rng(0).random(shape) < keep, run, time).take(
        range(truth.shape[time]), time
    )
    return Series(np.where(kept, truth, np.nan), truth, ~kept & ~np.isnan(truth), time, variable)


def from_npz(path: Path, keep: float, run: int) -> Series:
    """A file with the array `x`, its `time` mode, and its `variable` mode or −1."""
    with np.load(path) as file:
        variable = int(file["variable"])
        return hidden(
            file["x"].astype(float), int(file["time"]), None if variable < 0 else variable, keep, run
        )


def aqi(path: Path) -> Series:
    """AQI-36, scored as usual on March, June, September and December."""
    data, truth = (
        pd.read_csv(p, index_col=0, parse_dates=True) for p in (path, path.with_name("pm25_ground.txt"))
    )
    test = (data.isna() & truth.notna()).to_numpy() & (truth.index.month % 3 == 0)[:, None]
    return Series(data.to_numpy(), truth.to_numpy(), test, 0, absolute=True)


def interpolation(table: np.ndarray) -> np.ndarray:
    """Straight lines in time."""
    return np.asarray(pd.DataFrame(table).interpolate(limit_direction="both"))


def nearest_neighbours(table: np.ndarray) -> np.ndarray:
    """scikit-learn's `KNNImputer`."""
    from sklearn.impute import KNNImputer

    return np.asarray(KNNImputer(keep_empty_features=True).fit_transform(table))


def iterative(table: np.ndarray) -> np.ndarray:
    """scikit-learn's `IterativeImputer`."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    nearest = None if table.shape[1] < _ALL else _NEAREST
    imputer = IterativeImputer(n_nearest_features=nearest, keep_empty_features=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(imputer.fit_transform(table))
