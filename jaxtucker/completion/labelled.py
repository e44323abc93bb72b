"""The model that `complete` returns for data with labels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtucker.adapters.base import Labels
from jaxtucker.adapters.coordinates import coordinate
from jaxtucker.adapters.labels import Axes, mode_number
from jaxtucker.completion.result import Completion
from jaxtucker.tensor.checks import check_mode


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LabelledCompletion(Completion):
    """A `Completion` whose modes have names and whose slices have labels.

    `filled()` and `interval` return the type that came in. `predict` and `interval` take a DataFrame,
    one of its rows, a MultiIndex or a dict, with labels for each mode by name; a single label is
    repeated, and an unknown one raises `KeyError`.
    """

    _labels: Labels

    @property
    def labels(self) -> Axes:
        """For each mode, by name, a pandas `Index` of its labels in the order of the factor's rows."""
        return dict(self._labels.axes)

    def _wrap(self, array: np.ndarray) -> Any:
        return self._labels.wrap(array)

    def _locate(self, indices: Any) -> Any:
        return self._labels.locate(indices)

    def _variable_names(self) -> Sequence[object]:
        return list(self._labels.axes.values())[self.variables or 0]

    def fold_in(self, data: Any, mode: int | str) -> "LabelledCompletion":
        """A model with new slices appended along `mode`. Nothing is refitted.

        Args:
            data: Of the type that was completed. Its labels are new in `mode`, and known in the others.
            mode: The name or the position of the mode that grows.
        """
        number = check_mode(mode_number(self._labels.axes, mode), len(self.shape))
        labels, slices = self._labels.extended(data, number)
        found = coordinate(list(labels.axes.values())[number])
        places = None if found is None else found.places
        return with_labels(self._grown(slices, number, places, labels.axes), labels)


def with_labels(fit: Completion, labels: Labels) -> LabelledCompletion:
    """`fit` with labels."""
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(Completion)}
    return LabelledCompletion(**fields, _labels=labels)
