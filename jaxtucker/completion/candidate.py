"""A candidate: one model of the gaps, among those that `complete` mixes."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import ClassVar, NamedTuple

import numpy as np

from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.lowrank.trials import Trial
from jaxtucker.completion.model import Model
from jaxtucker.completion.neighbours import Positions, interpolate
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample


class Given(NamedTuple):
    """What a model is conditioned on: the entries, in the standard units of `scale`, and where they lie."""

    sample: Sample
    positions: Positions
    scale: Scale

    def without(self, rows: np.ndarray) -> "Given":
        """The same without the entries where `rows` is True."""
        return self._replace(sample=self.sample.without(rows))


class Work(NamedTuple):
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
    """

    name: ClassVar[str]
    priority: ClassVar[int] = 0

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        """The expected standard reading at each of `cells`."""
        raise NotImplementedError

    def validated(self, given: Given, holdout: Holdout) -> "Validated":
        """For a model that learns nothing ahead of `mean`."""
        held = [self.mean(given.without(fold), given.sample.indices[fold]) for fold in holdout.folds]
        return Validated(type(self), np.concatenate(held), lambda: self)


class Validated(NamedTuple):
    """A candidate's out-of-fold predictions for the `held`-out entries, and its `refit` on all."""

    kind: type[Candidate]
    held: np.ndarray
    refit: Callable[[], Candidate]


@dataclasses.dataclass(frozen=True, eq=False)
class LowRank(Candidate):
    """A Tucker tensor, in units of each variable's spread."""

    name = "low rank"
    model: Model

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        return self.model.at(cells) - given.scale.levels[given.scale.variable(cells)]


class Mean(Candidate):
    """Each variable's mean, which is 0 in standard units."""

    name = "mean"

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        return np.zeros(len(cells))


@dataclasses.dataclass(frozen=True)
class Lines(Candidate):
    """Linear interpolation along an ordered `mode`. A fibre with no entry gets its variable's mean."""

    name = "interpolation"
    mode: int

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        return np.nan_to_num(interpolate(given.sample.known(), self.mode, given.positions[self.mode], cells))
