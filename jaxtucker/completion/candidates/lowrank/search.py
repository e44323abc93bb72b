"""The search for the low-rank model: one path from a strong penalty to a weak one.

Each move proposes a fit that starts from the last one, and is kept if `Scorer.better` says so: a weaker
penalty, another shape of penalty, a cut of the rank at a gap in the spectrum, or a larger bound.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.candidates.base import Resources, Trial
from jaxtucker.completion.candidates.lowrank import bounds
from jaxtucker.completion.candidates.lowrank.problem import Form, PenalizedProblem, Penalties
from jaxtucker.completion.holdout.scorer import Scorer
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import Shape, possible_rank

# The first penalty is this share of the variance, so that components appear in the order of their size.
_FIRST_LEVEL = 0.25
# A ratio of `_NARROW` between neighbouring singular values may be the edge of the noise. `_WIDE` is a gap.
_NARROW, _WIDE = 1.25, 3.0
# A component is negligible below this share of the squared error. A fit is nearly exact below this error.
_NEGLIGIBLE, _NEARLY_EXACT = 0.002, 1e-3


class SearchPoint(NamedTuple):
    """For each fold a problem and its solution, and their `predictions` and mean squared `error`."""

    problems: Sequence[PenalizedProblem]
    tensors: Sequence[HostTucker]
    penalties: Penalties
    predictions: np.ndarray
    error: float

    @property
    def bound(self) -> Shape:
        """The bound on the rank."""
        return self.tensors[0].core.shape

    @property
    def rank(self) -> Shape:
        """The rank, without offsets."""
        return self.needed(0)

    @property
    def has_clear_rank(self) -> bool:
        """Whether it explains most of the data with at most half of its bound in every mode."""
        return self.error < _FIRST_LEVEL and all(
            2 * r <= b for r, b in zip(self.rank, self.bound, strict=True)
        )

    def needed(self, loss: float) -> Shape:
        """Return the lowest rank that cuts off a mean square of at most `loss` in each mode."""
        return possible_rank([max(int(np.sum(np.cumsum(s[::-1]) > loss)), 1) for s in self._spectra()])

    def at_gaps(self, loss: float, gap: float) -> Shape:
        """Return the rank at a gap in each mode's spectrum, with at most the mean square `loss` below."""
        rank = []
        for squares, least, most in zip(self._spectra(), self.needed(loss), self.rank, strict=True):
            # Negligible components have died out, and their ratios mean nothing.
            ratios = squares[least - 1 : most - 1] / (squares[least:most] + _NEGLIGIBLE * self.error)
            needed = max(gap**2, ratios.max(initial=0) if gap == _WIDE else 0)
            rank.append(max((least + np.flatnonzero(ratios >= needed)).tolist(), default=most))
        return possible_rank(rank)

    def _spectra(self) -> list[np.ndarray]:
        x = self.tensors[0]
        return [x.energies(mode) / math.prod(x.shape) for mode in range(len(x.shape))]


