"""The search for the low-rank model: a path from strong penalties to weak, under a few growing bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxtucker.completion.lowrank import bounds
from jaxtucker.completion.lowrank.problem import Form, Problem
from jaxtucker.completion.lowrank.trials import Fit, Judge
from jaxtucker.completion.lowrank.tuning import FIRST_LEVEL, STEPS, TOLERANCE, Tuner
from jaxtucker.tensor.checks import Shape, possible_rank
from jaxtucker.tensor.tucker import TuckerTensor

_MOST_JUMPS, _MOST_CUTS = 4, 4
# A form of the model is dropped if its first error is this many times the best one.
_FAR_BEHIND = 1.5
# No other form or penalty makes up for this many times another model's squared error.
_HOPELESS = 4.0
# A lower rank is dropped if its first error is this many times that of the higher one.
_BEHIND = 1.05
# A ratio of neighbouring singular values that suggests an exact rank.
_GAP = 3.0
NEARLY_EXACT = 1e-3
# Refining the fit at the last bound may take this much work, in the unit of `step_cost`, plus a quarter of
# what it took to get there.
_REFINING_WORK = 2e9


@dataclasses.dataclass(frozen=True)
class Search:
    """Chooses the form of the model and its rank.

    Attributes:
        limit: The largest rank allowed.
        exact: Whether the rank must be `limit`.
        outdone: Whether another kind of model is clearly better than a fit, and by more than this factor.
    """

    judge: Judge
    tuner: Tuner
    rng: np.random.Generator
    limit: Shape
    exact: bool
    outdone: Callable[[Fit, float], bool]

    def run(self, forms: Sequence[Form], build: Callable[[Form], Sequence[Problem]]) -> Fit:
        """The best fit. `forms` has the plainest first, and `build` gives the folds of one."""
        fit = self._choose_form(forms, build)
        if not self.outdone(fit, _HOPELESS):
            fit = self.tuner.tune_smoothness(self.tuner.tune_power(fit), first=True)
        if self.outdone(fit, 1):
            return self._prune(fit)
        for _ in range(0 if self.exact else _MOST_JUMPS):
            if (larger := self._jump(fit)) is None:
                break
            fit = larger
        until = 5 / 4 * self.judge.work + _REFINING_WORK
        return self._prune(self.tuner.tune(self._simplify(fit), until))

    def _choose_form(self, forms: Sequence[Form], build: Callable[[Form], Sequence[Problem]]) -> Fit:
        """Start each form, and follow those that are not far behind down their path."""
        starts: list[Fit] = []
        for form in forms:
            if not starts or not (
                self.judge.late() or (form.flat and min(s.error for s in starts) < FIRST_LEVEL)
            ):
                starts.append(self._begin(build(form)))
        least = min(start.error for start in starts)
        first, *rest = [s for s in starts if s.error <= _FAR_BEHIND * least + FIRST_LEVEL]
        fit = self._settle(first)
        for start in () if self.outdone(fit, _HOPELESS) else rest:
            # Offsets have nothing to add to a fit that ends at a clear rank.
            if self.tuner.finished(fit) or (well_inside(fit) and not start.problems[0].form.flat):
                continue
            if self.judge.convinces(other := self._settle(start), fit, 2):
                fit = other
        return fit

    def _limit(self, problem: Problem) -> Shape:
        return possible_rank(np.minimum(self.limit, problem.obs.shape).tolist())

    def _begin(self, problems: Sequence[Problem]) -> Fit:
        """The fit under the first bound and a strong penalty."""
        obs, limit = problems[0].obs, self._limit(problems[0])
        bound = limit if self.exact else bounds.first_bound(obs.shape, problems[0].count, limit)
        starts = [bounds.resized(p.start(), bound, obs.dtype, self.rng) for p in problems]
        fit = self.judge.fit(problems, starts, self.tuner.first_penalties(len(bound)), STEPS + 10, TOLERANCE)
        self.judge.record("start", fit)
        return fit

    def _needed(self, fit: Fit, margin: float) -> Shape:
        """For each mode in turn, the lowest rank whose truncation the validation entries tolerate."""
        rank = list(fit.rank)
        for mode in range(len(rank)):
            low, share = 0, margin * (mode + 1) / len(rank)
            while rank[mode] - low > 1:
                middle = (low + rank[mode]) // 2
                errors = self.judge.errors(
                    fit.problems, fit.tensors, (*rank[:mode], middle, *rank[mode + 1 :])
                )
                low, rank[mode] = (
                    (low, middle) if self.judge.tolerates(errors, fit.errors, share) else (middle, rank[mode])
                )
        return possible_rank(rank)

    def _used(self, fit: Fit) -> Shape:
        """The rank without the components that the validation entries do not miss."""
        # Few validation entries can miss a component that matters elsewhere, so it must also be faint.
        faint = 0.01 * (fit.error + self.judge.floor) * math.prod(fit.problems[0].obs.shape)
        strong = [np.count_nonzero(np.cumsum(s[::-1] ** 2) > faint) for s in fit.singular_values]
        return possible_rank(np.maximum(self._needed(fit, 0.002), strong).tolist())

    def _jump(self, fit: Fit) -> Fit | None:
        """The fit under the next bound, if there is one and it is no worse."""
        obs = fit.problems[0].obs
        if self.tuner.finished(fit):
            return None
        # A mode whose bound has shrunk once does not grow again.
        widest = np.max(
            [trial.bound for trial in self.judge.path if trial.flat == fit.problems[0].form.flat], axis=0
        )
        limit = tuple(np.where(widest > fit.bound, fit.bound, self._limit(fit.problems[0])).tolist())
        # The modes that the validation entries ask for come first, and then those with strong components.
        following = functools.partial(bounds.next_bound, obs.shape, fit.problems[0].count, limit, fit.bound)
        bound = following(self._needed(fit, 0.003)) or following(self._used(fit))
        if bound is None:
            return None
        # A new bound is compiled anyway, so penalties of weight 0 and needless digits can go at no cost.
        used = fit.penalties._replace(smoothness={k: w for k, w in fit.penalties.smoothness.items() if w})
        rounded = [p.in_single_precision() for p in fit.problems]
        new = self.tuner.descend(
            self._resize(dataclasses.replace(fit, problems=rounded, penalties=used), bound)
        )
        return None if self.judge.convinces(fit, new, 1) else new

    def _truncated(self, fit: Fit, rank: Shape) -> list[TuckerTensor]:
        mask = np.pad(np.ones(rank, bool), [(0, b - r) for b, r in zip(fit.bound, rank, strict=True)])
        return [TuckerTensor(np.asarray(x.core) * mask, x.factors) for x in fit.tensors]

    def _settle(self, start: Fit) -> Fit:
        """Follow the penalty's path, with a short cut where the data turn out to have an exact rank."""

        def clear(fit: Fit, below: float = NEARLY_EXACT) -> bool:
            return fit.error < below and self._gap_rank(fit) != fit.rank

        fit = self.tuner.settle(start, clear)
        for _ in range(_MOST_CUTS):
            cut = self._cut(fit, self._gap_rank(fit))
            if cut is None or cut.error > fit.error / 2:
                fit = self.tuner.descend(fit) if clear(fit) else fit
                return cut if cut and well_inside(cut) and self.judge.as_good(cut, fit) else fit
            if self.tuner.finished(cut):
                return cut
            # Weaker components may have been hidden by the error before the cut.
            fit = self.tuner.descend(
                self._resize(cut, cut.bound), functools.partial(clear, below=cut.error / 2)
            )
            if not self.judge.convinces(fit, cut, 2):
                return cut
        return self.tuner.descend(fit)

    def _resize(self, fit: Fit, bound: Shape) -> Fit:
        """The fit at the full rank of `bound`."""
        starts = [bounds.resized(x, bound, fit.problems[0].obs.dtype, self.rng) for x in fit.tensors]
        new = self.tuner.refit(fit, fit.penalties, starts)
        self.judge.record("bound", new)
        return new

    def _gap_rank(self, fit: Fit) -> Shape:
        """In each mode, the rank at the first wide gap above which the tensor already predicts well."""
        # Near an exact fit, a truncation disturbs more than the refit will leave.
        rank, margin = list(fit.rank), 1.0 if fit.error < NEARLY_EXACT else _BEHIND - 1
        for mode, s in enumerate(() if self.exact else fit.singular_values):
            for r in np.flatnonzero(s[: rank[mode] - 1] > _GAP * s[1 : rank[mode]]) + 1:
                errors = self.judge.errors(
                    fit.problems, fit.tensors, (*rank[:mode], int(r), *rank[mode + 1 :])
                )
                if self.judge.tolerates(errors, fit.errors, margin):
                    rank[mode] = int(r)
                    break
        return possible_rank(rank)

    def _cut(self, fit: Fit, rank: Shape) -> Fit | None:
        """The best fit at a lower rank, unless it is clearly worse. The true rank needs little penalty."""
        if self.exact or self.judge.late() or rank == fit.rank:
            return None
        new = self.tuner.refit(fit, fit.penalties, self._truncated(fit, rank))
        close = self.judge.record("rank", new, new.error <= _BEHIND * fit.error + self.judge.floor)
        return self.tuner.descend(new) if close else None

    def _simplify(self, fit: Fit) -> Fit:
        """Cut at the gaps, and then what adds little, if the refit is no worse."""
        for choose in (self._gap_rank, functools.partial(self._needed, margin=0.1)):
            cut = self._cut(fit, choose(fit))
            if cut is not None and self.judge.as_good(cut, fit):
                fit = cut
        return fit

    def _prune(self, fit: Fit) -> Fit:
        """Drop the components that the validation entries do not miss."""
        rank = fit.rank if self.exact else self._used(fit)
        errors = self.judge.errors(fit.problems, fit.tensors, rank)
        fit = dataclasses.replace(fit, tensors=self._truncated(fit, rank), rank=rank, errors=errors)
        self.judge.record("choice", fit)
        return fit


def well_inside(fit: Fit) -> bool:
    """Whether a fit explains most of the data with at most half of its bound in every mode."""
    return fit.error < FIRST_LEVEL and all(2 * r <= b for r, b in zip(fit.rank, fit.bound, strict=True))
