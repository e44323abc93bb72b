"""The search over the penalties, at one bound. Each fit starts from that of a setting nearby."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxtucker.completion.lowrank.problem import Penalties
from jaxtucker.completion.lowrank.trials import Fit, Judge
from jaxtucker.tensor.tucker import TuckerTensor

# The most steps for one setting, and the relative change of the objective that ends them early.
STEPS, TOLERANCE = 25, 1e-5
FIRST_LEVEL = 0.25

Change = Callable[[Penalties, float], Penalties]


@dataclasses.dataclass(frozen=True)
class Tuner:
    """Chooses the penalties that the caller has not fixed.

    Attributes:
        levels: The penalty on singular values, if it is fixed.
        power: Its power, if it is fixed.
        smoothness: For each ordered mode its weight, or `None` to choose it.
    """

    judge: Judge
    levels: tuple[float, ...] | None
    power: float | None
    smoothness: Mapping[int, float | None]

    def first_penalties(self, order: int) -> Penalties:
        """Where the path starts: strong enough that the components appear in the order of their size."""
        levels = tuple(np.maximum(self.levels or 0, np.full(order, FIRST_LEVEL)).tolist())
        return Penalties(
            levels, {k: weight or 0.0 for k, weight in self.smoothness.items()}, self.power or 0.0
        )

    def settle(self, start: Fit, enough: Callable[[Fit], bool]) -> Fit:
        """Go from the first penalty to the fixed one, or to the best."""
        fit = start
        while self.levels is not None and fit.penalties.levels != self.levels:
            lower = np.array(fit.penalties.levels) / 8
            levels = tuple(np.where(lower < 1e-6, self.levels, np.maximum(lower, self.levels)).tolist())
            fit = self.refit(fit, fit.penalties._replace(levels=levels))
            self.judge.record("penalty", fit)
        fit = self.descend(fit, enough)
        if fit is start and self.levels is None:
            fit = self._walk("penalty", fit, self._scaled, (3,))
        return fit

    def finished(self, fit: Fit) -> bool:
        """Whether time is up, or the error is down to rounding."""
        return self.judge.late() or fit.error <= self.judge.floor

    def refit(self, fit: Fit, penalties: Penalties, tensors: Sequence[TuckerTensor] | None = None) -> Fit:
        """Solve for other penalties, from the tensors of `fit` or from `tensors`."""
        problems = [p if fit.error > self.judge.coarse else p.unrounded or p for p in fit.problems]
        return self.judge.fit(problems, tensors or fit.tensors, penalties, STEPS, TOLERANCE)

    def descend(self, fit: Fit, enough: Callable[[Fit], bool] = lambda fit: False) -> Fit:
        """Weaken all penalties together for as long as that helps. On exact data it goes on to rounding."""
        best, misses = fit, 0
        while not self.finished(best) and not enough(best):
            # The best level is a fraction of the validation error, so a level above that can jump.
            factor = min(1 / 3, fit.error / 2 / max(fit.penalties.levels)) if self.levels is None else 1
            new = self.refit(fit, self._scaled(fit.penalties, factor))
            if self.judge.record("penalty", new, self.judge.prefers(new, best)):
                best, misses = new, 0
            elif (misses := misses + 1) > 2 or new.error > 1.01 * best.error or new.error < FIRST_LEVEL:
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
            while not self.finished(fit) and self.judge.work < until:
                if (penalties := change(fit.penalties, move)) == fit.penalties:
                    break
                new = self.refit(fit, penalties)
                if not self.judge.record(stage, new, self.judge.prefers(new, fit)):
                    break
                fit = new
            if fit is not start:
                break
        return fit

    def tune_power(self, fit: Fit, until: float = np.inf) -> Fit:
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
            "power", fit, change, (0.5, -0.5) if fit.error > FIRST_LEVEL else (-0.5, 0.5), until
        )

    def tune_smoothness(self, fit: Fit, until: float = np.inf, first: bool = False) -> Fit:
        """Move each weight that is not 0. The `first` time, try a guess for each mode."""
        problem = fit.problems[0]
        for mode in [k for k in fit.penalties.smoothness if self.smoothness[k] is None]:
            if first and not self.finished(fit):
                # A prior on the differences would weigh them by the noise over their own variance.
                guess = (
                    0.02 * fit.error / problem.rate / (problem.roughness(fit.tensors[0], mode) + fit.error)
                )
                new = self.refit(
                    fit, fit.penalties._replace(smoothness={**fit.penalties.smoothness, mode: guess})
                )
                fit = new if self.judge.record("smoothness", new, self.judge.prefers(new, fit)) else fit
            fit = self._walk("smoothness", fit, functools.partial(_smoother, mode=mode), (4, 1 / 4), until)
        return fit

    def tune(self, fit: Fit, until: float) -> Fit:
        """Move one penalty at a time, `until` so much work is done."""
        for factor in (4, 2):
            before = fit
            fit = self.tune_power(fit, until)
            if self.levels is None:
                fit = self._walk("penalty", fit, self._scaled, (2, 1 / 2), until)
            fit = self.tune_smoothness(fit, until)
            for mode in range(len(fit.bound) if self.levels is None else 0):
                change = functools.partial(self._scaled, mode=mode)
                fit = self._walk("mode's penalty", fit, change, (1 / factor, factor), until)
            if fit is before:
                break
        return fit


def _smoother(penalties: Penalties, factor: float, mode: int) -> Penalties:
    return penalties._replace(smoothness={**penalties.smoothness, mode: penalties.smoothness[mode] * factor})
