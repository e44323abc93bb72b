"""Fits on the training entries, judged on the validation entries."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.lowrank.bounds import step_cost
from jaxtucker.completion.lowrank.problem import Penalties, Problem
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor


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


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """One iterate for each fold, and their squared errors on each piece that is held out.

    The errors are scaled so that their sum is the mean squared error, in units of the data's variance.
    """

    problems: Sequence[Problem]
    tensors: Sequence[TuckerTensor]
    penalties: Penalties
    rank: Shape
    singular_values: Sequence[np.ndarray]
    errors: np.ndarray

    @property
    def error(self) -> float:
        """The mean squared error."""
        return float(self.errors.sum())

    @property
    def bound(self) -> Shape:
        """The bound on the rank."""
        return self.tensors[0].rank


@dataclasses.dataclass
class Judge:
    """Runs the fits, compares them, and keeps the path and the budgets.

    Attributes:
        held: For each fold, the rows of its validation entries.
        pieces: For each of those, in order, the number of the fibre or run that it was held out with.
        weight: The total weight of those.
        size: The mean square that `Trial.error` is relative to, in the units of `Fit.errors`.
        floor: The mean squared error that rounding causes.
        coarse: The mean squared error above which float32 is as good as float64.
        late: Whether the time budget is spent.
        report: Called with each trial.
        work: The work done so far, in the unit of `step_cost`.
    """

    held: Sequence[np.ndarray]
    pieces: np.ndarray
    weight: float
    size: float
    floor: float
    coarse: float
    late: Callable[[], bool]
    report: Callable[[Trial], None]
    work: float = 0.0
    path: list[Trial] = dataclasses.field(default_factory=list)

    def errors(self, problems: Sequence[Problem], tensors: Sequence[TuckerTensor], rank: Shape) -> np.ndarray:
        """`Fit.errors` of the tensors, cut to `rank`."""
        folds = zip(problems, tensors, self.held, strict=True)
        errors = np.concatenate([p.errors(x, rank)[rows] for p, x, rows in folds]).astype(float)
        return np.bincount(self.pieces, np.where(np.isnan(errors), np.inf, errors)) / self.weight

    def fit(
        self,
        problems: Sequence[Problem],
        tensors: Sequence[TuckerTensor],
        penalties: Penalties,
        steps: int,
        tolerance: float,
    ) -> Fit:
        """Solve each fold from its tensor."""
        states = [p.solve(x, penalties, steps, tolerance) for p, x in zip(problems, tensors, strict=True)]
        tensors, first = [state.tensor for state in states], problems[0]
        self.work += sum(int(s.steps) for s in states) * step_cost(
            first.obs.shape, first.count, tensors[0].rank
        )
        rank = tuple(np.maximum(np.max([s.rank for s in states], axis=0), 1).tolist())
        values = [np.asarray(s, float) for s in states[0].point.singular_values]
        return Fit(
            problems, tensors, penalties, rank, values, self.errors(problems, tensors, tensors[0].rank)
        )

    def gain(self, new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
        """By how much the errors `new` are below `old`, and the standard error of that."""
        if not np.isfinite(new).all():
            return -math.inf, 0.0
        return float((old - new).sum()), float(np.std(old - new)) * math.sqrt(len(old))

    def prefers(self, new: Fit, old: Fit) -> bool:
        """Whether `new` is better by more than 0.1%, rounding, and half of what chance would give."""
        gain, doubt = self.gain(new.errors, old.errors)
        return gain > max(1e-3 * old.error, self.floor, min(doubt / 2, old.error / 20))

    def convinces(self, new: Fit, old: Fit, sigmas: float) -> bool:
        """Whether `new` is better by `sigmas` standard errors, or by far."""
        gain, doubt = self.gain(new.errors, old.errors)
        return gain > max(0.003 * old.error, self.floor, min(sigmas * doubt, old.error / 2))

    def as_good(self, simpler: Fit, old: Fit) -> bool:
        """Whether `simpler` is within 0.3% of `old`, or within one standard error and 2%."""
        gain, doubt = self.gain(simpler.errors, old.errors)
        return -gain <= np.clip(doubt, 0.003 * old.error, 0.02 * old.error) + self.floor

    def tolerates(self, new: np.ndarray, old: np.ndarray, margin: float = 1e-3) -> bool:
        """Whether a simpler model's errors are no worse than `old`, beyond `margin` and rounding."""
        return -self.gain(new, old)[0] <= margin * old.sum() + self.floor

    def record(self, stage: str, fit: Fit, accepted: bool = True) -> bool:
        """Add `fit` to the path, and return `accepted`."""
        levels, smoothness, power = fit.penalties
        form = fit.problems[0].form
        error = math.sqrt(fit.error / self.size)
        self.path.append(
            Trial(stage, fit.bound, fit.rank, levels, dict(smoothness), power, *form, error, accepted)
        )
        self.report(self.path[-1])
        return accepted
