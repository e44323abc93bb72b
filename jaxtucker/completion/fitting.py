"""Fit the candidates on the training entries, combine them, and refit the combination on all entries."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtucker._process import warn_user
from jaxtucker.completion import combine
from jaxtucker.completion.combine import Candidate, Held
from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.inference import fill_empty
from jaxtucker.completion.local.candidates import krigings, regressions, seasonal, straight_lines
from jaxtucker.completion.local.seasons import horizon
from jaxtucker.completion.lowrank.candidate import EXACT, LowRank, fit_low_rank
from jaxtucker.completion.lowrank.problem import Task
from jaxtucker.completion.lowrank.trials import Trial
from jaxtucker.completion.model import Model
from jaxtucker.completion.neighbours import Positions, beyond, time_mode
from jaxtucker.completion.options import Choices
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.gathered import padded
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample

# A kind of gap whose squared error is so many times that of the inner gaps is another problem
# altogether. It has no say in the search, and is hardly filled at all above this share of the variance.
_HARDER, _HOPELESS = 4.0, 0.5
# Compressing a model may add this share to its squared error.
_SLACK = 1e-3
# With fewer held-out pieces, the blend's own errors are cross-validated.
_FEW_PIECES = 30


class Fitted(NamedTuple):
    """The model, its units and bounds, its held-out predictions, and each candidate's mean share in it."""

    model: Model
    scale: Scale
    held: np.ndarray
    shares: dict[str, float]


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The work on one set of standard entries. The local candidates are fitted when first needed."""

    sample: Sample
    obs: Observations
    scale: Scale
    positions: Positions
    holdout: Holdout
    choices: Choices
    rng: np.random.Generator
    late: Callable[[], bool]

    @functools.cached_property
    def lines(self) -> dict[int, Candidate]:
        """Interpolation along each ordered mode."""
        return {k: straight_lines(self.sample, k, self.positions, self.holdout) for k in self.positions}

    @functools.cached_property
    def _local(self) -> list[Candidate]:
        seed = int(self.rng.spawn(1)[0].integers(2**63))
        kriged = krigings(self.sample, self.scale, self.positions, self.holdout, seed, self.late)
        mean = Candidate("mean", np.zeros(len(self.holdout.rows)), lambda: np.zeros(self.sample.shape))
        return [mean, *self.lines.values(), *kriged, *regressions(self.sample, self.positions, self.holdout)]

    @functools.cached_property
    def _seasons(self) -> list[Candidate]:
        """The candidate that makes the forecast, if there is one to make and the data have seasons."""
        return seasonal(self.sample, self.positions, self.holdout) if self._blends else []

    @functools.cached_property
    def _verdicts(self) -> tuple[np.ndarray, np.ndarray]:
        rows, shares = self.holdout.rows, self.holdout.shares
        kinds, values = self.holdout.kinds[rows], self.sample.values[rows]
        counts = np.bincount(kinds, minlength=len(shares))
        if len(shares) == 1 or not shares[0] or not counts[0]:
            return counts > 0, np.zeros(len(shares), bool)
        guesses = self._local + self._seasons
        squares = [np.bincount(kinds, (guess.held - values) ** 2, len(shares)) for guess in guesses]
        errors = np.array(squares) / counts.clip(1)
        best = errors.min(axis=0)
        counted = (best <= _HARDER * best[0]) & (counts > 0)
        hopeless = ~counted & (best > _HOPELESS * errors[0])
        for kind in np.flatnonzero(hopeless):
            warn_user(
                f"{shares[kind]:.0%} of the gaps ({self.holdout.gaps[kind]}) cannot be inferred from the "
                "entries: their fills are hardly better than the mean"
            )
        return counted, hopeless

    @property
    def is_too_large(self) -> bool:
        """Whether the data's size kept kriging out, where it was asked for."""
        if not self.sample.fits_array:
            return self.choices.blend
        return "_local" in vars(self) and not self.late() and all(c.name != "kriging" for c in self._local)

    @property
    def counted(self) -> np.ndarray:
        """For each kind of gap, whether it can be filled about as well as the inner ones."""
        return self._verdicts[0]

    @property
    def hopeless(self) -> np.ndarray:
        """For each kind of gap, whether it is filled hardly better than by the mean."""
        return self._verdicts[1]

    @functools.cached_property
    def held(self) -> Held:
        """The held-out entries."""
        rows, sample = self.holdout.rows, self.sample
        cells, importance = sample.indices[rows], self.holdout.importance(sample, self.counted)
        pieces = np.unique(self.holdout.pieces[rows], return_inverse=True)[1]
        return Held(
            cells,
            sample.values[rows],
            importance,
            pieces,
            self.holdout.kinds[rows],
            self.scale.variable(cells),
        )

    @property
    def size(self) -> float:
        """The mean square that errors are relative to: that of the data, or of standard variables."""
        return 1.0 if self.scale.mode is not None else self.held.error(-self.scale.levels[0]) or 1.0

    @property
    def _blends(self) -> bool:
        return self.choices.blend and self.sample.fits_array

    def low_rank(self, report: Callable[[Trial], None]) -> LowRank:
        """The low-rank candidate."""
        # It fills a slice that is held out whole by a fixed rule, so that has no bearing on its search.
        splits = self.holdout.splits(self.sample)
        fitted = np.concatenate(
            [np.all([t.counts(k)[c] > 0 for k, c in enumerate(cells.T)], axis=0) for t, cells in splits]
        )
        importance = np.zeros(len(self.sample.values))
        importance[self.holdout.rows] = self.held.importance * (
            fitted if self.held.importance @ fitted else 1
        )
        importance /= importance.max()
        task = Task(
            self.sample, padded(self.obs), self.scale.offsets(self.sample.shape), self.positions, importance
        )

        def rival() -> np.ndarray | None:
            uncapped = self._blends and self.positions and not self._capped
            return self._stacked(self._local)[1] if uncapped else None

        return fit_low_rank(task, self.holdout, self.choices, self.size, rival, self.rng, self.late, report)

    @property
    def _capped(self) -> bool:
        shape = self.sample.shape
        return any(
            r < min(n, np.prod(shape, dtype=float) / n) for r, n in zip(self.choices.cap, shape, strict=True)
        )

    def _bounded(self, predictions: np.ndarray) -> np.ndarray:
        return predictions.clip(*(limit[self.held.variables] for limit in self.scale.limits()))

    def _beyond(self, known: Sample) -> np.ndarray:
        """2 for the cells of a forecast, 1 for others outside the span of their series, and else 0."""
        if (time := time_mode(self.positions)) is None:
            return np.zeros(known.shape, np.int8)
        places, shape = self.positions[time], [-1 if k == time else 1 for k in range(len(known.shape))]
        return beyond(known.mask(), time, places).astype(np.int8) + horizon(known, time, places).reshape(
            shape
        )

    @functools.cached_property
    def _groups(self) -> np.ndarray:
        """The groups of the held-out entries that are blended alike: by `_beyond`, by kind, by variable."""
        outside = [self._beyond(known)[tuple(cells.T)] for known, cells in self.holdout.splits(self.sample)]
        return np.stack([np.concatenate(outside), self.held.kinds, self.held.variables])

    def _stacked(self, candidates: list[Candidate]) -> tuple[np.ndarray, np.ndarray]:
        """The shares of these candidates and of `_seasons` in each group, and their held-out mean."""
        predictions = np.column_stack([self._bounded(c.held) for c in candidates])
        names = np.array([c.name for c in candidates])
        usual = names == ("regression" if "regression" in names else "kriging")

        def fitted(rows: np.ndarray) -> np.ndarray:
            held, groups = Held(*(field[rows] for field in self.held)), self._groups[:, rows]
            weights = self.sample.weights[self.holdout.rows][rows]
            counts = (3, len(self.holdout.shares), len(self.scale.spread))
            shares = combine.stack(held, predictions[rows], weights, groups, counts)
            # On real series the plain mean of the krigings is hard to beat, and fitted shares often lose.
            if usual.any():
                return combine.tempered(shares, usual / usual.sum(), held, predictions[rows], groups)
            return shares

        shares, pieces = fitted(np.arange(len(predictions))), self.held.pieces
        blend = (predictions * shares[*self._groups]).sum(axis=1)
        # Shares that were fitted to few errors would flatter them.
        for part in (pieces % 3 == k for k in range(3) if 2 <= pieces.max() < _FEW_PIECES):
            blend[part] = (predictions * fitted(~part)[*self._groups]).sum(axis=1)[part]
        for candidate in self._seasons:
            # It was fitted to all past steps, which say more than the one end that is held out.
            shares = np.concatenate([shares, np.zeros_like(shares[..., :1])], axis=-1)
            shares[2] = np.eye(shares.shape[-1])[-1]
            blend = np.where(self._groups[0] == 2, self._bounded(candidate.held), blend)
        return shares, blend

    def combined(self, low_rank: LowRank) -> Fitted:
        """A blend if that is clearly better, and else the low-rank model."""
        alone = Fitted(low_rank.model, self.scale, self._bounded(low_rank.held), {})
        # With no order to follow and one kind of gap, the others only estimate what a clear rank has found.
        promising = self.positions or len(self.holdout.shares) > 1 or not low_rank.clear
        if self._blends and promising and (blend := self._blend(low_rank)):
            return blend
        model, scale = alone.model, self.scale
        if not self.choices.exact:
            model = model.compressed(self._tolerance(self.held.values, low_rank))
        if not self.sample.fits_array:
            return alone._replace(model=model)
        if low_rank.exact:
            # An exact model knows better than the entries' signs whether a gap is negative.
            scale = scale.allowing(model, np.isnan(self.choices.low))
        if not (self._capped or self.choices.exact or scale.admits(model)):
            model = scale.fold(model.dense(), 0.0)
        return alone._replace(model=model, scale=scale)

    def _blend(self, low_rank: LowRank) -> Fitted | None:
        order, held = len(self.sample.shape), self.held
        alone, weights = self._bounded(low_rank.held), self.sample.weights[self.holdout.rows]
        by_kind = [held.of_kind(kind, weights) for kind in np.unique(held.kinds)]
        if not (inexact := [one for one in by_kind if one.error(alone) > EXACT * low_rank.floor]):
            return None
        levels, low, high = (self.scale.along(a, order) for a in (self.scale.levels, *self.scale.limits()))
        own = Candidate("low rank", low_rank.held, lambda: low_rank.model.dense() - levels)
        shares, predictions = self._stacked([own, *self._local])
        candidates = [own, *self._local, *self._seasons]
        if any(candidate.name == "regression" for candidate in candidates):
            # It may help only a few columns, which the others' errors would hide.
            inexact += [
                held._replace(importance=weights * (held.variables == v)) for v in np.unique(held.variables)
            ]
        if not (self._seasons or any(combine.gains(one, predictions, alone) for one in inexact)):
            return None
        kinds = np.zeros((1,) * order, int) if self.holdout.cells is None else self.holdout.cells
        groups = self._beyond(self.sample), kinds, self.scale.along(np.arange(len(self.scale.spread)), order)
        array = np.zeros(self.sample.shape)
        for candidate, share in zip(candidates, np.moveaxis(shares, -1, 0), strict=True):
            if share.any():
                array += share[groups] * candidate.refit().clip(low, high)
        array += levels
        if self._capped:
            model = Model.of(array, self._tolerance(predictions, low_rank), self.choices.cap)
            # What the cap cuts off in the gaps adds to the error.
            cut = np.mean((model.dense() - array) ** 2, where=~self.sample.mask() | self.sample.mask().all())
            growth = np.sqrt(1 + cut / (held.error(predictions) or np.inf))
            predictions = held.values + growth * (predictions - held.values)
            if held.error(predictions) >= held.error(alone):
                return None
        else:
            model = self.scale.fold(array, self._tolerance(predictions, low_rank))
        mean_shares = np.average(shares[*self._groups], axis=0, weights=held.importance)
        names = np.array([candidate.name for candidate in candidates])
        model = fill_empty(model, self.sample, self.positions, ordered=False)
        by_name = {str(name): float(mean_shares[names == name].sum()) for name in dict.fromkeys(names)}
        return Fitted(model, self.scale, predictions, by_name)

    def _tolerance(self, predictions: np.ndarray, low_rank: LowRank) -> float:
        """The norm of what a model can lose unnoticed by the variable that it predicts best."""
        held, count = self.held, len(self.scale.spread)
        squares = np.bincount(held.variables, held.importance * (predictions - held.values) ** 2, count)
        weights = np.bincount(held.variables, held.importance, count)
        error = np.min(squares[weights > 0] / weights[weights > 0])
        return float(
            np.sqrt((_SLACK * error / count + 10 * low_rank.floor) * np.prod(self.sample.shape, dtype=float))
        )
