"""The error bars and the draws of a fit, from a model of its errors for each kind of cell.

Most cells go by the held-out errors. A forecast does not: only one end of the data can be held out, and all
series share its luck. Its errors are learned from forecasts that begin at many earlier steps.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtucker.completion.basics import by_group
from jaxtucker.completion.basics.neighbours import fibre_keys, time_mode
from jaxtucker.completion.candidates.relations import Relations
from jaxtucker.completion.candidates.seasons import Past, horizon
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.completion.uncertainty.calibration import Calibration, calibrate
from jaxtucker.completion.uncertainty.dependence import Dependence
from jaxtucker.completion.uncertainty.errors import Errors, runs
from jaxtucker.completion.uncertainty.readings import Readings
from jaxtucker.sampling.sample import Sample

# A forecast is repeated from enough earlier steps to give `_ENOUGH` errors, within the range `_ORIGINS`.
_ORIGINS, _ENOUGH = (4, 40), 100_000
# In the estimate of the dependence, an error counts up to its quantile at this level, and a cell up to this
# many times as much as one of the usual size.
_CLIPPED, _MOST_WEIGHT = 0.99, 4


class ErrorModel(NamedTuple):
    """How large errors are, and how they go together. Formats 1 and 2 did not store the `dependence`."""

    calibration: Calibration
    dependence: Dependence | None

    @classmethod
    def of(cls, errors: Errors, given: ScaledData, is_forecast: bool = False) -> "ErrorModel":
        """Fit the calibration and the dependence to some errors."""
        calibration, which = calibrate(errors, given), given.scale.variable(errors.cells)
        margins = calibration.margins(errors.cells, errors.covariates, which)
        most, sizes = margins.half_widths(_CLIPPED), margins.half_widths(0.9)
        scores = errors.values.clip(-most, most) / margins.sizes
        deviates = scores / np.sqrt(by_group.means(scores**2, margins.rows) + 1e-300)[margins.rows]
        weights = np.minimum(
            sizes / by_group.quantiles(sizes, which, which.max() + 1, 0.5)[which], _MOST_WEIGHT
        )
        # Skewed errors mostly have one sign without being dependent. In a forecast, one sign is a trend.
        deviates -= 0 if is_forecast else by_group.means(deviates, which)[which]
        cells = np.column_stack([errors.cells, errors.runs])
        return cls(calibration, Dependence.of(cells, deviates, weights, given.positions, is_forecast))


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """All that the bars and the draws need.

    Attributes:
        known: The readings in the data's units, without the outliers.
        model: That of the held-out errors.
        fills: Gives the fills at some cells, in the data's units.
        relations: Any that the fills obey.
    """

    given: ScaledData
    known: Sample
    model: ErrorModel
    fills: Callable[[np.ndarray], np.ndarray]
    relations: Relations | None
    _ends: dict[int, ErrorModel | None] = dataclasses.field(default_factory=dict)

    def interval(self, level: float, cells: np.ndarray) -> np.ndarray:
        """Return the lower and the upper bars at `cells`, as two rows."""
        bars = np.empty((2, len(cells)))
        for rows, model in self._parts(cells):
            bars[:, rows] = self._readings(cells[rows], model).interval(level)
        return bars

    def draws(self, count: int, cells: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield `count` joint draws of the readings at `cells`."""
        parts = []
        for rows, model in self._parts(cells):
            assert model.dependence is not None
            own = np.column_stack([cells[rows], runs(self.given, cells[rows]) * (model is self.model)])
            deviates = model.dependence.deviates(own, self.given.positions, count, rng)
            parts.append((rows, self._readings(cells[rows], model), deviates))
        for _ in range(count):
            draw = np.empty(len(cells))
            for rows, readings, deviates in parts:
                draw[rows] = readings.drawn(next(deviates), rng)
            yield draw

    def _readings(self, cells: np.ndarray, model: ErrorModel) -> Readings:
        scale, fills = self.given.scale, self.fills(cells)
        which, standard = scale.variable(cells), scale.standard_values(fills, cells)
        margins = model.calibration.of_fills(self.given, cells, standard)
        if self.relations is not None:
            values, errors = self.relations.deduced(self.given.sample, cells)
            margins = margins.with_normal(errors + np.abs(standard - values))
        margins = margins._replace(
            sizes=margins.sizes * scale.spread[which], most=margins.most * scale.spread[which]
        )
        return Readings(fills, margins, which, scale, self.known)

    def _parts(self, cells: np.ndarray) -> Iterator[tuple[np.ndarray, ErrorModel]]:
        """Yield a mask of the `cells` for each model that some of them go by."""
        given, rest, time = self.given, np.ones(len(cells), bool), time_mode(self.given.positions) or 0
        for direction in (1, -1) if given.positions and given.sample.fits_array else ():
            rows = horizon(given.sample, time, direction * given.positions[time])[cells[:, time]]
            if rows.any() and direction not in self._ends:
                self._ends[direction] = backtested(given, self.fills, direction)
            if rows.any() and (model := self._ends[direction]):
                rest &= ~rows
                yield rows, model
        if rest.any():
            yield rest, self.model


def backtested(
    given: ScaledData, fills: Callable[[np.ndarray], np.ndarray], direction: int
) -> ErrorModel | None:
    """Return the model for the empty steps at the end, or with a `direction` of −1 for those at the start.

    The forecasts from earlier steps are those of `Past`, which need no fit. Their errors are moved to the
    cells in question. Where the `fills` are another forecast, their difference from that of `Past` is added.
    """
    sample, scale, time = given.sample, given.scale, time_mode(given.positions) or 0
    past = Past.of(sample, time, places := direction * given.positions[time])
    is_ahead = np.zeros(sample.shape, bool)
    np.moveaxis(is_ahead, time, 0)[horizon(sample, time, places)] = True
    cells = np.argwhere(is_ahead)
    series, steps = np.divmod(fibre_keys(cells, sample.shape, time, places), len(places))
    ahead, length = steps - past.steps, len(places) - past.steps

    def forecast(origin: int) -> np.ndarray:
        return scale.bounded(past.forecast(origin, length)[ahead, series], cells)

    offsets = scale.standard_values(fills(cells), cells) - forecast(past.steps)
    count = np.clip(_ENOUGH // len(cells), *_ORIGINS)
    first = max(past.steps // 3, past.steps - count * length, 1)
    last = past.steps - min(length, past.steps // 4 + 1)
    origins = np.unique(np.linspace(first, max(first, last), count).astype(int))
    readings = past.table[origins[:, None] + ahead, series]
    number, place = np.nonzero(~np.isnan(readings))
    if len(place) < 2:
        return None
    predictions = (np.array(list(map(forecast, origins))) + offsets)[number, place]
    errors = Errors.of(given, cells[place], predictions, readings[number, place])
    # Forecasts that overlap are one piece.
    return ErrorModel.of(
        errors._replace(pieces=origins[number] // length, runs=number), given, is_forecast=True
    )
