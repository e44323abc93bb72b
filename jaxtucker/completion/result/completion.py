"""`Completion`: the model that `complete` returns."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.adapters.array import read_slices
from jaxtucker.adapters.base import Labels
from jaxtucker.adapters.coordinates import coordinate
from jaxtucker.adapters.labels import Axes, mode_number
from jaxtucker.completion.basics.options import Gaps
from jaxtucker.completion.candidates.base import Trial
from jaxtucker.completion.candidates.lowrank.problem import noise_edges
from jaxtucker.completion.description.undetermined import warn_empty
from jaxtucker.completion.result import folding
from jaxtucker.completion.result.fitted import FittedModel
from jaxtucker.completion.result.summary import summary_of
from jaxtucker.sampling.entries import group_rows
from jaxtucker.tensor.checks import check_indices, check_mode, check_range
from jaxtucker.tensor.random import host_generator
from jaxtucker.tensor.reading import as_int32
from jaxtucker.tensor.tucker import TuckerTensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A fitted model of a tensor with gaps.

    With labelled data, `filled()`, `interval` and `sample` return the type that came in. In place of indices,
    `predict` and `interval` then take a DataFrame, one of its rows, a MultiIndex or a dict, with labels for
    each mode by name. A single label is repeated, and an unknown one raises `KeyError`.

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
    _fitted: FittedModel
    _labels: Labels | None = None

    @property
    def labels(self) -> Axes:
        """For each mode, by name, a pandas `Index` of its labels in the order of the factor's rows."""
        if self._labels is None:
            raise AttributeError("this model has no labels, since its data had none")
        return dict(self._labels.axes)

    @property
    def tensor(self) -> TuckerTensor:
        """The model in the data's units, with offsets and what is not low-rank folded in.

        It raises if no Tucker tensor in JAX's precision gives the same fills as `predict`.
        """
        if not self._fitted.is_tensor:
            raise ValueError(
                "this blend is too large to be one Tucker tensor. Call predict outside jit, or filled(), or "
                "complete with blend=False"
            )
        eps, scale = np.finfo(self._tensor.dtype).eps, self._fitted.scale
        errors = (
            np.nan_to_num(self._fitted.assessment.errors["model"])
            if self._fitted.assessment
            else scale.spread
        )
        is_coarse = (eps * np.abs(scale.centre) > np.maximum(errors / 10, scale.spread / 1000)).any()
        if is_coarse and eps > np.finfo(self._fitted.sample.values.dtype).eps:
            raise ValueError(
                f"the data vary too little about their level for a tensor in {self._tensor.dtype}. Call "
                "predict outside jit, or filled(), or complete with jax_enable_x64"
            )
        return self._tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._fitted.sample.shape

    @property
    def rank(self) -> tuple[int, ...]:
        """The Tucker rank of `tensor`. Offsets add up to 2 in each mode, and a blend can have full rank."""
        return self._tensor.rank

    @property
    def variables(self) -> int | None:
        """The mode whose slices were taken to have units of their own, or `None`."""
        return self._fitted.scale.mode

    @property
    def wild(self) -> np.ndarray:
        """The indices of the outliers, of shape (m, d): readings left out of the fit, and far from it."""
        return self._fitted.sample.indices[
            [] if self._fitted.assessment is None else self._fitted.assessment.wild
        ]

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
        if self._fitted.assessment is not None:
            settings["smoothness"] = dict.fromkeys(self._fitted.assessment.positions, 0.0) | chosen.smoothness
            settings |= self._fitted.assessment.keywords
        return settings

    def filled(self) -> Any:
        """The data as a NumPy array, with the gaps filled and the observed entries unchanged."""
        return self._wrap(self._fitted.array())

    def predict(self, indices: Any) -> Any:
        """The model at `indices`, of shape (m, d). At an observed entry it is the denoised value.

        The result is a NumPy array in the data's precision. Traced indices read `tensor`, and give a JAX
        array.
        """
        if is_concrete(cells := self._locate(indices)):
            return self._fitted.fills(check_indices(cells, self.shape)).astype(
                self._fitted.sample.values.dtype
            )
        tensor = self.tensor
        entries = tensor.entries(cells)
        which = 0 if self.variables is None else as_int32(jnp.asarray(cells))[:, self.variables]
        bounds = (
            jnp.asarray(bound, tensor.dtype)[which]
            for bound in (self._fitted.scale.low, self._fitted.scale.high)
        )
        return jnp.clip(entries, *bounds)

    def interval(self, level: float = 0.9, indices: Any = None) -> tuple[Any, Any]:
        """`(low, high)`: error bars that hold a share `level` of the missing readings, noise included.

        Args:
            level: Between 0 and 1.
            indices: As in `predict`, whose type the result then has. Without them it has the type of
                `filled()`, and both bounds equal the reading wherever there is one.
        """
        if indices is not None:
            bars = self._fitted.interval(level, check_indices(self._locate(indices), self.shape))
            return tuple(bars.astype(self._fitted.sample.values.dtype))
        low, gaps = self._fitted.array(), ~self._fitted.sample.mask()
        high = low.copy()
        low[gaps], high[gaps] = self._fitted.interval(level, np.argwhere(gaps))
        return self._wrap(low), self._wrap(high)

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
        if self._fitted.uncertainty.model.dependence is None:
            raise ValueError(
                "there is nothing to draw from, because this model was saved in format 2; run complete again"
            )
        rng = np.random.default_rng() if key is None else host_generator(key)
        if indices is not None:
            cells = check_indices(self._locate(indices), self.shape)
            first, copies = group_rows(cells, self.shape)
            readings = self._fitted.sample.at(cells[first])
            gaps, draws = np.isnan(readings), np.tile(readings, (n, 1))
            draws[:, gaps] = list(self._fitted.uncertainty.draws(n, cells[first][gaps], rng))
            return draws[:, copies].astype(self._fitted.sample.values.dtype)
        filled, gaps, arrays = self._fitted.array(), ~self._fitted.sample.mask(), []
        for draw in self._fitted.uncertainty.draws(n, np.argwhere(gaps), rng):
            filled[gaps] = draw
            arrays.append(self._wrap(filled.copy()))
        return arrays

    def _wrap(self, array: np.ndarray) -> Any:
        return array if self._labels is None else self._labels.wrap(array)

    def _locate(self, indices: Any) -> Any:
        return indices if self._labels is None else self._labels.locate(indices)

    def fold_in(self, data: Any, mode: int | str) -> "Completion":
        """A model with new slices, such as new users or days, appended along `mode`. Nothing is refitted.

        Args:
            data: The new slices as an array with NaN, a masked array or `Observations`. Its shape is that of
                the model in all other modes, and a single slice may leave `mode` out. With labels it has the
                type that was completed, and its labels are new in `mode` and known in the others.
            mode: The position or the name of the mode that grows.
        """
        labels, places, old, scale = self._labels, None, self.shape, self._fitted.scale
        number = check_mode(mode_number(labels.axes, mode) if labels else mode, len(old))  # type: ignore[arg-type]
        if labels is None:
            new = read_slices(data, number, len(old))
        else:
            labels, new = labels.extended(data, number)
            places = (found := coordinate(list(labels.axes.values())[number])) and found.places
        if new.shape[:number] + new.shape[number + 1 :] != old[:number] + old[number + 1 :]:
            raise ValueError(f"slices of shape {new.shape} do not fit shape {old} along mode {number}")
        if (empty := np.flatnonzero(new.counts(number) == 0)).size:
            warn_empty(number, old[number] + empty, "the mean slice", labels.axes if labels else None)
        noise = (self.validation_error or 0) * (np.hypot(scale.levels[0], 1) if scale.mode is None else 1)
        grown = folding.fold_in(self._fitted, new, number, noise, places)
        tensor = grown.scale.tensor(grown.model, self._tensor.dtype)
        return dataclasses.replace(self, _tensor=tensor, _fitted=grown, _labels=labels)

    def summary(self) -> str:
        """What was found and chosen, and each variable's held-out error beside that of simpler fills."""
        return summary_of(self)

    def __repr__(self) -> str:
        error = "None" if self.validation_error is None else f"{self.validation_error:.3g}"
        return f"Completion(shape={self.shape}, rank={self.rank}, validation_error={error})"
