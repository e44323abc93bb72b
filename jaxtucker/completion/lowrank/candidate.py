"""The low-rank model as a candidate: the way into its search, and back out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.candidate import Given, LowRank, Validated, Work
from jaxtucker.completion.held import Held
from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.lowrank.problem import Form, Problem
from jaxtucker.completion.lowrank.search import Search, first_settings
from jaxtucker.completion.lowrank.trials import Trial
from jaxtucker.completion.offsets import fit_offsets
from jaxtucker.completion.options import Choices
from jaxtucker.sampling.gathered import padded
from jaxtucker.sampling.observations import Observations


class LowRankChoice(NamedTuple):
    """The search's choice, the fits that led to it, and whether its error is down to rounding."""

    candidate: Validated
    path: tuple[Trial, ...]
    is_exact: bool
    has_clear_rank: bool


def fit_low_rank(
    given: Given,
    obs: Observations,
    holdout: Holdout,
    held: Held,
    choices: Choices,
    work: Work,
    rival: Callable[[], np.ndarray] | None,
) -> LowRankChoice:
    """Search, and predict all held-out entries. The refit on all entries waits until it is asked for."""
    sample, constant = given.sample, choices.flat
    forms = [Form(offsets, constant or ()) for offsets in (False, True) if choices.offsets in (None, offsets)]
    if constant is None and len(sample.shape) > 2 and 50 * len(sample.values) < math.prod(sample.shape):
        # Very sparse data are also tried without the mode whose offsets vary least, as ratings do in time.
        offsets = fit_offsets(sample).modes
        sizes = [np.std(offset[sample.indices[:, k]]) for k, offset in enumerate(offsets)]
        forms.append(Form(forms[-1].offsets, (int(np.argmin(sizes)),)))

    # A slice that is held out whole is filled by a fixed rule, so it does not count, unless all are.
    trained = [
        np.all([training.counts(k)[column] > 0 for k, column in enumerate(cells.T)], axis=0)
        for training, cells in holdout.splits(sample)
    ]
    selects = (held.importance > 0) & (
        np.concatenate(trained) | (held.importance @ np.concatenate(trained) == 0)
    )
    # Entries that do not count stay in the training set of the search, and get fits of their own.
    selecting = np.isin(np.arange(len(sample.values)), holdout.rows[selects])
    folds = [fold & selecting for fold in holdout.folds if (fold & selecting).any()]
    search = Search(
        given, padded(obs), folds, held.take(selects), choices, work, rival and (lambda: rival()[selects])
    )
    fit, predictions = search.run(forms), np.zeros(len(selecting))
    predictions[holdout.rows[selects]] = fit.predictions
    for fold in holdout.folds:
        if (rest := fold & ~selecting).any():
            predictions[rest] = LowRank(search.repeated(fit, fold)).mean(given, sample.indices[rest])

    def refit() -> LowRank:
        whole, x = (
            Problem.build(given, search.obs, fit.problems[0].form, np.zeros_like(selecting)),
            fit.tensors[0],
        )
        return LowRank(whole.restore(whole.solve(x, fit.penalties, x.dtype, tolerance=1e-7)))

    validated, is_exact = (
        Validated(LowRank, predictions[holdout.rows], refit),
        search.held.is_exact(fit.predictions),
    )
    return LowRankChoice(validated, tuple(search.path), is_exact, fit.has_clear_rank)


def warm_up(given: Given, obs: Observations, choices: Choices) -> None:
    """Compile the search's first program, which does not depend on the entries that will be held out."""
    none = np.zeros(len(given.sample.values), bool)
    problem = Problem.build(given, padded(obs), Form(False, choices.flat or ()), none)
    problem.solve(*first_settings(problem, choices, np.random.default_rng(0)), obs.dtype, tolerance=1.0)
