"""A candidate: one model of the gaps, among those that `complete` mixes."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import ClassVar, NamedTuple

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import interpolate
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.tensor.checks import Shape


class Trial(NamedTuple):
    """One fit on the path of the search for the low-rank model.

    Attributes:
        stage: What was being chosen.
        bound: The bound on the rank.
        rank: The rank, without offsets.
        penalty: For each mode, as in `complete`.
        smoothness: For each ordered mode, as in `complete`.
        power: As in `complete`.
        offsets: Whether offsets were used.
        flat: As in `complete`.
        error: The relative error on the validation entries.
        accepted: Whether the search went on from here.
    """

    stage: str
    bound: Shape
    rank: Shape
    penalty: tuple[float, ...]
    smoothness: dict[int, float]
    power: float
    offsets: bool
    flat: tuple[int, ...]
    error: float
    accepted: bool


class Resources(NamedTuple):
    """What the fits draw on. `pool` runs the krigings, while the caller's thread runs the low-rank search."""

    rng: np.random.Generator
    pool: Executor
    out_of_time: Callable[[], bool]
    report: Callable[[Trial], None]


class Candidate:
    """A fitted model. It holds what it has learned, and is given the entries, so it can take in new ones.

    Attributes:
        name: What the summary calls it.
        priority: Those with the highest one, if it is above 0, share the default weights of a blend.
        must_win: Whether it overrides a blend only if its held-out error is lower.
    """

    name: ClassVar[str]
    priority: ClassVar[int] = 0
    must_win: ClassVar[bool] = False

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        """Return the expected standard reading at each of `cells`."""
        raise NotImplementedError

    def validated(self, given: ScaledData, holdout: Holdout) -> "OutOfFold":
        """Predict each fold from the other entries.

        This suits a model that learns nothing ahead of `mean`.
        """
        predictions = [self.mean(given.without(fold), given.sample.indices[fold]) for fold in holdout.folds]
        return OutOfFold(type(self), np.concatenate(predictions), lambda: self)


class OutOfFold(NamedTuple):
    """A candidate's out-of-fold predictions for the held-out entries, and its `refit` on all."""

    kind: type[Candidate]
    predictions: np.ndarray
    refit: Callable[[], Candidate]


@dataclasses.dataclass(frozen=True, eq=False)
class LowRank(Candidate):
    """A Tucker tensor, in units of each variable's spread."""

    name = "low rank"
    model: HostTucker

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        return self.model.at(cells) - given.scale.levels[given.scale.variable(cells)]


class Mean(Candidate):
    """Each variable's mean, which is 0 in standard units."""

    name = "mean"

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        return np.zeros(len(cells))


@dataclasses.dataclass(frozen=True)
class Lines(Candidate):
    """Linear interpolation along an ordered `mode`. A fibre with no entry gets its variable's mean."""

    name = "interpolation"
    mode: int

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        return np.nan_to_num(interpolate(given.sample.known(), self.mode, given.positions[self.mode], cells))
