"""`Completion`: the model that `complete` returns."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.adapters.array import read_slices
from jaxtucker.adapters.labels import Axes
from jaxtucker.completion import folding
from jaxtucker.completion.assessment import Assessment
from jaxtucker.completion.candidate import Given
from jaxtucker.completion.holdout import Gaps
from jaxtucker.completion.inference import warn_empty
from jaxtucker.completion.local.relations import Relations
from jaxtucker.completion.lowrank.problem import noise_edges
from jaxtucker.completion.lowrank.trials import Trial
from jaxtucker.completion.mixture import Mixture
from jaxtucker.completion.model import Model
from jaxtucker.completion.scale import Scale
from jaxtucker.completion.summary import summary_of
from jaxtucker.completion.uncertainty import Uncertainty
from jaxtucker.sampling.entries import group_rows
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import check_indices, check_mode, check_range
from jaxtucker.tensor.random import host_generator
from jaxtucker.tensor.tucker import TuckerTensor

# Work on the gaps takes this many cells at a time, or as many as there are entries.
_CHUNK = 2**20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A fitted model of a tensor with gaps.

    Attributes:
        validation_error: The relative error on the entries that were held out, before the refit on
            all. With variables, each counts relative to its own standard deviation. The search chose
            by it, so it is a little optimistic. `None` for a single entry.
        path: Every fit of the search for the low-rank model, in order. The last is the one chosen.
        gaps: What most of the held-out entries looked like.
        timed_out: Whether `max_seconds` cut the search short.
    """

    _tensor: TuckerTensor
    validation_error: float | None
    path: tuple[Trial, ...]
    gaps: Gaps
    timed_out: bool
    _sample: Sample
    # `_tensor` before it was rounded, in the units of `_scale`.
    _model: Model
    _scale: Scale
    _assessment: Assessment | None = None
    # The candidates of a blend. Formats 1 and 2 did not store them.
    _mixture: Mixture | None = None

    @property
    def tensor(self) -> TuckerTensor:
        """The model in the data's units, with offsets and what is not low-rank folded in.

        It raises if no Tucker tensor in JAX's precision gives the same fills as `predict`.
        """
        if self._mixture is not None and not self._mixture.is_exported:
            raise ValueError(
                "this blend is too large to be one Tucker tensor. Call predict outside jit, or filled(), or "
                "complete with blend=False"
            )
        eps, scale = np.finfo(self._tensor.dtype).eps, self._scale
        errors = np.nan_to_num(self._assessment.errors["model"]) if self._assessment else scale.spread
        is_coarse = (eps * np.abs(scale.centre) > np.maximum(errors / 10, scale.spread / 1000)).any()
        if is_coarse and eps > np.finfo(self._sample.values.dtype).eps:
            raise ValueError(
                f"the data vary too little about their level for a tensor in {self._tensor.dtype}. Call predict "
                "outside jit, or filled(), or complete with jax_enable_x64"
            )
        return self._tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._sample.shape

    @property
    def rank(self) -> tuple[int, ...]:
        """The Tucker rank of `tensor`. Offsets add up to 2 in each mode, and a blend can have full rank."""
        return self._tensor.rank

    @property
    def variables(self) -> int | None:
        """The mode whose slices were taken to have units of their own, or `None`."""
        return self._scale.mode

    @property
    def wild(self) -> np.ndarray:
        """The indices of the outliers, of shape (m, d): readings left out of the fit, and far from it."""
        return self._sample.indices[[] if self._assessment is None else self._assessment.wild]

    @property
    def settings(self) -> dict[str, Any]:
        """The choices, as keywords with which `complete` fits the same model without a search.

        A penalty is relative to the bound on the rank, so here it is restated for the chosen rank.
        """
        if not self.path:
            return {}
        chosen, names = self.path[-1], ("rank", "penalty", "power", "smoothness", "offsets", "flat")
        shape = tuple(1 if k in chosen.flat else n for k, n in enumerate(self.shape))
        penalty = chosen.penalty * (noise_edges(shape, chosen.bound) / noise_edges(shape, chosen.rank)) ** 2
        settings = {name: getattr(chosen, name) for name in names} | {"penalty": tuple(penalty.tolist())}
        if self._assessment is not None:
            settings["smoothness"] = dict.fromkeys(self._assessment.positions, 0.0) | chosen.smoothness
            settings |= self._assessment.keywords
        return settings

    def filled(self) -> Any:
        """The data as a NumPy array, with the gaps filled and the observed entries unchanged."""
        return self._wrap(self._array())

    def predict(self, indices: Any) -> Any:
        """The model at `indices`, of shape (m, d). At an observed entry it is the denoised value.

        The result is a NumPy array in the data's precision. Traced indices read `tensor`, and give a JAX array.
        """
        if is_concrete(cells := self._locate(indices)):
            return self._fills(check_indices(cells, self.shape)).astype(self._sample.values.dtype)
        which, tensor = 0 if self.variables is None else jnp.asarray(cells)[:, self.variables], self.tensor
        bounds = (jnp.asarray(bound, tensor.dtype)[which] for bound in (self._scale.low, self._scale.high))
        return jnp.clip(tensor.entries(cells), *bounds)

    def interval(self, level: float = 0.9, indices: Any = None) -> tuple[Any, Any]:
        """`(low, high)`: error bars that hold a share `level` of the missing readings, noise included.

        Args:
            level: Between 0 and 1.
            indices: As in `predict`, whose type the result then has. Without them it has the type of
                `filled()`, and both bounds equal the reading wherever there is one.
        """
        if indices is not None:
            bars = self._interval(level, check_indices(self._locate(indices), self.shape))
            return tuple(bars.astype(self._sample.values.dtype))
        low, gaps = self._array(), ~self._sample.mask()
        high = low.copy()
        low[gaps], high[gaps] = self._interval(level, np.argwhere(gaps))
        return self._wrap(low), self._wrap(high)

    def _interval(self, level: float, cells: np.ndarray) -> np.ndarray:
        check_range("level", level, 0, 1)
        return np.hstack([self._uncertainty.interval(level, part) for part in self._chunks(cells)])

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        if (assessment := self._assessment) is None:
            cause = "was saved in format 1; run complete again" if self.path else "has a single entry"
            raise ValueError(f"there is no calibration for intervals or draws, because this model {cause}")
        relations = Relations.of(self._given()) if Relations.name in assessment.shares else None
        return Uncertainty(self._given(), self._inliers().known(), assessment.model, self._fills, relations)

    def sample(self, n: int, *, key: jax.Array | int | None = None, indices: Any = None) -> Any:
        """`n` joint draws of the readings, for multiple imputation or the uncertainty of a sum or a mean.

        Known entries stay as they are. A variable that holds whole numbers is drawn as such.

        Args:
            n: How many.
            key: A JAX key or a seed. The same key gives the same draws. Without one, each call gives others.
            indices: As in `predict`. With them the result is an array of shape (n, m), and the whole array
                is not formed. Without them it is a list, each of the type of `filled()`.
        """
        check_range("n", operator.index(n), 0, float("inf"))
        if self._uncertainty.model.dependence is None:
            raise ValueError(
                "there is nothing to draw from, because this model was saved in format 2; run complete again"
            )
        rng = np.random.default_rng() if key is None else host_generator(key)
        if indices is not None:
            cells = check_indices(self._locate(indices), self.shape)
            first, copies = group_rows(cells, self.shape)
            readings = self._readings(cells[first])
            gaps, draws = np.isnan(readings), np.tile(readings, (n, 1))
            draws[:, gaps] = list(self._uncertainty.draws(n, cells[first][gaps], rng))
            return draws[:, copies].astype(self._sample.values.dtype)
        filled, gaps, arrays = self._array(), ~self._sample.mask(), []
        for draw in self._uncertainty.draws(n, np.argwhere(gaps), rng):
            filled[gaps] = draw
            arrays.append(self._wrap(filled.copy()))
        return arrays

    def _readings(self, cells: np.ndarray) -> np.ndarray:
        """The known entries at `cells`, and NaN in the gaps."""
        known = self._sample.known()
        first, group = group_rows(np.vstack([known.indices, cells]), known.shape)
        return np.append(known.values, np.nan)[
            np.minimum(first[group[len(known.values) :]], len(known.values))
        ]

    def _along(self, cells: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        """At `cells`, without forming the array: the readings or NaN, the fills, and the interval."""
        readings = self._readings(cells)
        curves = self._fills(cells), *self._interval(level, cells)
        return readings, *(np.where(np.isnan(readings), curve, readings) for curve in curves)

    def _fills(self, cells: np.ndarray) -> np.ndarray:
        """The mean at `cells`, in the data's units."""
        scale, which = self._scale, self._scale.variable(cells)
        if self._mixture is None or self._mixture.is_exported:
            return scale.entries(self._model, cells)
        given = self._given()
        means = np.concatenate([self._mixture.mean(given, part) for part in self._chunks(cells)])
        return (scale.centre[which] + scale.spread[which] * means).clip(scale.low[which], scale.high[which])

    def _array(self) -> np.ndarray:
        """The readings, and the fills in the gaps."""
        known, array = self._sample.known(), self._scale.array(self._model)
        if self._mixture is not None and not self._mixture.is_exported:
            for flat in self._chunks(np.arange(array.size)):
                array.flat[flat] = self._fills(np.column_stack(np.unravel_index(flat, array.shape)))
        array = array.astype(known.values.dtype, copy=False)
        array[tuple(known.indices.T)] = known.values
        return array

    def _chunks(self, array: np.ndarray) -> list[np.ndarray]:
        return np.array_split(array, 1 + len(array) // max(_CHUNK, len(self._sample.values)))

    def _inliers(self) -> Sample:
        outliers = self._assessment.wild if self._assessment else np.zeros(0, int)
        return self._sample.without(np.isin(np.arange(len(self._sample.values)), outliers))

    def _given(self) -> Given:
        positions = self._assessment.positions if self._assessment else {}
        return Given(self._scale.standard(self._inliers()), positions, self._scale)

    def _wrap(self, array: np.ndarray) -> Any:
        return array

    def _locate(self, indices: Any) -> Any:
        return indices

    def _variable_names(self) -> Sequence[object]:
        return range(len(self._scale.spread))

    def fold_in(self, data: Any, mode: int) -> "Completion":
        """A model with new slices, such as new users or days, appended along `mode`. Nothing is refitted.

        Args:
            data: The new slices as an array with NaN, a masked array or `Observations`. Its shape
                is that of the model in all other modes. A single slice may leave `mode` out.
            mode: The mode that grows.
        """
        mode = check_mode(mode, len(self.shape))
        return self._grown(read_slices(data, mode, len(self.shape)), mode, None, {})

    def _grown(self, new: Sample, mode: int, places: np.ndarray | None, axes: Axes) -> "Completion":
        old, scale = self._sample, self._scale
        if new.shape[:mode] + new.shape[mode + 1 :] != old.shape[:mode] + old.shape[mode + 1 :]:
            raise ValueError(f"slices of shape {new.shape} do not fit shape {old.shape} along mode {mode}")
        if (empty := np.flatnonzero(new.counts(mode) == 0)).size:
            warn_empty(mode, old.shape[mode] + empty, "the mean slice", axes)
        noise = (self.validation_error or 0) * (np.hypot(scale.levels[0], 1) if scale.mode is None else 1)
        parts = folding.Parts(old, self._model, scale, self._assessment, self._mixture)
        grown = folding.fold_in(parts, self._inliers(), new, mode, noise, places)
        tensor = grown.scale.tensor(grown.model, self._tensor.dtype)
        return Completion(tensor, self.validation_error, self.path, self.gaps, self.timed_out, *grown)

    def summary(self) -> str:
        """What was found and chosen, and each variable's held-out error beside that of simpler fills."""
        return summary_of(self)

    def __repr__(self) -> str:
        error = "None" if self.validation_error is None else f"{self.validation_error:.3g}"
        return f"Completion(shape={self.shape}, rank={self.rank}, validation_error={error})"
