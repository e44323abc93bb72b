"""The way into the search for the low-rank model, and back out."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.inference import fill_empty
from jaxtucker.completion.lowrank.problem import Form, Problem, Task
from jaxtucker.completion.lowrank.search import NEARLY_EXACT, Search, well_inside
from jaxtucker.completion.lowrank.trials import Fit, Judge, Trial
from jaxtucker.completion.lowrank.tuning import STEPS, TOLERANCE, Tuner
from jaxtucker.completion.model import Model
from jaxtucker.completion.offsets import fit_offsets
from jaxtucker.completion.options import Choices

_REFIT_STEPS, _STRIDE = 40, 4
# The device is trusted with levels up to so many spreads. Higher ones need offsets, taken out on the host.
_HIGHEST_LEVEL = 100.0


@dataclasses.dataclass(frozen=True)
class LowRank:
    """The model that the search chose.

    Attributes:
        model: Refitted on all entries.
        held: Its predictions for the held-out entries, in standard units, made without them.
        path: The fits of the search.
        floor: The mean squared error that rounding causes.
        exact: Whether its error is down to that.
        clear: Whether it explains most of the data with a rank far below its bound.
    """

    model: Model
    held: np.ndarray
    path: tuple[Trial, ...]
    floor: float
    exact: bool
    clear: bool


def fit_low_rank(
    task: Task,
    holdout: Holdout,
    choices: Choices,
    size: float,
    rival: Callable[[], np.ndarray | None],
    rng: np.random.Generator,
    late: Callable[[], bool],
    report: Callable[[Trial], None],
) -> LowRank:
    """Search, and refit.

    Args:
        task: The entries.
        holdout: Those to validate on.
        choices: What the caller has fixed.
        size: The mean square that the errors on the path are relative to.
        rival: Gives the held-out predictions of the other candidates, if there are any to keep up with.
        rng: For the starts.
        late: Whether the time is up.
        report: Called after each fit.
    """
    sample, rows = task.sample, holdout.rows
    level = np.average(
        np.minimum(task.level.at(sample.indices) ** 2, _HIGHEST_LEVEL**2), weights=sample.weights
    )
    floor = (30 * float(np.finfo(task.obs.dtype).eps)) ** 2 * (1 + level)
    pieces = np.unique(holdout.pieces[rows], return_inverse=True)[1]
    held = [np.flatnonzero(fold) for fold in holdout.folds]
    judge = Judge(held, pieces, float(task.importance[rows].sum()), size, floor, late, report)

    def outdone(fit: Fit) -> bool:
        if fit.error <= floor or (predictions := rival()) is None:
            return False
        errors = np.bincount(pieces, task.importance[rows] * (predictions - sample.values[rows]) ** 2)
        other = dataclasses.replace(fit, errors=errors / judge.weight)
        # A rival that is nearly exact may only show that the bound is too low.
        return other.error > NEARLY_EXACT and judge.convinces(other, fit, 2)

    smoothness = {k: choices.smoothness.get(k) for k in task.positions}
    tuner = Tuner(judge, choices.penalty, choices.power, smoothness)
    search = Search(judge, tuner, rng, choices.limit, choices.exact, outdone)
    fit = search.run(
        _forms(task, choices), lambda form: [Problem.build(task, f, form) for f in holdout.folds]
    )

    predictions = [
        fill_empty(problem.restore(x), training, task.positions).at(cells) - task.level.at(cells)
        for problem, x, (training, cells) in zip(
            fit.problems, fit.tensors, holdout.splits(sample), strict=True
        )
    ]
    whole, x = Problem.build(task, np.zeros(len(sample.values), bool), fit.problems[0].form), fit.tensors[0]
    # The entries that come back may be far off, and under a weak penalty they would upset all the rest.
    surprise = np.mean((predictions[0] - sample.values[held[0]]) ** 2) / max(fit.error, floor)
    while (surprise := surprise / _STRIDE) > 1 and not late():
        levels = tuple(level * surprise for level in fit.penalties.levels)
        x = whole.solve(x, fit.penalties._replace(levels=levels), STEPS, TOLERANCE).tensor
    state = whole.solve(x, fit.penalties, _REFIT_STEPS // (4 if late() else 1), 1e-7)
    model = fill_empty(whole.restore(state.tensor), sample, task.positions)
    exact = fit.error <= 100 * floor
    return LowRank(model, np.concatenate(predictions), tuple(judge.path), floor, exact, well_inside(fit))


def _forms(task: Task, choices: Choices) -> list[Form]:
    """The forms of the model to try, the plainest first."""
    sample, flat = task.sample, choices.flat
    forms = [Form(offsets, flat or ()) for offsets in (False, True) if choices.offsets in (None, offsets)]
    if flat is None and len(sample.shape) > 2 and 50 * len(sample.values) < math.prod(sample.shape):
        offsets = fit_offsets(sample, sample.weights).modes
        sizes = [np.std(offset[sample.indices[:, k]]) for k, offset in enumerate(offsets)]
        forms.append(Form(forms[-1].offsets, (int(np.argmin(sizes)),)))
    return forms
