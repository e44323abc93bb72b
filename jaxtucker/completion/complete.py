"""`complete`: fill a tensor's gaps with nothing to tune."""

import dataclasses
import math
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxtucker import adapters
from jaxtucker._process import one_blas_thread
from jaxtucker._progress import progress_bar
from jaxtucker.completion.basics.options import Options, check_options
from jaxtucker.completion.blending.choice import fit_blend
from jaxtucker.completion.blending.export import export
from jaxtucker.completion.candidates.base import Resources
from jaxtucker.completion.candidates.kriging.candidate import VARIANTS
from jaxtucker.completion.description.describe import describe
from jaxtucker.completion.description.undetermined import warn_undetermined
from jaxtucker.completion.holdout.folds import hold_out
from jaxtucker.completion.holdout.imitation import imitate
from jaxtucker.completion.result.completion import Completion
from jaxtucker.completion.result.fitted import FittedModel
from jaxtucker.completion.scaling.scale import Scale, ScaledData
from jaxtucker.completion.uncertainty.assessment import assess, still_outliers
from jaxtucker.sampling.entries import Merge
from jaxtucker.sampling.gathered import spans_processes
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sharding import on_devices
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.random import host_generator


def complete(
    data: Any,
    *,
    max_rank: checks.RankLike | None = None,
    key: jax.Array | int | None = None,
    mask: Any = None,
    weights: Any = None,
    variables: int | str | None = None,
    bounds: tuple[Any, Any] | None = None,
    blend: bool | None = None,
    rank: checks.RankLike | None = None,
    penalty: float | Sequence[float] | None = None,
    power: float | None = None,
    ordered: Sequence[int] | None = None,
    smoothness: Mapping[int, float] | None = None,
    offsets: bool | None = None,
    flat: Sequence[int] | None = None,
    gaps: str | tuple[Any, ...] | None = None,
    validation: float | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    index: Sequence[Any] | None = None,
    value: Any = None,
    duplicates: Merge = "error",
) -> Completion:
    """Fill the gaps of a tensor, with error bars and with nothing to tune.

    Part of the known entries is held out. On the rest a low-rank model is fitted, and models of what
    is local in time. They are combined by how well they predict the held-out entries, and refitted on
    all. Whatever is left at `None` is found from the data.

    With labelled data, modes may be given by name, the model has `labels` and predicts by them, and
    `filled()` returns the type that came in.

    Args:
        data: An array with NaN in the gaps, a masked array, `Observations`, a sparse tensor of SciPy,
            JAX or pyttb whose stored entries are the known ones, a wide or long DataFrame, a Series, a
            DataArray or a Dataset.
        max_rank: The largest rank of the model, before offsets: one integer, or one for each mode.
        key: A JAX key or a seed. The same key gives the same result, unless `max_seconds` is reached.
        mask: For an array or a wide table, True where an entry is observed.
        weights: How much each entry counts in the low-rank model and in all choices: in the shape of the
            array, or one for each observation.
        variables: The mode whose slices have units of their own, or False if all have one unit.
        bounds: `(low, high)` for the fills: each a number, or one for each variable. `None` on a side
            takes the declared valid range, or 0 below a variable that is never negative.
        blend: Whether to add what is not low-rank. By default it is added, unless one of `rank`,
            `penalty`, `power`, `smoothness`, `offsets` or `flat` is given. With True, those describe
            the low-rank part alone.
        rank: Fixes the rank, before offsets. `None` in a mode leaves that mode uncompressed.
        penalty: Fixes the penalty on singular values, for all modes or for each. It shrinks away
            what noise of this variance could cause, as a fraction of the data's variance. 0 is none.
        power: Fixes that penalty's power, as in `singular_value_penalty`.
        ordered: The modes along which neighbours are alike. By default, dates and those that look so.
        smoothness: Fixes the weight on squared differences, for each mode in it. With weight 1 a
            difference between neighbours costs as much as an error, on average over the tensor. The ordered
            modes are then these and those in `ordered`.
        offsets: Whether to fit a mean and an offset for each slice first.
        flat: The modes along which the model is constant, apart from offsets. By default, very
            sparse data are tried with the mode that matters least.
        gaps: How to hold entries out: "scattered", `("fibres", mode)` or `("runs", mode, length)`.
        validation: The fraction to hold out. The default is 0.1, and 0.15 of fibres or runs.
        max_seconds: End the search after this time. The fit under way and the refit still finish.
        progress: Whether to show a progress bar. By default long runs do in a terminal or a notebook,
            if tqdm is installed.
        index: For a long DataFrame, the columns of labels, one for each mode.
        value: For a long DataFrame, the column of numbers. NaN is missing. `weights` may name a column too.
        duplicates: For a long DataFrame, a Series or a sparse tensor, what to do with a repeated entry:
            "error", "sum", "mean", "first" or "last".
    """
    given: dict[str, Any]
    given = {"max_rank": max_rank, "variables": variables, "bounds": bounds, "blend": blend, "rank": rank}
    given |= {"penalty": penalty, "power": power, "ordered": ordered, "smoothness": smoothness}
    given |= {"offsets": offsets, "flat": flat, "gaps": gaps, "validation": validation}
    check_range("max_seconds", max_seconds, 0, math.inf, closed=True)
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    with on_devices(data if isinstance(data, Observations) else None):
        reading = adapters.read(data, adapters.Request(mask, weights, index, value, duplicates))
    if max_seconds is not None and spans_processes(reading.obs):
        raise ValueError("max_seconds cannot be used across processes, whose clocks could disagree")
    checks.warn_emulated(reading.obs.dtype)
    options = check_options(reading.sample.shape, reading.completed(given))
    ended = threading.Event()
    with (
        on_devices(reading.obs),
        one_blas_thread(),
        progress_bar(progress, desc="complete", unit=" fits") as advance,
        # On a small array, several krigings at once would only wait for Python's lock.
        ThreadPoolExecutor(len(VARIANTS) if math.prod(reading.sample.shape) >= 2**15 else 1) as pool,
    ):
        work = Resources(
            host_generator(key),
            pool,
            lambda: ended.is_set() or time.monotonic() >= deadline,
            lambda trial: advance(f"rank {trial.rank}, error {trial.error:.3g}"),
        )
        try:
            completion = _run_stages(reading, options, work)
        finally:
            # After Ctrl-C, this ends the threads.
            ended.set()
            pool.shutdown(cancel_futures=True)
    return dataclasses.replace(completion, _labels=reading.labels)


