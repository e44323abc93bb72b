"""The blend as one Tucker tensor, within the bounds on its values and on its rank."""

import math
from concurrent.futures import Executor

import numpy as np

from jaxtucker.completion.candidate import Given, LowRank
from jaxtucker.completion.fitting import Fitted
from jaxtucker.completion.holdout import Holdout
from jaxtucker.completion.inference import fill_empty
from jaxtucker.completion.local.relations import Relations
from jaxtucker.completion.model import Model
from jaxtucker.completion.options import Choices
from jaxtucker.completion.scale import Scale


def export(
    fitted: Fitted, given: Given, holdout: Holdout, choices: Choices, pool: Executor
) -> tuple[Model, Scale, Fitted]:
    """The model, its units and bounds, and `fitted` with any error that a cap on the rank adds.

    A blend of data that fit no array cannot be exported, so there this is its low-rank part.
    """
    (sample, positions, scale), held, first = given, fitted.held, fitted.mixture.parts[0]
    # Compressing a blend may add 0.1% to the squared error of the variable that is predicted best, and
    # nothing to the cells that a relation determines.
    error = np.nanmin(held.errors_by_variable(fitted.predictions)) / len(scale.spread)
    error = 0 if Relations.name in fitted.shares else error
    rounding = math.sqrt(10 * held.floor * math.prod(sample.shape))
    tolerance = math.hypot(math.sqrt(1e-3 * error * math.prod(sample.shape)), rounding)
    if fitted.is_blend and sample.fits_array:
        cells = np.indices(sample.shape, np.int32).reshape(len(sample.shape), -1).T
        means = fitted.mixture.mean(
            given, cells, 0 if holdout.cells is None else holdout.cells.ravel(), pool.map
        )
        array = (means + scale.levels[scale.variable(cells)]).reshape(sample.shape)
        model = (
            Model.of(array, tolerance, choices.max_blend_rank)
            if choices.max_blend_rank
            else scale.fold(array, tolerance)
        )
        if choices.max_blend_rank:
            lost = np.mean((model.dense() - array) ** 2, where=~sample.mask() | sample.mask().all())
            growth = math.sqrt(1 + lost / (held.error(fitted.predictions) or math.inf))
            fitted = fitted._replace(predictions=held.values + growth * (fitted.predictions - held.values))
        alone = held.bounded(fitted.low_rank.candidate.held)
        if not choices.max_blend_rank or held.error(fitted.predictions) < held.error(alone):
            return fill_empty(model, sample, positions, ordered=False), scale, fitted
        fitted = fitted._replace(predictions=alone, shares={})
    assert isinstance(first, LowRank)
    model = first.model if choices.rank_is_fixed else first.model.compressed(rounding)
    if sample.fits_array:
        # An exact model knows better than the entries whether a gap lies beyond their range.
        if fitted.low_rank.is_exact:
            array, others = model.dense(), tuple(k for k in range(len(model.shape)) if k != scale.mode)
            extremes = scale.spread * array.min(others), scale.spread * array.max(others)
            scale = scale.allowing(*extremes, (choices.low, choices.high))
        if not (choices.max_blend_rank or choices.rank_is_fixed or scale.admits(model)):
            model = scale.fold(model.dense(), 0.0)
    return model, scale, fitted
