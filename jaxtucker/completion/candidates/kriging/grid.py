"""The even grid that kriging works on. A long series is cut into overlapping windows, to bound memory."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxtucker.completion.basics.neighbours import time_mode
from jaxtucker.completion.scaling.scale import ScaledData
from jaxtucker.tensor.checks import Shape

# A window has about `WINDOW` cells, but at least `_SHORTEST` steps, and never more than `_LARGEST` cells.
WINDOW, _SHORTEST, _LARGEST = 2**21, 64, 2**23
# The cosine basis mirrors a window at its ends, which breaks seasons, so each end gets this share as margin.
_MARGIN = 1 / 16


class Grid(NamedTuple):
    """The layout of a window.

    Attributes:
        ordered: The modes whose slices are laid out by their positions.
        time: The mode that is cut into windows.
        length: The nodes of that mode in a window, without the `margin` at each end.
        shape: That of a window, with margins and with padding for the FFT.
    """

    ordered: tuple[int, ...]
    time: int
    length: int
    margin: int
    shape: Shape

    @classmethod
    def of(cls, given: ScaledData) -> "Grid | None":
        """Return the grid for these entries, or `None` if even a short window would be too large."""
        sample, time = given.sample, time_mode(given.positions)
        # Other ordered modes do better with a learned basis, if there are ten fibres for each of its vectors.
        ordered = tuple(
            k
            for k, places in given.positions.items()
            if k == time or 10 * len(places) ** 2 > len(sample.values) or not sample.counts(k).all()
        )
        spans = [
            _nodes(given.positions[k]).max() + 1 if k in ordered else n for k, n in enumerate(sample.shape)
        ]
        length, margin = spans[time or 0], 0
        if time is not None:
            spans[time] = length = min(length, max(WINDOW * length // math.prod(spans), _SHORTEST))
            margin = math.ceil(_MARGIN * length)
        if math.prod(spans) > _LARGEST:
            return None
        spans[time or 0] += 2 * margin
        shape = (fft.next_fast_len(n, real=True) if k in ordered else int(n) for k, n in enumerate(spans))
        return cls(ordered, time or 0, int(length), margin, tuple(shape))

    def windows(self, given: ScaledData, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes of `cells`, and for each the start of the window whose middle is nearest."""
        nodes, last = cells.copy(), 0
        for mode in self.ordered:
            nodes[:, mode] = (along := _nodes(given.positions[mode]))[cells[:, mode]]
            last = max(along.max() + 1 - self.length, 0) if mode == self.time else last
        # Neighbouring windows overlap by a quarter or more.
        starts = np.linspace(0, last, 1 + math.ceil(4 * last / (3 * self.length))).astype(int)
        return nodes, starts[
            np.searchsorted((starts[1:] + starts[:-1] + self.length) / 2, nodes[:, self.time])
        ]

    def moved(self, nodes: np.ndarray, start: int) -> np.ndarray:
        """Return `nodes` as indices into the window that begins at `start`."""
        return nodes + (self.margin - start) * np.eye(len(self.shape), dtype=np.int32)[self.time]


def _nodes(positions: np.ndarray) -> np.ndarray:
    """Return each slice's node. Long breaks are shortened until there are about three nodes for a slice."""
    order = np.argsort(positions)
    if not (steps := np.diff(positions[order])).size:
        return np.zeros(1, int)
    steps = np.maximum(np.rint(steps / max(np.quantile(steps, 0.1), 1 / 2)), 1)
    while steps.sum() > max(3 * len(steps), 2 * _SHORTEST):
        steps = np.minimum(steps, np.ceil(steps.max() / 2))
    return np.r_[0, np.cumsum(steps)].astype(int)[np.argsort(order)]