def _run_stages(reading: adapters.Reading, options: Options, work: Resources) -> Completion:
    sample, dtype = reading.sample, reading.obs.dtype
    if options.rank_is_fixed and not any(options.penalty or ()):
        checks.warn_too_few(int(np.count_nonzero(sample.weights)), sample.shape, options.max_rank)

    variables, positions, outliers = describe(sample, reading.coordinates, options)
    inliers = sample.without(outliers)
    warn_undetermined(inliers, positions, reading.axes)

    if options.gaps is None:
        holdout = imitate(inliers, positions, options.validation, work.rng)
    else:
        holdout = hold_out(inliers, options.gaps, options.validation, work.rng)

    scale = Scale.of(inliers, variables, *options.bounds(sample.shape, variables))
    if not holdout.folds:
        model = scale.offsets(sample.shape).model().compressed()
        return Completion(
            scale.tensor(model, dtype), None, (), holdout.gaps[0], False, FittedModel(sample, model, scale)
        )

    given = ScaledData(scale.standard(inliers), positions, scale)
    chosen = fit_blend(given, reading.obs, holdout, options, work)
    timed_out = work.out_of_time()
    model, scale, chosen = export(chosen, given, holdout, options, work.pool)
    mixture = chosen.mixture.with_model(model, len(scale.spread)) if chosen.is_blend else None

    scorer, error = chosen.scorer, chosen.scorer.error(chosen.predictions)
    outliers = still_outliers(sample, outliers, scale, model, error + scorer.floor)
    assessment = assess(chosen, given, holdout, options, np.flatnonzero(outliers), work.rng)
    error = (error / scorer.size) ** 0.5 if chosen.is_blend else chosen.low_rank.path[-1].error
    gaps = holdout.gaps[int(np.bincount(scorer.kinds, scorer.importance).argmax())]
    public = scale.tensor(model, dtype), error, chosen.low_rank.path, gaps, timed_out
    return Completion(*public, FittedModel(sample, model, scale, assessment, mixture))
