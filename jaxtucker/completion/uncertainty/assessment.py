"""What the held-out entries say of the model: its errors beside the baselines', and its error bars."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtucker._process import warn_user
from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import Positions, around, time_mode
from jaxtucker.completion.basics.options import Options
from jaxtucker.completion.blending.choice import ChosenBlend
from jaxtucker.completion.candidates.base import Lines
from jaxtucker.completion.description.outliers import FAR
from jaxtucker.completion.holdout.folds import Holdout
from jaxtucker.completion.scaling.scale import Scale, ScaledData
from jaxtucker.completion.uncertainty.error_model import ErrorModel
from jaxtucker.completion.uncertainty.errors import Errors
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import Shape


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """What a fit knows beyond its model.

    Attributes:
        positions: For each ordered mode, where its slices lie.
        wild: The rows of the outliers.
        shares: Each candidate's mean share in a blend. It is empty for a plain low-rank model.
        errors: For the model and each baseline, each variable's held-out RMSE in its own units, or NaN.
        model: That of the held-out errors.
        keywords: What `Completion.settings` holds beyond the settings of the low-rank model.
        notes: What else the summary has to say.
        max_rank: The caller's limit on the rank, if there is one.
    """

    positions: Positions
    wild: np.ndarray
    shares: dict[str, float]
    errors: dict[str, np.ndarray]
    model: ErrorModel
    keywords: dict[str, Any]
    notes: Sequence[str]
    max_rank: Shape | None


def assess(
    chosen: ChosenBlend,
    given: ScaledData,
    holdout: Holdout,
    options: Options,
    outliers: np.ndarray,
    rng: np.random.Generator,
) -> Assessment:
    """Score the model and the baselines, and calibrate."""
    (_, positions, scale), scorer, predictions = given, chosen.scorer, chosen.predictions
    guesses = {"model": predictions, "mean": np.zeros_like(scorer.values)}
    if (time := time_mode(positions)) is not None:
        guesses["interpolation"] = Lines(time).validated(given, holdout).predictions
    errors = {name: scale.spread * np.sqrt(scorer.errors_by_variable(g)) for name, g in guesses.items()}
    # A hopeless gap may hold any reading. The few that were held out may by chance have been mild ones.
    is_hopeless = scorer.hopeless(predictions)[scorer.kinds]
    readings = np.where(is_hopeless, rng.permutation(scorer.values), scorer.values)
    found = _out_of_fold(given, holdout, predictions, readings)
    # Errors within a piece go together, so a kind of gap with long pieces tells less than its share suggests.
    lengths = by_group.means(np.bincount(scorer.pieces)[scorer.pieces], scorer.kinds)[scorer.kinds]
    found = found._replace(weights=scorer.importance / scorer.weights / lengths**0.5, pieces=scorer.pieces)
    model = ErrorModel.of(found.take(chosen.is_ordinary | ~chosen.is_ordinary.any()), given)
    keywords, notes = _keywords(options, scale.mode, chosen.is_blend), _notes(chosen, given, holdout)
    return Assessment(
        positions, outliers, chosen.shares, errors, model, keywords, notes, options.max_blend_rank
    )


def _out_of_fold(given: ScaledData, holdout: Holdout, fills: np.ndarray, readings: np.ndarray) -> Errors:
    """Return the errors of all folds, each with the features that it had in its own fold."""
    parts, start = [], 0
    for number, fold in enumerate(holdout.folds):
        rows = slice(start, start := start + fold.sum())
        own = Errors.of(given.without(fold), given.sample.indices[fold], fills[rows], readings[rows])
        parts.append(own._replace(runs=own.runs + number * (max(given.sample.shape) + 1)))
    return Errors(*map(np.concatenate, zip(*parts, strict=True)))


def _notes(chosen: ChosenBlend, given: ScaledData, holdout: Holdout) -> list[str]:
    """Warn of hopeless gaps and of what was left out for its size, and say where the holdout falls short."""
    notes, time = [], time_mode(given.positions)
    for kind in np.flatnonzero(chosen.scorer.hopeless(chosen.predictions)):
        warn_user(
            f"{holdout.shares[kind]:.0%} of the gaps ({holdout.gaps[kind]}) cannot be inferred from the "
            "entries: their fills are hardly better than the mean"
        )
    if chosen.is_blend and not chosen.mixture.is_exported:
        notes.append("the blend fits no array, so no Tucker tensor stands for it")
    if time is None:
        return notes
    if chosen.lacks_kriging:
        notes.append("kriging was left out, since the array is too large for the entries that are known")
        if chosen.is_blend:
            warn_user(f"{notes[-1]}; complete a smaller part of it for a better fill")
    nearest = around(given.sample.known(), time, given.positions[time], chosen.scorer.indices).distances.min()
    if 1.5 < nearest < np.inf:
        notes.append(
            f"no two entries are neighbours along mode {time}, so the held-out ones are harder to fill than "
            "the gaps, and the error bars are wide"
        )
    return notes


def _keywords(options: Options, variables: int | None, is_blend: bool) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    if variables is not None or options.variables is not None:
        keywords["variables"] = False if variables is None else variables
    if not np.isnan([options.low, options.high]).all():
        sides = ([None if np.isnan(b) else b for b in side.tolist()] for side in (options.low, options.high))
        keywords["bounds"] = tuple(side[0] if len(side) == 1 else side for side in sides)
    return keywords | ({"blend": True} if is_blend else {})


def still_outliers(
    sample: Sample, outliers: np.ndarray, scale: Scale, model: HostTucker, error: float
) -> np.ndarray:
    """Return the outliers that the final model, which has this mean squared `error`, misses too."""
    suspects, confirmed = sample.take(outliers), outliers.copy()
    which = scale.variable(suspects.indices)
    off = (
        np.abs(suspects.values - scale.entries(model, suspects.indices))
        > FAR * error**0.5 * scale.spread[which]
    )
    confirmed[outliers] = off | (suspects.values < scale.low[which]) | (suspects.values > scale.high[which])
    return confirmed
