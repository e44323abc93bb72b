"""The blend as one Tucker tensor, within the bounds on its values and on its rank."""

import math
from concurrent.futures import Executor

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.blending.choice import ChosenBlend
from jaxtucker.completion.candidates.base import LowRank
from jaxtucker.completion.description.undetermined import fill_empty
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.scaling.scale import Scale, ScaledData


def export(
    chosen: ChosenBlend, given: ScaledData, holdout: Holdout, options: Options, pool: Executor
) -> tuple[HostTucker, Scale, ChosenBlend]:
    """Return the tensor, its scale, and the blend with any error that a limit on the rank adds.

    A blend of data that fit no array cannot be exported, so there this is its low-rank part.
    """
    (sample, positions, scale), scorer, first = given, chosen.scorer, chosen.mixture.parts[0]
    # Compressing a blend may add 0.1% to the squared error of the variable that is predicted best, and
    # nothing to the cells that a relation determines.
    error = np.nanmin(scorer.errors_by_variable(chosen.predictions)) / len(scale.spread)
    error = 0 if chosen.mixture.has_relations else error
    rounding = math.sqrt(10 * scorer.floor * math.prod(sample.shape))
    tolerance = math.hypot(math.sqrt(1e-3 * error * math.prod(sample.shape)), rounding)
    if chosen.is_blend and sample.fits_array:
        cells = np.indices(sample.shape, np.int32).reshape(len(sample.shape), -1).T
        means = chosen.mixture.mean(
            given, cells, 0 if holdout.cells is None else holdout.cells.ravel(), pool.map
        )
        array = (means + scale.levels[scale.variable(cells)]).reshape(sample.shape)
        model = (
            HostTucker.of(array, tolerance, options.max_blend_rank)
            if options.max_blend_rank
            else scale.fold(array, tolerance)
        )
        if options.max_blend_rank:
            lost = np.mean((model.dense() - array) ** 2, where=~sample.mask() | sample.mask().all())
            growth = math.sqrt(1 + lost / (scorer.error(chosen.predictions) or math.inf))
            errors = growth * (chosen.predictions - scorer.values)
            chosen = chosen._replace(predictions=scorer.values + errors)
        alone = scorer.bounded(chosen.low_rank.candidate.predictions)
        if not options.max_blend_rank or scorer.error(chosen.predictions) < scorer.error(alone):
            return fill_empty(model, sample, positions, ordered=False), scale, chosen
        chosen = chosen._replace(predictions=alone, shares={})
    assert isinstance(first, LowRank)
    model = first.model if options.rank_is_fixed else first.model.compressed(rounding)
    if sample.fits_array:
        # An exact model knows better than the entries whether a gap lies beyond their range.
        if chosen.low_rank.is_exact:
            array, others = model.dense(), tuple(k for k in range(len(model.shape)) if k != scale.mode)
            extremes = scale.spread * array.min(others), scale.spread * array.max(others)
            scale = scale.allowing(*extremes, (options.low, options.high))
        if not (options.max_blend_rank or options.rank_is_fixed or scale.admits(model)):
            model = scale.fold(model.dense(), 0.0)
    return model, scale, chosen
