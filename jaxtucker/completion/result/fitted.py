"""All that a fit has learned, and the fills that follow from it."""

import dataclasses
import functools

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.blending.mixture import Mixture
from jaxtucker.completion.candidates.relations import Relations
from jaxtucker.completion.scaling.scale import Scale, ScaledData
from jaxtucker.completion.uncertainty.assessment import Assessment
from jaxtucker.completion.uncertainty.error_model import Uncertainty
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import check_range

# Work on the gaps takes this many cells at a time, or as many as there are entries.
_CHUNK = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """The entries and their model.

    Attributes:
        model: The fills as a Tucker tensor, in units of each variable's spread. If a blend is too large to be
            exported, this is only its low-rank part.
        assessment: It is `None` for a single entry, and for a model that was saved in format 1.
        mixture: The candidates of a blend. Formats 1 and 2 did not store them.
    """

    sample: Sample
    model: HostTucker
    scale: Scale
    assessment: Assessment | None = None
    mixture: Mixture | None = None

    @property
    def is_tensor(self) -> bool:
        """Whether `model` gives the fills."""
        return self.mixture is None or self.mixture.is_exported

    @property
    def inliers(self) -> Sample:
        """The entries, with a weight of 0 for the outliers."""
        outliers = self.assessment.wild if self.assessment else np.zeros(0, int)
        return self.sample.without(np.isin(np.arange(len(self.sample.values)), outliers))

    @property
    def given(self) -> ScaledData:
        """The `inliers` as the candidates see them."""
        positions = self.assessment.positions if self.assessment else {}
        return ScaledData(self.scale.standard(self.inliers), positions, self.scale)

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The source of bars and draws."""
        if (assessment := self.assessment) is None:
            cause = (
                "was saved in format 1; run complete again"
                if len(self.sample.known().values) > 1
                else "has a single entry"
            )
            raise ValueError(f"there is no calibration for intervals or draws, because this model {cause}")
        relations = Relations.of(self.given) if Relations.name in assessment.shares else None
        return Uncertainty(self.given, self.inliers.known(), assessment.model, self.fills, relations)

    def fills(self, cells: np.ndarray) -> np.ndarray:
        """Return the expected readings at `cells`, in the data's units."""
        if self.mixture is None or self.is_tensor:
            return self.scale.entries(self.model, cells)
        scale, which, given = self.scale, self.scale.variable(cells), self.given
        means = np.concatenate([self.mixture.mean(given, part) for part in self._chunks(cells)])
        return (scale.centre[which] + scale.spread[which] * means).clip(scale.low[which], scale.high[which])

    def interval(self, level: float, cells: np.ndarray) -> np.ndarray:
        """Return the lower and the upper bars at `cells`, as two rows."""
        check_range("level", level, 0, 1)
        return np.hstack([self.uncertainty.interval(level, part) for part in self._chunks(cells)])

    def array(self) -> np.ndarray:
        """Return the readings, with the fills in the gaps."""
        known, array = self.sample.known(), self.scale.array(self.model)
        for flat in () if self.is_tensor else self._chunks(np.arange(array.size)):
            array.flat[flat] = self.fills(np.column_stack(np.unravel_index(flat, array.shape)))
        array = array.astype(known.values.dtype, copy=False)
        array[tuple(known.indices.T)] = known.values
        return array

    def _chunks(self, array: np.ndarray) -> list[np.ndarray]:
        return np.array_split(array, 1 + len(array) // max(_CHUNK, len(self.sample.values)))
