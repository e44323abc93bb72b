"""The model that `complete` returns for a DataFrame or a DataArray."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtucker._extras import is_a
from jaxtucker.completion.result import Completion
from jaxtucker.completion.sample import Sample
from jaxtucker.io.dataarray import ArrayLabels
from jaxtucker.io.dataframe import FrameLabels
from jaxtucker.io.labels import Axes, locate, mode_number, warnings_relayed
from jaxtucker.sampling.entries import group_rows
from jaxtucker.tensor.checks import check_mode


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LabelledCompletion(Completion):
    """A `Completion` whose modes have names and whose slices have labels."""

    _labels: FrameLabels | ArrayLabels

    @property
    def labels(self) -> Axes:
        """For each mode, by name, a pandas `Index` of its labels in the order of the factor's rows."""
        return dict(self._labels.axes)

    def filled(self) -> Any:
        """The data with the gaps filled: a DataArray, or a DataFrame with a row for every combination."""
        return self._labels.wrap(super().filled())

    def predict(self, indices: Any) -> jax.Array:
        """The model at m entries. An unknown label raises `KeyError`.

        Args:
            indices: A DataFrame, one of its rows, a MultiIndex or a dict, with labels for each mode
                by name; a single label is repeated. Bare rows of shape (m, d) are labels for a
                DataFrame's model, and positions for a DataArray's.
        """
        axes = self._labels.axes
        if is_a(indices, "pandas", "MultiIndex"):
            indices = indices.to_frame(index=False)
        elif is_a(indices, "pandas", "Series"):
            indices = indices.to_dict()
        elif is_a(indices, "pandas", "DataFrame"):
            indices = indices.reset_index([n for n in indices.index.names if n in axes and n not in indices])
        elif not isinstance(indices, Mapping):
            if isinstance(self._labels, ArrayLabels):
                return super().predict(indices)
            rows = np.asarray(indices, object)
            if rows.shape[1:] != (len(axes),):
                raise ValueError(f"each row needs a label for {list(axes)}, but the shape is {rows.shape}")
            indices = dict(zip(axes, rows.T.tolist(), strict=True))
        return super().predict(locate(axes, indices))

    def fold_in(self, data: Any, mode: int | str) -> "LabelledCompletion":
        """A model with new slices appended along `mode`. Nothing is refitted.

        Args:
            data: Of the type that was completed. Its labels are new in `mode`, and known in the others.
            mode: The name or the position of the mode that grows.
        """
        number = check_mode(mode_number(self._labels.axes, mode), self.tensor.ndim)
        labels, slices, exact = self._labels.extended(data, number)
        with warnings_relayed(labels.axes):
            fit = super().fold_in(slices, number)
        if exact is not None:
            exact.indices[:, number] += self.tensor.shape[number]
        return with_labels(fit, labels, exact)


def with_labels(
    fit: Completion, labels: FrameLabels | ArrayLabels, exact: Sample | None = None
) -> LabelledCompletion:
    """`fit` with labels. The values in `exact` replace their copies, which float32 may have rounded."""
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(Completion)}
    if exact is not None:
        sample, count = fit._sample, len(fit._sample.values)
        first, group = group_rows(np.vstack([sample.indices, exact.indices]), sample.shape)
        values = sample.values.astype(np.result_type(sample.values, exact.values))
        values[first[group[count:]]] = exact.values
        fields["_sample"] = dataclasses.replace(sample, values=np.where(sample.weights > 0, values, 0))
    return LabelledCompletion(**fields, _labels=labels)
