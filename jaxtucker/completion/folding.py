"""New slices for a fitted model, without a refit."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.assessment import Assessment
from jaxtucker.completion.calibration import heights
from jaxtucker.completion.describe import evenly
from jaxtucker.completion.model import Model
from jaxtucker.completion.neighbours import Positions, interpolate
from jaxtucker.completion.offsets import Offsets
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample

# One in so many of the new entries is first left out, to see how well their slices are predicted.
_TRIAL = 5


class Grown(NamedTuple):
    """The parts of a `Completion` that new slices change."""

    sample: Sample
    model: Model
    scale: Scale
    assessment: Assessment | None


def fold_in(old: Grown, new: Sample, mode: int, noise: float, places: np.ndarray | None) -> Grown:
    """`old` with the slices `new` appended along `mode`.

    Args:
        old: The model.
        new: The slices, counted from 0.
        mode: The mode that grows.
        noise: The model's error, in spreads.
        places: The coordinates of all slices along `mode`, old and new, if they have any.
    """
    count, model, scale, assessment = old.sample.shape[mode], old.model, old.scale, old.assessment
    shape = tuple(n + new.shape[k] * (k == mode) for k, n in enumerate(old.sample.shape))
    if mode == scale.mode:
        scale = scale.extended(new)
    new = dataclasses.replace(
        new, indices=new.indices + count * np.eye(len(shape), dtype=np.int32)[mode], shape=shape
    )
    parts = ((getattr(old.sample, name), getattr(new, name)) for name in ("indices", "values", "weights"))
    indices, values, weights = map(np.concatenate, parts)
    sample, known = Sample(indices, values, weights, shape), new.known()
    known = known.with_values(known.values / scale.spread[scale.variable(known.indices)])
    grown = _with_rows(model, mode, known, noise, scale)
    if assessment is None:
        return Grown(sample, grown, scale, None)

    positions = dict(assessment.positions)
    if mode in positions:
        further = positions[mode].max() + np.arange(1, 1 + shape[mode] - count)
        positions[mode] = np.r_[positions[mode], further] if places is None else evenly(places)
    left_out = np.random.default_rng(0).permutation(len(known.values)) % _TRIAL == 1
    training, trial = known.take(~left_out), known.take(left_out)
    first = _with_rows(model, mode, training, noise, scale)
    fills = first.at(trial.indices)
    if assessment.shares and positions and len(trial.values):
        # A blend also follows what is local, so lines through the residuals get their chance.
        options = {k: _lines(first, training, k, positions, trial.indices) for k in positions}
        along = min(options, key=lambda k: np.sum((fills + options[k] - trial.values) ** 2))
        share = np.clip(
            options[along] @ (trial.values - fills) / (options[along] @ options[along] or 1), 0, 1
        )
        fills, array = fills + share * options[along], grown.dense()
        cells = np.argwhere(np.indices(shape, sparse=True)[mode] + np.zeros(shape, np.int8) >= count)
        lines = np.zeros(shape)
        lines[tuple(cells.T)] = _lines(grown, known, along, positions, cells)
        grown = scale.fold(array + share * lines, 0.0)
    assessment = _recalibrated(
        dataclasses.replace(assessment, positions=positions), scale, mode, sample, trial, fills
    )
    return Grown(sample, grown, scale, assessment)


def _lines(model: Model, known: Sample, mode: int, positions: Positions, cells: np.ndarray) -> np.ndarray:
    residuals = known.with_values(known.values - model.at(known.indices))
    return np.nan_to_num(interpolate(residuals, mode, positions[mode], cells))


def _with_rows(model: Model, mode: int, known: Sample, noise: float, scale: Scale) -> Model:
    """For each new slice, the most likely row, if rows are normal with the known rows' moments."""
    count, rows = model.shape[mode], model.factors[mode]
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


def _recalibrated(
    assessment: Assessment, scale: Scale, mode: int, sample: Sample, trial: Sample, fills: np.ndarray
) -> Assessment:
    """The new slices get the mean slice's error bars, widened until they cover the trial entries."""
    calibration, extra = (
        assessment.calibration,
        sample.shape[mode] - len(assessment.calibration.effects.modes[mode]),
    )
    errors, quantiles = assessment.errors, calibration.quantiles
    if mode == scale.mode:
        errors = {name: np.r_[numbers, np.full(extra, np.nan)] for name, numbers in errors.items()}
        quantiles = np.vstack([quantiles, np.tile(quantiles.mean(axis=0), (extra, 1))])
    effects = list(calibration.effects.modes)
    effects[mode] = np.pad(effects[mode], (0, extra), "mean")
    calibration = dataclasses.replace(calibration, effects=Offsets(effects), quantiles=quantiles)
    if len(trial.values):
        which = scale.variable(trial.indices)
        height = heights(scale, trial.indices, fills - scale.levels[which])
        sizes = calibration.sizes(sample.known(), assessment.positions, trial.indices, height)
        needed = np.quantile(np.abs(fills - trial.values) / (sizes * calibration.multiples(0.9)[which]), 0.9)
        effects[mode][-extra:] += np.log(max(needed, 1))
    return dataclasses.replace(assessment, errors=errors, calibration=calibration)
