"""The search of `complete`: a path from strong penalties to weak, under a few growing bounds."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxtucker.completion import bounds
from jaxtucker.completion.model import Form, Penalties, Problem
from jaxtucker.completion.trials import Fit, Judge
from jaxtucker.tensor.checks import Shape, possible_rank
from jaxtucker.tensor.tucker import TuckerTensor

# Steps for one setting. Each starts from the fit of a setting nearby.
_STEPS, _TOLERANCE = 25, 1e-5
_FIRST_LEVEL = 0.25
_MOST_JUMPS = 4
_FAR_BEHIND = 1.5
# Tuning the penalties one by one ends after this much work, in the unit of `step_cost`, plus as
# much again as it took to get there.
_TUNING_WORK = 4e9
# A ratio of neighbouring singular values that suggests an exact rank.
_GAP = 5.0

Change = Callable[[Penalties, float], Penalties]


@dataclasses.dataclass(frozen=True)
class Search:
    """What the caller has fixed, and the steps that choose the rest.

    Attributes:
        limit: The largest rank allowed.
        exact: Whether the rank must be `limit`.
        levels: The penalty on singular values, if it is fixed.
        power: Its power, if it is fixed.
        smoothness: For each ordered mode its weight, or `None` to choose it.
    """

    judge: Judge
    rng: np.random.Generator
    limit: Shape
    exact: bool
    levels: tuple[float, ...] | None
    power: float | None
    smoothness: Mapping[int, float | None]

    def run(self, forms: Sequence[Form], build: Callable[[Form], Sequence[Problem]]) -> Fit:
        """The best fit. `forms` has the plainest first, and `build` gives the folds of one."""
        fit = self._tune_smoothness(self._tune_power(self._choose_form(forms, build)), first=True)
        for _ in range(0 if self.exact else _MOST_JUMPS):
            if (larger := self._jump(fit)) is None:
                break
            fit = larger
        return self._prune(self._tune(self._cut_at_gaps(fit)))

    def _choose_form(self, forms: Sequence[Form], build: Callable[[Form], Sequence[Problem]]) -> Fit:
        """Start each form, and follow those that are not far behind down their path."""
        starts: list[Fit] = []
        for form in forms:
            if not starts or not (
                self.judge.late or (form.flat and min(s.error for s in starts) < _FIRST_LEVEL)
            ):
                starts.append(self._begin(build(form)))
        least = min(start.error for start in starts)
        first, *rest = [s for s in starts if s.error <= _FAR_BEHIND * least + _FIRST_LEVEL]
        fit = self._settle(first)
        for start in rest:
            if not self._finished(fit) and self.judge.convinces(other := self._settle(start), fit, 2):
                fit = other
        return fit

    def _finished(self, fit: Fit) -> bool:
        return self.judge.late or fit.error <= self.judge.floor

    def _refit(self, fit: Fit, penalties: Penalties, tensors: Sequence[TuckerTensor] | None = None) -> Fit:
        return self.judge.fit(fit.problems, tensors or fit.tensors, penalties, _STEPS, _TOLERANCE)

    def _limit(self, problem: Problem) -> Shape:
        return possible_rank(np.minimum(self.limit, problem.obs.shape).tolist())

    def _begin(self, problems: Sequence[Problem]) -> Fit:
        """The fit under the first bound and a strong penalty."""
        obs, limit = problems[0].obs, self._limit(problems[0])
        bound = limit if self.exact else bounds.first_bound(obs.shape, obs.count, limit)
        levels = tuple(np.maximum(self.levels or 0, np.full(len(bound), _FIRST_LEVEL)).tolist())
        smoothness = {mode: weight or 0.0 for mode, weight in self.smoothness.items()}
        starts = [bounds.resized(p.start(), bound, self.rng) for p in problems]
        fit = self.judge.fit(
            problems, starts, Penalties(levels, smoothness, self.power or 0.0), _STEPS + 10, _TOLERANCE
        )
        self.judge.record("start", fit)
        return fit

    def _settle(self, start: Fit) -> Fit:
        """Go from the first penalty to the fixed one, or to the best."""
        fit = start
        while self.levels is not None and fit.penalties.levels != self.levels:
            lower = np.array(fit.penalties.levels) / 8
            levels = tuple(np.where(lower < 1e-6, self.levels, np.maximum(lower, self.levels)).tolist())
            fit = self._refit(fit, fit.penalties._replace(levels=levels))
            self.judge.record("penalty", fit)
        fit = self._descend(fit)
        if fit is start and self.levels is None:
            fit = self._walk("penalty", fit, self._scaled, (3,))
        return fit

    def _descend(self, fit: Fit) -> Fit:
        """Weaken all penalties together for as long as that helps. On exact data it goes on to rounding."""
        best, misses = fit, 0
        while not self._finished(best):
            # The best level is a fraction of the validation error, so a level above that can jump.
            factor = min(1 / 3, fit.error / 2 / max(fit.penalties.levels)) if self.levels is None else 1
            new = self._refit(fit, self._scaled(fit.penalties, factor))
            if self.judge.record("penalty", new, self.judge.prefers(new, best)):
                best, misses = new, 0
            elif (misses := misses + 1) > 2 or new.error > 1.01 * best.error or new.error < _FIRST_LEVEL:
                # Near the error of predicting the mean, the penalty may still be hiding everything.
                break
            fit = new
        return best

    def _scaled(self, penalties: Penalties, factor: float, mode: int | None = None) -> Penalties:
        """The chosen penalties times `factor`: the level of one mode, or all of them."""
        levels = tuple(
            level * factor if mode in (k, None) else level for k, level in enumerate(penalties.levels)
        )
        free = [k for k, fixed in self.smoothness.items() if fixed is None and mode is None]
        return penalties._replace(
            levels=levels,
            smoothness={k: w * factor if k in free else w for k, w in penalties.smoothness.items()},
        )

    def _walk(
        self, stage: str, fit: Fit, change: Change, moves: Sequence[float], until: float = np.inf
    ) -> Fit:
        """Repeat the first of `moves` that helps, for as long as it does."""
        start = fit
        for move in moves:
            while not self._finished(fit) and self.judge.work < until:
                if (penalties := change(fit.penalties, move)) == fit.penalties:
                    break
                new = self._refit(fit, penalties)
                if not self.judge.record(stage, new, self.judge.prefers(new, fit)):
                    break
                fit = new
            if fit is not start:
                break
        return fit

    def _tune_power(self, fit: Fit, until: float = np.inf) -> Fit:
        """Noisy data like a convex penalty, and data with a steep spectrum a concave one."""

        def change(penalties: Penalties, move: float) -> Penalties:
            power = float(np.clip(penalties.power + move, -1, 1))
            # A higher power shrinks more, which a lower level makes up for.
            return self._scaled(
                penalties, 2.5 ** (penalties.power - power) if self.levels is None else 1
            )._replace(power=power)

        if self.power is not None or not any(fit.penalties.levels):
            return fit
        return self._walk(
            "power", fit, change, (0.5, -0.5) if fit.error > _FIRST_LEVEL else (-0.5, 0.5), until
        )

    def _tune_smoothness(self, fit: Fit, until: float = np.inf, first: bool = False) -> Fit:
        problem = fit.problems[0]
        for mode in (k for k, fixed in self.smoothness.items() if fixed is None):
            if first and not self._finished(fit):
                # A prior on the differences would weigh them by the noise over their own variance.
                guess = (
                    0.02 * fit.error / problem.rate / (problem.roughness(fit.tensors[0], mode) + fit.error)
                )
                new = self._refit(
                    fit, fit.penalties._replace(smoothness={**fit.penalties.smoothness, mode: guess})
                )
                fit = new if self.judge.record("smoothness", new, self.judge.prefers(new, fit)) else fit
            fit = self._walk("smoothness", fit, functools.partial(_smoother, mode=mode), (4, 1 / 4), until)
        return fit

    def _tune(self, fit: Fit) -> Fit:
        """Move one penalty at a time."""
        until = 1.5 * self.judge.work + _TUNING_WORK
        for factor in (4, 2):
            before = fit
            fit = self._tune_power(fit, until)
            if self.levels is None:
                fit = self._walk("penalty", fit, self._scaled, (2, 1 / 2), until)
            fit = self._tune_smoothness(fit, until)
            for mode in range(len(self.limit) if self.levels is None else 0):
                change = functools.partial(self._scaled, mode=mode)
                fit = self._walk("mode's penalty", fit, change, (1 / factor, factor), until)
            if fit is before:
                break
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

    def _jump(self, fit: Fit) -> Fit | None:
        """The fit under the next bound, if there is one and it is no worse."""
        obs = fit.problems[0].obs
        if self._finished(fit):
            return None
        # A mode whose bound has shrunk once does not grow again.
        widest = np.max(
            [trial.bound for trial in self.judge.path if trial.flat == fit.problems[0].form.flat], axis=0
        )
        limit = tuple(np.where(widest > fit.bound, fit.bound, self._limit(fit.problems[0])).tolist())
        bound = bounds.next_bound(obs.shape, obs.count, limit, fit.bound, self._needed(fit, 0.003))
        if bound is None:
            return None
        new = self._refit(fit, fit.penalties, [bounds.resized(x, bound, self.rng) for x in fit.tensors])
        self.judge.record("bound", new)
        new = self._descend(new)
        return None if self.judge.convinces(fit, new, 1) else new

    def _truncated(self, fit: Fit, rank: Shape) -> list[TuckerTensor]:
        mask = np.pad(np.ones(rank, bool), [(0, b - r) for b, r in zip(fit.bound, rank, strict=True)])
        return [TuckerTensor(np.asarray(x.core) * mask, x.factors) for x in fit.tensors]

    def _cut_at_gaps(self, fit: Fit) -> Fit:
        """Try the rank that gaps in the singular values suggest. At the true rank little penalty is needed."""
        gaps = [
            np.flatnonzero(s[: r - 1] > _GAP * s[1:r])
            for s, r in zip(fit.singular_values, fit.rank, strict=True)
        ]
        rank = possible_rank([int(g[-1]) + 1 if g.size else r for g, r in zip(gaps, fit.rank, strict=True)])
        if self.exact or self.judge.late or rank == fit.rank:
            return fit
        if self.judge.errors(fit.problems, fit.tensors, rank).sum() > 4 * fit.error + self.judge.floor:
            return fit
        new = self._refit(fit, fit.penalties, self._truncated(fit, rank))
        self.judge.record("rank", new)
        new = self._descend(new)
        return new if self.judge.tolerates(new.errors, fit.errors, 0.003) else fit

    def _prune(self, fit: Fit) -> Fit:
        """Drop the components that the validation entries do not miss."""
        # Few validation entries can miss a component that matters elsewhere, so it must also be faint.
        faint = 0.01 * (fit.error + self.judge.floor) * math.prod(fit.problems[0].obs.shape)
        strong = [np.count_nonzero(np.cumsum(s[::-1] ** 2) > faint) for s in fit.singular_values]
        rank = (
            fit.rank if self.exact else possible_rank(np.maximum(self._needed(fit, 0.002), strong).tolist())
        )
        errors = self.judge.errors(fit.problems, fit.tensors, rank)
        fit = dataclasses.replace(fit, tensors=self._truncated(fit, rank), rank=rank, errors=errors)
        self.judge.record("choice", fit)
        return fit


def _smoother(penalties: Penalties, factor: float, mode: int) -> Penalties:
    return penalties._replace(smoothness={**penalties.smoothness, mode: penalties.smoothness[mode] * factor})
