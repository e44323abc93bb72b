"""The low-rank model as a candidate: the way into its search, and back out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.basics.offsets import fit_offsets
from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.candidates.base import LowRank, OutOfFold, Resources, Trial
from jaxtucker.completion.candidates.lowrank.problem import Form, PenalizedProblem
from jaxtucker.completion.candidates.lowrank.search import PathSearch, first_settings
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.holdout.scorer import Scorer
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.gathered import padded
from jaxtucker.sampling.observations import Observations


class LowRankChoice(NamedTuple):
    """The search's choice, the fits that led to it, and whether its error is down to rounding."""

    candidate: OutOfFold
    path: tuple[Trial, ...]
    is_exact: bool
    has_clear_rank: bool


def fit_low_rank(
    given: ScaledData,
    obs: Observations,
    holdout: Holdout,
    scorer: Scorer,
    options: Options,
    work: Resources,
    rival: Callable[[], np.ndarray] | None,
) -> LowRankChoice:
    """Run the search, and predict all held-out entries. The refit on all entries waits until it is needed."""
    sample, constant = given.sample, options.flat
    forms = [Form(offsets, constant or ()) for offsets in (False, True) if options.offsets in (None, offsets)]
    if constant is None and len(sample.shape) > 2 and 50 * len(sample.values) < math.prod(sample.shape):
        # Very sparse data are also tried without the mode whose offsets vary least, as ratings do in time.
        offsets = fit_offsets(sample).modes
        sizes = [np.std(offset[sample.indices[:, k]]) for k, offset in enumerate(offsets)]
        forms.append(Form(forms[-1].offsets, (int(np.argmin(sizes)),)))

    # A slice that is held out whole is filled by a fixed rule, so it does not count, unless all are.
    trained = holdout.in_trained_slices(sample)
    selects = (scorer.importance > 0) & (trained | (scorer.importance @ trained == 0))
    # Entries that do not count stay in the training set of the search, and get fits of their own.
    selecting = np.isin(np.arange(len(sample.values)), holdout.rows[selects])
    folds = [fold & selecting for fold in holdout.folds if (fold & selecting).any()]
    search = PathSearch(
        given, padded(obs), folds, scorer.take(selects), options, work, rival and (lambda: rival()[selects])
    )
    fit, predictions = search.run(forms), np.zeros(len(selecting))
    predictions[holdout.rows[selects]] = fit.predictions
    for fold in holdout.folds:
        if (rest := fold & ~selecting).any():
            predictions[rest] = LowRank(search.repeated(fit, fold)).mean(given, sample.indices[rest])

    def refit() -> LowRank:
        whole = PenalizedProblem.build(given, search.obs, fit.problems[0].form, np.zeros_like(selecting))
        x = fit.tensors[0]
        return LowRank(whole.restore(whole.solve(x, fit.penalties, x.dtype, tolerance=1e-7)))

    validated = OutOfFold(LowRank, predictions[holdout.rows], refit)
    is_exact = search.scorer.is_exact(fit.predictions)
    return LowRankChoice(validated, tuple(search.path), is_exact, fit.has_clear_rank)


def warm_up(given: ScaledData, obs: Observations, options: Options) -> None:
    """Compile the search's first program, which does not depend on the entries that will be held out."""
    none = np.zeros(len(given.sample.values), bool)
    problem = PenalizedProblem.build(given, padded(obs), Form(False, options.flat or ()), none)
    problem.solve(*first_settings(problem, options, np.random.default_rng(0)), obs.dtype, tolerance=1.0)
