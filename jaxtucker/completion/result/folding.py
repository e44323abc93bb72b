"""New slices for a fitted model, without a refit."""

import dataclasses

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import evenly, time_mode
from jaxtucker.completion.basics.options import parse_bounds
from jaxtucker.completion.basics.shares import best_mean
from jaxtucker.completion.candidates.base import Candidate, Lines, LowRank
from jaxtucker.completion.description.codes import find_codes
from jaxtucker.completion.result.fitted import FittedModel
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.sampling.sample import Sample

# One in `_TRIAL` of the new entries is held out at first.
_TRIAL = 5


def fold_in(old: FittedModel, new: Sample, mode: int, noise: float, places: np.ndarray | None) -> FittedModel:
    """Return `old` with the slices `new` appended along `mode`.

    Args:
        noise: The model's error, in spreads.
        places: The coordinates of all slices along `mode`, old and new, if they have any.
    """
    count, mixture = old.sample.shape[mode], old.mixture
    positions = dict(old.assessment.positions) if old.assessment else {}
    sample, inliers = old.sample.appended(new, mode), old.inliers.appended(new, mode)
    is_wild = find_codes(sample, old.scale.mode) & (sample.indices[:, mode] >= count)
    inliers, scale = inliers.without(is_wild), old.scale
    bounds = parse_bounds(old.assessment and old.assessment.keywords.get("bounds"))
    if mode == scale.mode:
        scale = scale.extended(new.without(is_wild[len(old.sample.values) :]), bounds)
    elif old.assessment is not None:
        # New readings know better than the old ones' range where a variable can go.
        least, most = by_group.extremes(inliers.known(), scale.mode)
        scale = scale.allowing(least, most, [np.resize(side, len(least)) for side in bounds])
    if mode in positions:
        further = positions[mode].max() + np.arange(1, 1 + new.shape[mode])
        positions[mode] = np.r_[positions[mode], further] if places is None else evenly(places)
    given, assessment = ScaledData(scale.standard(inliers), positions, scale), old.assessment
    model = _with_rows(old.model, mode, given, noise)
    if assessment is None:
        return FittedModel(sample, model, scale)

    # Kriging can take in new steps, but knows nothing of new series. Its fills so far are in `model`.
    if (
        mixture
        and mixture.is_exported
        and not mode == time_mode(positions) == time_mode(assessment.positions)
    ):
        mixture = None

    def candidates(model: HostTucker) -> list[Candidate]:
        blend: list[Candidate] = [] if mixture is None else [mixture.with_model(model, len(scale.spread))]
        if mixture is not None and not mixture.is_exported:
            return blend
        # Any other candidate would raise the rank.
        if assessment.max_rank:
            return [LowRank(model)]
        return [
            *blend,
            LowRank(model),
            *(_Corrected(model, k) for k in positions if assessment.shares),
        ]

    # A trial without some of the new entries shows which candidates predict their slices, and how well.
    trial = (sample.indices[:, mode] >= count) & (inliers.weights > 0)
    trial[trial] = np.random.default_rng(0).permutation(trial.sum()) % _TRIAL == 1
    training, cells, values = given.without(trial), sample.indices[trial], given.sample.values[trial]
    fills = np.array(
        [c.mean(training, cells) for c in candidates(_with_rows(old.model, mode, training, noise))]
    )
    shares = best_mean((fills - values) @ (fills - values).T) if trial.any() else np.eye(len(fills))[0]
    calibration = assessment.model.calibration.extended(given, mode, cells, shares @ fills, values)
    if len(shares) > 1:
        cells, array = np.argwhere(np.ones(new.shape, bool)), model.dense()
        cells[:, mode] += count
        means = sum(w * c.mean(given, cells) for w, c in zip(shares, candidates(model), strict=True) if w)
        array[tuple(cells.T)] = means + scale.levels[scale.variable(cells)]
        model = scale.fold(array, 0.0)
    errors = {k: np.r_[e, np.full(len(scale.spread) - len(e), np.nan)] for k, e in assessment.errors.items()}
    wild = np.r_[assessment.wild, np.flatnonzero(is_wild)]
    error_model = assessment.model._replace(calibration=calibration)
    grown = dataclasses.replace(assessment, positions=positions, wild=wild, errors=errors, model=error_model)
    return FittedModel(sample, model, scale, grown, mixture and mixture.with_model(model, len(scale.spread)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Corrected(LowRank):
    """A model plus straight lines through its residuals, along `mode`."""

    mode: int

    def mean(self, given: ScaledData, cells: np.ndarray) -> np.ndarray:
        residuals = given.sample.with_values(given.sample.values - super().mean(given, given.sample.indices))
        return super().mean(given, cells) + Lines(self.mode).mean(given._replace(sample=residuals), cells)


def _with_rows(model: HostTucker, mode: int, given: ScaledData, noise: float) -> HostTucker:
    """Give each new slice its most likely row of the factor, if rows are normal like the known ones."""
    count, rows, scale = model.shape[mode], model.factors[mode], given.scale
    known = given.sample.take(given.sample.indices[:, mode] >= count).known()
    known = known.with_values(known.values + scale.levels[scale.variable(known.indices)])
    if mode == scale.mode:
        # A new variable has a level of its own, which takes a constant component.
        ones = tuple(np.ones((n, 1)) for n in model.shape)
        model = model + HostTucker(np.ones((1,) * len(ones)), ones).with_factor(mode, np.zeros((count, 1)))
        rows = model.factors[mode].copy()
        rows[:, -1] = -scale.levels[:count]
    mean = rows.mean(axis=0)
    _, spread, axes = np.linalg.svd((rows - mean) / np.sqrt(count), full_matrices=False)
    # With few known rows the mean is uncertain too, so its own size may vary.
    prior = np.vstack([spread[:, None] * axes, mean[None, :] / np.sqrt(count)])
    new = np.tile(mean, (known.shape[mode] - count, 1))
    if mode == scale.mode:
        prior = np.vstack([prior, np.eye(len(mean))[-1]])
        new[:, -1] += scale.levels[count:]
    order = np.argsort(known.indices[:, mode], kind="stable")
    slices, starts = np.unique(known.indices[order, mode] - count, return_index=True)
    for index, entries in zip(slices, np.split(order, starts[1:]), strict=False):
        design, root = model.design(mode, known.indices[entries]), np.sqrt(known.weights[entries])
        system = np.vstack([root[:, None] * (design @ prior.T), noise * np.eye(len(prior))])
        target = np.concatenate([root * (known.values[entries] - design @ new[index]), np.zeros(len(prior))])
        new[index] += np.linalg.lstsq(system, target, rcond=None)[0] @ prior
    return model.with_factor(mode, np.vstack([model.factors[mode], new]))