@dataclasses.dataclass(frozen=True)
class PathSearch:
    """The entries, how to judge a fit, and the path so far.

    Attributes:
        obs: The layout of the entries on the device, with padding after them.
        folds: Masks on the entries. Each is left out of one problem.
        rival: Gives the held-out predictions of the other candidates, if there are any to keep up with.
    """

    given: ScaledData
    obs: Observations
    folds: Sequence[np.ndarray]
    scorer: Scorer
    options: Options
    work: Resources
    rival: Callable[[], np.ndarray] | None
    path: list[Trial] = dataclasses.field(default_factory=list)

    def run(self, forms: Sequence[Form]) -> SearchPoint:
        """Return the best fit. The `forms` after the first are followed only if they start better."""
        start = self._start(forms[0])
        fit = self._cut(self._descend(start))
        # A start that does not beat the mean may only lack offsets, so the rival's lead on it shows nothing.
        is_telling = self.scorer.better(start.predictions, np.zeros_like(start.predictions), clearly=True)
        for form in forms[1:]:
            if self._should_stop(fit, 1 / 2 if is_telling else None) or fit.has_clear_rank:
                break
            # The penalty shrinks the level too. `better` misses that on skewed data: it favours the median.
            is_biased = self.scorer.is_biased(fit.predictions)
            if self._better(other := self._start(form), start) or is_biased:
                other = self._cut(self._descend(other))
                fit = other if self._better(other, fit) or (is_biased and other.error < fit.error) else fit
        if not self._should_stop(fit, 1 / 2):
            fit = self._tune(fit)
        first = fit.bound
        while not (self.options.rank_is_fixed or self._should_stop(fit, 1)):
            if not self._better(larger := self._grow(fit, first), fit):
                break
            if not self._better(larger := self._cut(larger), fit):
                break
            fit = larger
        # Each mode gets a penalty of its own, but only under the first bound, where fits are cheap.
        if (
            self.options.penalty is None
            and fit.bound == first
            and not (fit.has_clear_rank or self._should_stop(fit, 1))
        ):
            for mode in (*range(len(fit.bound)), None):
                fit = self._walk("penalty", fit, functools.partial(self._scaled, mode=mode), [1 / 3, 3])
        negligible = 0 if self.options.rank_is_fixed else _NEGLIGIBLE * fit.error + self.scorer.floor
        fit = self._truncated(fit, fit.needed(negligible))
        self._record("choice", fit)
        return fit

    def repeated(self, fit: SearchPoint, fold: np.ndarray) -> HostTucker:
        """Fit another fold with the settings of `fit`, from a new start and by a short path."""
        problem = PenalizedProblem.build(self.given, self.obs, fit.problems[0].form, fold)
        levels = fit.penalties.levels
        x = bounds.resized(problem.start(), fit.bound, fit.tensors[0].dtype, self.work.rng)
        for level in np.geomspace(_FIRST_LEVEL, np.clip(levels, 1e-6, _FIRST_LEVEL), 3):
            x = problem.solve(x, fit.penalties._replace(levels=tuple(np.maximum(levels, level))), x.dtype)
        return problem.restore(x)

    def _start(self, form: Form) -> SearchPoint:
        """Return the fit under the first bound and a strong penalty."""
        problems = [PenalizedProblem.build(self.given, self.obs, form, fold) for fold in self.folds]
        starts, penalties = zip(
            *(first_settings(p, self.options, self.work.rng) for p in problems), strict=True
        )
        fit = self._solved(problems, starts, penalties[0])
        self._record("start", fit)
        return fit

    def _descend(self, fit: SearchPoint) -> SearchPoint:
        """Weaken the penalty for as long as that helps. On exact data it goes on to rounding."""
        fixed, best, misses = self.options.penalty, fit, 0
        while fixed is not None and fit.penalties.levels != fixed:
            lower = np.array(fit.penalties.levels) / 8
            levels = tuple(np.where(lower < 1e-6, fixed, np.maximum(lower, fixed)).tolist())
            best = fit = self._solved(fit.problems, fit.tensors, fit.penalties._replace(levels=levels))
            self._record("penalty", fit)
        first = best
        while best.error > self.scorer.floor and not self.work.out_of_time():
            # The best level is a fraction of the error, so a level above that can jump.
            level, last = max(fit.penalties.levels), fit
            weaker = self._scaled(fit.penalties, min(1 / 3, fit.error / 2 / level)) if fixed is None else None
            fit = self._solved(fit.problems, fit.tensors, weaker or fit.penalties)
            if self._record("penalty", fit, self._better(fit, best)):
                best = fit
                # Once shrinkage is small, stop if the rival would win even after three more such gains.
                if level < last.error / 4 and self._should_stop(fit, (fit.error / last.error) ** 1.5 / 2):
                    break
            elif (misses := misses + 1) > 2 or fit.error < _FIRST_LEVEL or self._better(best, fit):
                # Only near the error of the mean may the penalty still be hiding everything.
                break
        is_first = best is first and fixed is None and max(first.penalties.levels) == _FIRST_LEVEL
        return self._walk("penalty", best, self._scaled, [3]) if is_first else best

    def _tune(self, fit: SearchPoint) -> SearchPoint:
        """Choose the power of the penalty, and the smoothness along each ordered mode."""

        def bent(penalties: Penalties, change: float) -> Penalties:
            power = float(np.clip(penalties.power + change, -1, 1))
            # A higher power shrinks more, which a lower level makes up for.
            factor = 2.5 ** (penalties.power - power) if self.options.penalty is None else 1
            return self._scaled(penalties, factor)._replace(power=power)

        if self.options.power is None and any(fit.penalties.levels):
            fit = self._walk("power", fit, bent, [-0.5, 0.5])
        for mode in sorted(self.given.positions.keys() - self.options.smoothness.keys()):
            guess = fit.problems[0].smoothness_guess(fit.tensors[0], mode, fit.error)

            def smoothed(
                penalties: Penalties, factor: float, k: int = mode, first: float = guess
            ) -> Penalties:
                weights = {**penalties.smoothness, k: factor * (penalties.smoothness[k] or first / 4)}
                return penalties._replace(smoothness=weights)

            fit = self._walk("smoothness", fit, smoothed, [4])
        return fit

    def _cut(self, fit: SearchPoint) -> SearchPoint:
        """Cut at the last narrow gap if that is no worse, and at the widest one unless clearly worse."""
        for gap in () if self.options.rank_is_fixed else (_NARROW, _WIDE):
            # Near an exact fit, spurious components are as large as the error, and up to 100 times rounding.
            loss = (1 if fit.error < _NEARLY_EXACT else 0.15) * fit.error + 100**2 * self.scorer.floor
            rank = fit.at_gaps(loss, gap)
            if rank != fit.rank and (
                self.scorer.is_exact(fit.predictions) or not self._should_stop(fit, 1 / 2)
            ):
                cut = self._solved(fit.problems, [x.truncated(rank) for x in fit.tensors], fit.penalties)
                if self._record("rank", cut, not self._better(fit, cut, clearly=gap == _WIDE)):
                    fit = self._descend(cut)
        return fit

    def _grow(self, fit: SearchPoint, first: Shape) -> SearchPoint:
        """Fit under the next bound. After a cut the bound stays, since weaker components may now show."""

        def used(mode: int) -> int:
            ranks = (max(fit.bound[mode] * quarters // 4, 1) for quarters in (1, 2, 3))
            cuts = ((r, self._truncated(fit, (*fit.bound[:mode], r, *fit.bound[mode + 1 :]))) for r in ranks)
            return next((r for r, cut in cuts if not self._better(fit, cut)), fit.rank[mode])

        # A mode whose bound has shrunk does not grow again.
        limit = tuple(
            np.where(np.less(fit.bound, first), fit.bound, _limit(fit.problems[0], self.options)).tolist()
        )
        following = functools.partial(
            bounds.next_bound, fit.tensors[0].shape, len(self.given.sample.values), limit, fit.bound
        )
        # The modes that the held-out entries ask for come first, and then those with strong components.
        bound = following(tuple(map(used, range(len(first))))) or following(fit.needed(0.01 * fit.error))
        if bound is None and not fit.has_clear_rank:
            return fit
        dtype, penalties = fit.tensors[0].dtype, fit.penalties
        if bound is not None:
            # A new bound is compiled anyway, so penalties of weight 0 and needless digits go at no cost.
            smoothness = {k: weight for k, weight in penalties.smoothness.items() if weight}
            dtype, penalties = np.dtype(np.float32), penalties._replace(smoothness=smoothness)
        starts = [bounds.resized(x, bound or fit.bound, dtype, self.work.rng) for x in fit.tensors]
        new = self._solved(fit.problems, starts, penalties)
        self._record("bound", new)
        return self._descend(new)

    def _walk(
        self,
        stage: str,
        fit: SearchPoint,
        change: Callable[[Penalties, float], Penalties],
        moves: Sequence[float],
    ) -> SearchPoint:
        """Repeat the first of `moves` that helps, for as long as it does."""
        start = fit
        for move in moves:
            while not self._should_stop(fit) and (penalties := change(fit.penalties, move)) != fit.penalties:
                new = self._solved(fit.problems, fit.tensors, penalties)
                if not self._record(stage, new, self._better(new, fit)):
                    break
                fit = new
            if fit is not start:
                break
        return fit

    def _scaled(self, penalties: Penalties, factor: float, mode: int | None = None) -> Penalties:
        """Multiply one mode's penalty by `factor`, or all penalties that the caller has not fixed."""
        if mode is not None:
            return penalties._replace(
                levels=tuple(p * factor ** (k == mode) for k, p in enumerate(penalties.levels))
            )
        smoothness = {k: self.options.smoothness.get(k, w * factor) for k, w in penalties.smoothness.items()}
        return Penalties(tuple(level * factor for level in penalties.levels), smoothness, penalties.power)

    def _solved(
        self, problems: Sequence[PenalizedProblem], starts: Sequence[HostTucker], penalties: Penalties
    ) -> SearchPoint:
        # Float32 does until the penalty, which follows the error down, comes near its rounding.
        dtype = starts[0].dtype if max(penalties.levels) > 1e-7 else self.obs.dtype
        tensors = [p.solve(x, penalties, dtype) for p, x in zip(problems, starts, strict=True)]
        return self._judged(problems, tensors, penalties)

    def _truncated(self, fit: SearchPoint, rank: Shape) -> SearchPoint:
        return self._judged(fit.problems, [x.truncated(rank) for x in fit.tensors], fit.penalties)

    def _judged(
        self, problems: Sequence[PenalizedProblem], tensors: Sequence[HostTucker], penalties: Penalties
    ) -> SearchPoint:
        cells = (self.given.sample.indices[fold] for fold in self.folds)
        parts = [p.restore(x).at(c) for p, x, c in zip(problems, tensors, cells, strict=True)]
        predictions = np.concatenate(parts) - self.given.scale.levels[self.scorer.variables]
        return SearchPoint(problems, tensors, penalties, predictions, self.scorer.error(predictions))

    def _better(self, new: SearchPoint, old: SearchPoint, clearly: bool = False) -> bool:
        return self.scorer.better(new.predictions, old.predictions, clearly)

    def _should_stop(self, fit: SearchPoint, residual_factor: float | None = None) -> bool:
        """Whether time is up, or `fit` is exact, or the rival is out of reach.

        That is if it would be clearly better even once later moves had scaled the residuals by this factor.
        """
        if self.work.out_of_time() or self.scorer.is_exact(fit.predictions):
            return True
        # A rival that is nearly exact may only show that the data are, and that the path should go on.
        if (
            residual_factor is None
            or self.rival is None
            or self.scorer.error(rival := self.rival()) < _NEARLY_EXACT
        ):
            return False
        return self.scorer.better(
            rival, self.scorer.values + residual_factor * (fit.predictions - self.scorer.values), True
        )

    def _record(self, stage: str, fit: SearchPoint, accepted: bool = True) -> bool:
        """Add `fit` to the path, and return `accepted`."""
        (levels, smoothness, power), form = fit.penalties, fit.problems[0].form
        error = math.sqrt(fit.error / self.scorer.size)
        self.path.append(
            Trial(stage, fit.bound, fit.rank, levels, dict(smoothness), power, *form, error, accepted)
        )
        self.work.report(self.path[-1])
        return accepted


def first_settings(
    problem: PenalizedProblem, options: Options, rng: np.random.Generator
) -> tuple[HostTucker, Penalties]:
    """Return where the path begins: an iterate under the first bound, and a strong penalty."""
    bound, obs = _limit(problem, options), problem.obs
    if not options.rank_is_fixed:
        bound = bounds.first_bound(obs.shape, len(problem.given.sample.values), bound)
    levels = tuple(np.maximum(options.penalty or 0, np.full(len(bound), _FIRST_LEVEL)).tolist())
    smoothness = {k: options.smoothness.get(k, 0.0) for k in problem.given.positions}
    return bounds.resized(problem.start(), bound, obs.dtype, rng), Penalties(
        levels, smoothness, options.power or 0.0
    )


def _limit(problem: PenalizedProblem, options: Options) -> Shape:
    return possible_rank(np.minimum(options.max_rank, problem.obs.shape).tolist())
