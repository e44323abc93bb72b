"""Fit the candidates on the training entries, choose their blend, and refit it on all entries."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.blending import stacking
from jaxtucker.completion.blending.mixture import (
    FORECAST,
    PLACES,
    Mixture,
    blend_groups,
    overridden,
    overrides,
)
from jaxtucker.completion.candidates.base import Lines, Mean, OutOfFold, Resources
from jaxtucker.completion.candidates.kriging.candidate import VARIANTS, fit_kriging
from jaxtucker.completion.candidates.kriging.grid import WINDOW, Grid
from jaxtucker.completion.candidates.lowrank.candidate import LowRankChoice, fit_low_rank, warm_up
from jaxtucker.completion.candidates.regression import Regression
from jaxtucker.completion.candidates.relations import Relations
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.holdout.scorer import Scorer
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.observations import Observations

# Kriging's time grows with all cells, known or not. It is quick up to `_QUICK` cells, and is worth trying
# with up to `_ALWAYS` cells for each entry; with up to `_AT_MOST` if interpolation shows that it may help.
_QUICK, _ALWAYS, _AT_MOST = 2**20, 6, 32


class ChosenBlend(NamedTuple):
    """The blend that was chosen, which may be the low-rank model alone.

    Attributes:
        predictions: The blend's, for the held-out entries.
        shares: Each kind of candidate's mean share in a blend, by name. It is empty if there is none.
        is_ordinary: Which of those are neither a forecast nor given by a relation.
        lacks_kriging: Whether the data's size kept kriging out.
    """

    mixture: Mixture
    scorer: Scorer
    predictions: np.ndarray
    is_ordinary: np.ndarray
    shares: dict[str, float]
    low_rank: LowRankChoice
    lacks_kriging: bool

    @property
    def is_blend(self) -> bool:
        """Whether there is more to it than the low-rank model."""
        return bool(self.shares)


def fit_blend(
    given: ScaledData, obs: Observations, holdout: Holdout, options: Options, work: Resources
) -> ChosenBlend:
    """Return the blend of all candidates if that is clearly better, and else the low-rank model."""
    is_dense = given.sample.fits_array
    # Without an array, only straight lines could join a blend, and its rank could not be capped.
    may_blend = options.blend and (is_dense or bool(given.positions and not options.max_blend_rank))
    has_kinds = len(holdout.shares) > 1
    blender = _Blender(given, holdout, work, may_blend)

    # 1. With an order, or with gaps of several kinds, the other candidates start at once, in threads.
    if given.positions or has_kinds:
        blender.start_kriging(_ALWAYS)
    if has_kinds and blender.krigings:
        # Their errors must show which kinds count before the search can begin.
        warm_up(given, obs, options)
    scorer = Scorer.of(given, holdout, obs.dtype, blender.guesses() if has_kinds else [])

    # 2. The low-rank search ends early if their blend is clearly ahead.
    rival = functools.cache(lambda: blender.stacked(scorer, blender.candidates())[1])
    races = may_blend and given.positions and not options.max_blend_rank
    low_rank = fit_low_rank(given, obs, holdout, scorer, options, work, rival if races else None)

    # 3. Seasons and relations override the low-rank model where they are clearly better.
    chosen, shares, applied = [low_rank.candidate], np.ones(1), list[OutOfFold]()
    predictions = scorer.bounded(low_rank.candidate.predictions)
    if not low_rank.is_exact and blender.overrides_win(scorer, predictions):
        shares, predictions, applied = blender.stacked(scorer, chosen)

    # 4. Blend. Skip it if no mode is ordered, the gaps are of one kind, and the data are clearly low-rank.
    if may_blend and (given.positions or has_kinds or not low_rank.has_clear_rank):
        blender.start_kriging(_ALWAYS)
        is_postponed = given.positions and not blender.krigings
        if is_postponed and scorer.better_somewhere(
            blender.stacked(scorer, chosen + blender.candidates())[1], predictions
        ):
            blender.start_kriging(_AT_MOST)
        blend = blender.stacked(scorer, everyone := chosen + blender.candidates())
        # A kind of gap may be hard only because its copy left too few entries, so it cannot overrule a model
        # that suits all others. It can where that model is hopeless, or has empty slices to fill.
        has_empty = not all(given.sample.counts(k).all() for k in range(len(obs.shape)))
        rows = (scorer.importance > 0) | has_empty | scorer.hopeless(predictions)[scorer.kinds]
        if scorer.take(rows).better_somewhere(blend[1][rows], predictions[rows]):
            chosen, (shares, predictions, applied) = everyone, blend

    # 5. Refit those with a share. The low-rank model is also needed where the blend may not be exported.
    used = [k for k in range(1, len(chosen)) if shares[..., k].any()]
    refits = [work.pool.submit(chosen[k].refit) for k in used]
    first = chosen[0].refit() if shares[..., 0].any() or options.max_blend_rank or not is_dense else Mean()
    mixture = Mixture(
        (first, *(refit.result() for refit in refits)),
        shares[..., [0, *used]],
        is_dense,
        any(c.kind is Relations for c in applied),
    )
    by_name = blender.mean_shares(scorer, chosen, shares, applied) if len(chosen) > 1 or applied else {}
    return ChosenBlend(
        mixture,
        scorer,
        predictions,
        np.all([blender.groups[0] != FORECAST, *(np.isnan(c.predictions) for c in applied)], axis=0),
        by_name,
        low_rank,
        may_blend and not (blender.krigings or work.out_of_time()),
    )


class _Blender:
    """The candidates beside the low-rank one. It blends held-out predictions as `Mixture` will the fills."""

    def __init__(self, given: ScaledData, holdout: Holdout, work: Resources, is_wanted: bool) -> None:
        self.given, self.holdout, self.work, self.is_wanted = given, holdout, work, is_wanted
        self.seed, self.krigings = int(work.rng.spawn(1)[0].integers(2**63)), list[Future[OutOfFold]]()

    @functools.cached_property
    def _overrides(self) -> list[OutOfFold]:
        found = overrides(self.given) if self.is_wanted else []
        return [candidate.validated(self.given, self.holdout) for candidate in found]

    def start_kriging(self, cells_per_entry: int) -> None:
        given, sample, work = self.given, self.given.sample, self.work
        # Empty slices do not count, so a forecast does not make the data sparse.
        cells = math.prod(np.count_nonzero(sample.counts(k)) for k in range(len(sample.shape)))
        affordable = sample.fits_array and cells <= max(_QUICK, cells_per_entry * len(sample.values))
        if (
            self.is_wanted
            and affordable
            and not (self.krigings or work.out_of_time())
            and (grid := Grid.of(given))
        ):
            variants = VARIANTS[: max(WINDOW // (math.prod(grid.shape) * len(self.holdout.folds)), 1)]
            shared = given, self.holdout, grid, self.seed, work.out_of_time
            self.krigings = [work.pool.submit(fit_kriging, variant, *shared) for variant in variants]

    @functools.cached_property
    def _quick(self) -> list[OutOfFold]:
        models = [Mean(), *map(Lines, self.given.positions), *[Regression()] * Regression.suits(self.given)]
        return [model.validated(self.given, self.holdout) for model in models]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        given, kinds, folds = self.given, self.holdout.kinds, self.holdout.folds
        return np.hstack([blend_groups(given.without(f), given.sample.indices[f], kinds[f]) for f in folds])

    def overrides_win(self, scorer: Scorer, predictions: np.ndarray) -> bool:
        parts = ((c.predictions, ~np.isnan(c.predictions) & (scorer.importance > 0)) for c in self._overrides)
        return any(
            rows.any() and scorer.take(rows).better(own[rows], predictions[rows], True) for own, rows in parts
        )

    def candidates(self) -> list[OutOfFold]:
        return self._quick + [job.result() for job in self.krigings]

    def guesses(self) -> list[np.ndarray]:
        guesses = [c.predictions for c in self.candidates()]
        return guesses + [overridden(guesses[0], c.predictions) for c in self._overrides]

    def stacked(
        self, scorer: Scorer, candidates: Sequence[OutOfFold]
    ) -> tuple[np.ndarray, np.ndarray, list[OutOfFold]]:
        """Return the shares in each group, the blend's predictions, and the overrides in them."""
        priorities = np.array([c.kind.priority for c in candidates])
        predictions = np.column_stack([scorer.bounded(c.predictions) for c in candidates])
        counts = len(PLACES), len(self.holdout.shares), len(self.given.scale.spread)
        default = priorities == max(*priorities, 1)
        shares, blend = stacking.blend(scorer, predictions, self.groups, counts, default)
        applied: list[OutOfFold] = []
        for override in self._overrides:
            new = overridden(blend, scorer.bounded(override.predictions))
            if not override.kind.must_win or scorer.error(new) <= scorer.error(blend):
                blend, applied = new, [*applied, override]
        return shares, blend, applied

    def mean_shares(
        self, scorer: Scorer, chosen: Sequence[OutOfFold], shares: np.ndarray, applied: Sequence[OutOfFold]
    ) -> dict[str, float]:
        weights, totals = scorer.importance / scorer.importance.sum(), {}
        for override in reversed(applied):
            totals[override.kind.name] = float(weights @ ~np.isnan(override.predictions))
            weights = weights * np.isnan(override.predictions)
        for candidate, share in zip(chosen, weights @ shares[*self.groups], strict=True):
            totals[candidate.kind.name] = totals.get(candidate.kind.name, 0) + float(share)
        return totals
