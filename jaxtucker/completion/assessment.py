"""What the held-out entries say of the model: its errors beside the baselines', and its error bars."""

import dataclasses
from typing import Any

import numpy as np

from jaxtucker._process import warn_user
from jaxtucker.completion import rough
from jaxtucker.completion.calibration import Calibration, calibrate, features, heights
from jaxtucker.completion.draws import Dependence
from jaxtucker.completion.fitting import Fitted, Fitting
from jaxtucker.completion.neighbours import Positions, around, time_mode


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """What a fit knows beyond its model.

    Attributes:
        positions: For each ordered mode, where its slices lie.
        wild: The rows of the wild entries.
        shares: Each candidate's mean share in a blend. It is empty for a plain low-rank model.
        errors: For the model and each baseline, each variable's held-out RMSE in its own units, or NaN.
        keywords: What `Completion.settings` holds beyond the settings of the low-rank model.
        dependence: How the errors go together. Formats 1 and 2 did not store it.
        notes: What else the summary has to say.
    """

    positions: Positions
    wild: np.ndarray
    shares: dict[str, float]
    errors: dict[str, np.ndarray]
    calibration: Calibration
    keywords: dict[str, Any]
    dependence: Dependence | None
    notes: list[str]


def assess(fitting: Fitting, fitted: Fitted, wild: np.ndarray) -> Assessment:
    """Score the model and the baselines, and calibrate."""
    held, scale, sample, holdout = fitting.held, fitting.scale, fitting.sample, fitting.holdout
    guesses = {"model": fitted.held, "mean": np.zeros_like(held.values)}
    if (time := time_mode(fitting.positions)) is not None:
        guesses["interpolation"] = fitting.lines[time].held
    count = len(scale.spread)
    total = np.bincount(held.variables, held.importance, count)
    errors = {
        name: scale.spread
        * np.sqrt(
            np.bincount(held.variables, held.importance * (guess - held.values) ** 2, count)
            / np.where(total > 0, total, np.nan)
        )
        for name, guess in guesses.items()
    }
    height = np.split(
        heights(scale, held.indices, fitted.held), np.cumsum([fold.sum() for fold in holdout.folds])
    )
    splits = zip(holdout.splits(sample), height, strict=False)
    found = np.vstack([features(training, fitting.positions, cells, h) for (training, cells), h in splits])
    # The kinds that the search left aside still set their own widths, but not the quantiles.
    weights = held.importance / sample.weights[holdout.rows] + 1e-6 / len(held.values)
    # A hopeless gap may hold any reading. The few that were held out may by chance have been mild ones.
    readings = np.where(fitting.hopeless[held.kinds], fitting.rng.permutation(held.values), held.values)
    calibration = calibrate(held, fitted.held - readings, found, weights, sample.shape, count)
    deviates = calibration.deviates(held, fitted.held - held.values, found)
    sizes = calibration.sizes_for(held.indices, found)
    usual = rough.quantiles(sizes, held.variables, count, 0.5)[held.variables]
    dependence = Dependence.of(held.indices, deviates, np.minimum(sizes / usual, 4), fitting.positions)
    keywords = _keywords(fitting, fitted)
    notes = _notes(fitting, fitted, errors)
    return Assessment(
        fitting.positions, wild, fitted.shares, errors, calibration, keywords, dependence, notes
    )


def _notes(fitting: Fitting, fitted: Fitted, errors: dict[str, np.ndarray]) -> list[str]:
    """Say what was left out for its size, with a warning if that shows, and where the holdout falls short."""
    notes, time = [], time_mode(fitting.positions)
    if time is None:
        return []
    if fitting.is_too_large:
        what = "kriging was" if fitting.sample.fits_array else "kriging and interpolation were"
        notes.append(f"{what} left out, since the array is too large for the entries that are known")
        behind = np.nanmean((errors["model"] / errors["interpolation"].clip(1e-300)) ** 2) > 1
        if behind or fitted.shares.get("interpolation", 0) > fitted.shares.get("low rank", 0):
            warn_user(f"{notes[-1]}; complete shorter windows of mode {time} for a better fill")
    distances = around(fitting.sample.known(), time, fitting.positions[time], fitting.held.indices).distances
    if 1.5 < distances.min() < np.inf:
        notes.append(
            f"no two entries are neighbours along mode {time}, so the held-out ones are harder to fill than "
            "the gaps, and the error bars are wide"
        )
    return notes


def _keywords(fitting: Fitting, fitted: Fitted) -> dict[str, Any]:
    choices, keywords = fitting.choices, dict[str, Any]()
    if fitting.scale.mode is not None or choices.variables is not None:
        keywords["variables"] = False if fitting.scale.mode is None else fitting.scale.mode
    if not np.isnan([choices.low, choices.high]).all():
        sides = ([None if np.isnan(b) else b for b in side.tolist()] for side in (choices.low, choices.high))
        keywords["bounds"] = tuple(side[0] if len(side) == 1 else side for side in sides)
    return keywords | ({"blend": True} if fitted.shares else {})
