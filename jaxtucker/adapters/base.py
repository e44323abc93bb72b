"""What an adapter is asked, and what it answers."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtucker.adapters.coordinates import Coordinate, coordinate
from jaxtucker.adapters.labels import Axes, numbered
from jaxtucker.sampling.entries import Merge
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample


class Request(NamedTuple):
    """The keywords of `complete` that say how to read the data."""

    mask: Any = None
    weights: Any = None
    columns: Any = None
    value: Any = None
    duplicates: Merge = "error"


class Labels(Protocol):
    """All of a labelled object but its numbers."""

    @property
    def axes(self) -> Axes:
        """For each mode, by name, its labels."""

    def wrap(self, array: np.ndarray) -> Any:
        """`array` as the type that came in."""

    def locate(self, query: Any) -> Any:
        """The indices of the entries that `query` names."""

    def extended(self, data: Any, mode: int) -> tuple["Labels", Sample]:
        """The labels with those of `data` appended along `mode`, and the new slices."""


@dataclasses.dataclass(frozen=True)
class Reading:
    """The entries on the host and on the device, and what the data declare about themselves.

    Attributes:
        variables: The mode that holds variables, if the type says so.
        bounds: The valid range, with NaN where none is declared.
    """

    sample: Sample
    obs: Observations
    labels: Labels | None = None
    variables: int | None = None
    bounds: tuple[Any, Any] = (np.nan, np.nan)

    @property
    def axes(self) -> Axes:
        """The labels of each mode, if there are any."""
        return {} if self.labels is None else self.labels.axes

    @property
    def coordinates(self) -> dict[int, Coordinate]:
        """The modes whose labels are dates or numbers."""
        return {k: found for k, axis in enumerate(self.axes.values()) if (found := coordinate(axis))}

    def completed(self, options: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `complete`, with numbers for names of modes, and with what the data declare."""
        options = numbered(self.axes, options) if self.axes else options
        variables = self.variables if options["variables"] is None else options["variables"]
        # Ranges that are declared for other variables than the caller's are widened to one.
        same = isinstance(variables, int) and variables is not False and variables in (self.variables, -1)
        declared = self.bounds if same else (np.min(self.bounds[0]), np.max(self.bounds[1]))
        return options | {"variables": variables, "declared": declared}
