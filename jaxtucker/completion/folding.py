"""New slices for a fitted model, without a refit."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtucker.completion import rough
from jaxtucker.completion.assessment import Assessment
from jaxtucker.completion.candidate import Candidate, Given, Lines, LowRank
from jaxtucker.completion.codes import find_codes
from jaxtucker.completion.combine import best_mean
from jaxtucker.completion.describe import evenly
from jaxtucker.completion.mixture import Mixture
from jaxtucker.completion.model import Model
from jaxtucker.completion.neighbours import time_mode
from jaxtucker.completion.options import parse_bounds
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample

# One in `_TRIAL` of the new entries is held out at first.
_TRIAL = 5


class Parts(NamedTuple):
    """The parts of a `Completion` that new slices change."""

    sample: Sample
    model: Model
    scale: Scale
    assessment: Assessment | None
    mixture: Mixture | None


def fold_in(
    old: Parts, inliers: Sample, new: Sample, mode: int, noise: float, places: np.ndarray | None
) -> Parts:
    """`old`, which was fitted to `inliers`, with the slices `new` appended along `mode`.

    Args:
        noise: The model's error, in spreads.
        places: The coordinates of all slices along `mode`, old and new, if they have any.
    """
    count, mixture = old.sample.shape[mode], old.mixture
    positions = dict(old.assessment.positions) if old.assessment else {}
    sample, inliers = old.sample.appended(new, mode), inliers.appended(new, mode)
    is_wild = find_codes(sample, old.scale.mode) & (sample.indices[:, mode] >= count)
    inliers, scale = inliers.without(is_wild), old.scale
    if mode == scale.mode:
        scale = scale.extended(new.without(is_wild[len(old.sample.values) :]))
    elif old.assessment is not None:
        # New readings know better than the old ones' range where a variable can go.
        known, bounds = inliers.known(), parse_bounds(old.assessment.keywords.get("bounds"))
        least, most = rough.quantiles(known.values, *rough.groups_of(known, scale.mode), np.array([[0], [1]]))
        scale = scale.allowing(least, most, [np.resize(side, len(least)) for side in bounds])
    if mode in positions:
        further = positions[mode].max() + np.arange(1, 1 + new.shape[mode])
        positions[mode] = np.r_[positions[mode], further] if places is None else evenly(places)
    given, assessment = Given(scale.standard(inliers), positions, scale), old.assessment
    model = _with_rows(old.model, mode, given, noise)
    if assessment is None:
        return Parts(sample, model, scale, None, None)

    # Kriging can take in new steps, but knows nothing of new series. Its fills so far are in `model`.
    if (
        mixture
        and mixture.is_exported
        and not mode == time_mode(positions) == time_mode(assessment.positions)
    ):
        mixture = None

    def candidates(model: Model) -> list[Candidate]:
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
    wild, error_model = (
        np.r_[assessment.wild, np.flatnonzero(is_wild)],
        assessment.model._replace(calibration=calibration),
    )
    grown = dataclasses.replace(assessment, positions=positions, wild=wild, errors=errors, model=error_model)
    return Parts(sample, model, scale, grown, mixture and mixture.with_model(model, len(scale.spread)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Corrected(LowRank):
    """A model plus straight lines through its residuals, along `mode`."""

    mode: int

    def mean(self, given: Given, cells: np.ndarray) -> np.ndarray:
        residuals = given.sample.with_values(given.sample.values - super().mean(given, given.sample.indices))
        return super().mean(given, cells) + Lines(self.mode).mean(given._replace(sample=residuals), cells)


def _with_rows(model: Model, mode: int, given: Given, noise: float) -> Model:
    """For each new slice, the most likely row, if rows are normal with the known rows' moments."""
    count, rows, scale = model.shape[mode], model.factors[mode], given.scale
    known = given.sample.take(given.sample.indices[:, mode] >= count).known()
    known = known.with_values(known.values + scale.levels[scale.variable(known.indices)])
    if mode == scale.mode:
        # A new variable has a level of its own, which takes a constant component.
        ones = tuple(np.ones((n, 1)) for n in model.shape)
        model = model + Model(np.ones((1,) * len(ones)), ones).with_factor(mode, np.zeros((count, 1)))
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
