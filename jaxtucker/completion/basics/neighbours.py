"""The known entries around a cell, along one mode."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxtucker.sampling.entries import row_keys
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import along

# For each ordered mode, where its slices lie, in units of the usual step.
Positions = Mapping[int, np.ndarray]


class Around(NamedTuple):
    """For each cell: how many other entries its fibre has, and the nearest one on each side.

    `rows` and `distances` have shape (2, cells). A side with no entry has an infinite distance.
    """

    others: np.ndarray
    rows: np.ndarray
    distances: np.ndarray


def fibre_keys(
    indices: np.ndarray, shape: Shape, mode: int, positions: np.ndarray | None = None
) -> np.ndarray:
    """Return keys that sort cells by fibre and then by position. A key // `shape[mode]` names its fibre."""
    if positions is not None:
        indices = indices.copy()
        indices[:, mode] = np.argsort(np.argsort(positions))[indices[:, mode]]
    return row_keys(indices, shape, [*(k for k in range(len(shape)) if k != mode), mode])


def around(known: Sample, mode: int, positions: np.ndarray | None, cells: np.ndarray) -> Around:
    """Return the entries of `known` in the fibre of each of `cells`, the cell itself aside."""
    n, count = known.shape[mode], len(known.values)
    keys, asked = np.split(
        fibre_keys(np.vstack([known.indices, cells]), known.shape, mode, positions), [count]
    )
    order = np.argsort(keys)
    keys, start = keys[order], asked // n * n
    first, before, after, last = (np.searchsorted(keys, k) for k in (start, asked, asked + 1, start + n))
    rows = order[np.stack([before - 1, after]).clip(0, count - 1)]
    places = np.arange(n) if positions is None else positions
    distances = np.abs(places[known.indices[rows, mode]] - places[cells[:, mode]])
    present = np.stack([before > first, after < last])
    return Around(before - first + last - after, rows, np.where(present, distances, np.inf))


def has_entries(known: Sample, cells: np.ndarray) -> np.ndarray:
    """Return for each of `cells` and each mode whether its slice has an entry."""
    return np.column_stack([known.counts(k)[column] > 0 for k, column in enumerate(cells.T)])


def interpolate(known: Sample, mode: int, positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Interpolate linearly along `mode`.

    Past a fibre's last entry it stays level, and an empty one is NaN.
    """
    near = around(known, mode, positions, cells)
    weights = 1 / near.distances
    with np.errstate(invalid="ignore"):
        return (weights * known.values[near.rows]).sum(axis=0) / weights.sum(axis=0)


def beyond(seen: np.ndarray, mode: int, positions: np.ndarray) -> np.ndarray:
    """Return a mask of the cells that lie before the first entry of their fibre or after its last."""
    places = np.broadcast_to(along(positions, mode, seen.ndim), seen.shape)
    first = places.min(mode, where=seen, initial=positions.max() + 1, keepdims=True)
    return (places < first) | (places > places.max(mode, where=seen, initial=positions.min(), keepdims=True))


def time_mode(positions: Positions) -> int | None:
    """Return the longest ordered mode."""
    return max(positions, key=lambda k: len(positions[k]), default=None)


def evenly(places: np.ndarray) -> np.ndarray:
    """Return `places` in units of the median step between them."""
    return (places - places[0]) / (np.median(np.diff(np.sort(places))) if len(places) > 1 else 1.0)
