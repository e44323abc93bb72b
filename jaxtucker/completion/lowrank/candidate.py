"""The way into the search for the low-rank model, and back out."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.inference import fill_empty
from jaxtucker.completion.lowrank.bounds import resized
from jaxtucker.completion.lowrank.problem import Form, Problem, Task
from jaxtucker.completion.lowrank.search import NEARLY_EXACT, Search, well_inside
from jaxtucker.completion.lowrank.trials import Fit, Judge, Trial
from jaxtucker.completion.lowrank.tuning import FIRST_LEVEL, STEPS, TOLERANCE, Tuner
from jaxtucker.completion.model import Model
from jaxtucker.completion.offsets import fit_offsets
from jaxtucker.completion.options import Choices
from jaxtucker.tensor.tucker import TuckerTensor

_STAGES = 3
# A squared error within so many times that of rounding counts as none.
EXACT = 100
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
    sample = task.sample
    # Entries that have no say in the search stay in its training.
    folds = [mine for fold in holdout.folds if (mine := fold & (task.importance > 0)).any()]
    held = [np.flatnonzero(fold) for fold in folds]
    rows = np.concatenate(held)
    level = np.average(
        np.minimum(task.level.at(sample.indices) ** 2, _HIGHEST_LEVEL**2), weights=sample.weights
    )
    floor, single = ((30 * float(np.finfo(t).eps)) ** 2 * (1 + level) for t in (task.obs.dtype, np.float32))
    pieces = np.unique(holdout.pieces[rows], return_inverse=True)[1]
    judge = Judge(
        held, pieces, float(task.importance[rows].sum()), size, floor, EXACT**2 * single, late, report
    )

    def outdone(fit: Fit, factor: float) -> bool:
        if fit.error <= floor or (predictions := rival()) is None:
            return False
        misses = predictions[task.importance[holdout.rows] > 0] - sample.values[rows]
        errors = np.bincount(pieces, task.importance[rows] * misses**2)
        other = dataclasses.replace(fit, errors=errors / judge.weight)
        # A rival that is nearly exact may only show that the bound is too low.
        return NEARLY_EXACT < other.error < fit.error / factor and judge.convinces(other, fit, 2)

    smoothness = {k: choices.smoothness.get(k) for k in task.positions}
    tuner = Tuner(judge, choices.penalty, choices.power, smoothness)
    search = Search(judge, tuner, rng, choices.limit, choices.exact, outdone)
    fit = search.run(_forms(task, choices), lambda form: [Problem.build(task, f, form) for f in folds])

    def predict(problem: Problem, x: TuckerTensor, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
        model, cells = (
            fill_empty(problem.restore(x), sample.without(fold), task.positions),
            sample.indices[rows],
        )
        return model.at(cells) - task.level.at(cells)

    def like_the_fit(held: np.ndarray) -> Problem:
        problem = Problem.build(task, held, fit.problems[0].form)
        return problem.in_single_precision() if fit.problems[0].unrounded else problem

    predictions = np.zeros(len(sample.values))
    for problem, x, fold in zip(fit.problems, fit.tensors, folds, strict=True):
        predictions[fold] = predict(problem, x, fold, fold)
    for fold in holdout.folds:
        if (rest := fold & (task.importance == 0)).any():
            problem = like_the_fit(fold)
            predictions[rest] = predict(problem, _afresh(problem, fit, rng), fold, rest)
    whole = like_the_fit(np.zeros(len(sample.values), bool))
    state = whole.solve(fit.tensors[0], fit.penalties, STEPS // (4 if late() else 1), 1e-7)
    model = fill_empty(whole.restore(state.tensor), sample, task.positions)
    exact = fit.error <= EXACT * floor
    return LowRank(model, predictions[holdout.rows], tuple(judge.path), floor, exact, well_inside(fit))


def _afresh(problem: Problem, fit: Fit, rng: np.random.Generator) -> TuckerTensor:
    """A solve with the settings of `fit` but not its start, down a short path of penalties."""
    x, levels = resized(problem.start(), fit.bound, problem.obs.dtype, rng), np.array(fit.penalties.levels)
    for level in np.geomspace(FIRST_LEVEL, np.clip(levels.max(), 1e-6, FIRST_LEVEL), _STAGES):
        penalties = fit.penalties._replace(levels=tuple(np.maximum(levels, level).tolist()))
        x = problem.solve(x, penalties, STEPS, TOLERANCE).tensor
    return x


def _forms(task: Task, choices: Choices) -> list[Form]:
    """The forms of the model to try, the plainest first."""
    sample, flat = task.sample, choices.flat
    forms = [Form(offsets, flat or ()) for offsets in (False, True) if choices.offsets in (None, offsets)]
    if flat is None and len(sample.shape) > 2 and 50 * len(sample.values) < math.prod(sample.shape):
        offsets = fit_offsets(sample, sample.weights).modes
        sizes = [np.std(offset[sample.indices[:, k]]) for k, offset in enumerate(offsets)]
        forms.append(Form(forms[-1].offsets, (int(np.argmin(sizes)),)))
    return forms
