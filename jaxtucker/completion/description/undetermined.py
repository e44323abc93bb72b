"""Gaps that the entries cannot determine, whatever the model: empty slices, and blocks with no overlap."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxtucker._process import warn_user
from jaxtucker.adapters.labels import Axes, listed
from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import Positions, has_entries
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import others


def warn_empty(mode: int, slices: np.ndarray, fallback: str, axes: Axes | None) -> None:
    """Name the slices that have no observation, by their labels if there are any."""
    if axes:
        name, axis = list(axes.items())[mode]
        which = f"{listed(axis[slices], 10)} of {name!r}"
    else:
        which = f"{listed(slices, 10)} of mode {mode}"
    subject = f"slice {which} has" if len(slices) == 1 else f"slices {which} have"
    warn_user(f"{subject} no observed entry; filling with {fallback}")


def warn_undetermined(sample: Sample, positions: Positions, axes: Axes | None = None) -> None:
    """Say which gaps are only guessed."""
    for mode in range(len(sample.shape)):
        # In a single series, every gap is an empty slice, and needs no telling.
        single = mode in positions and others(sample.shape, mode) == 1
        if not single and (empty := np.flatnonzero(sample.counts(mode) == 0)).size:
            warn_empty(mode, empty, "its neighbours" if mode in positions else "the mean slice", axes)
    for (mode, blocks), (other, _) in itertools.islice(_blocks(sample.known()), 1):
        warn_user(
            f"the slices of modes {mode} and {other} fall into {len(set(blocks) - {-1})} blocks with no "
            "observed entry between them, so those gaps cannot be inferred; their fills are guesses"
        )


def undetermined(known: Sample, positions: Positions, cells: np.ndarray) -> np.ndarray:
    """Return a mask of the `cells` that the entries say nothing about."""
    found = np.delete(~has_entries(known, cells), list(positions), axis=1).sum(axis=1) > 0
    for pair in _blocks(known):
        one, other = (blocks[cells[:, mode]] for mode, blocks in pair)
        found |= (one != other) & (one >= 0) & (other >= 0)
    return found


def _blocks(known: Sample) -> Iterator[tuple[tuple[int, np.ndarray], tuple[int, np.ndarray]]]:
    """For each pair of modes whose slices fall into blocks, yield each slice's block.

    An empty slice gets −1.
    """
    for j, k in itertools.combinations(range(len(known.shape)), 2):
        n, size = known.shape[j], known.shape[j] + known.shape[k]
        links = np.ones(len(known.values), bool), (known.indices[:, j], known.indices[:, k] + np.int64(n))
        blocks = connected_components(coo_array(links, (size, size)), directed=False)[1]
        blocks[np.r_[known.counts(j), known.counts(k)] == 0] = -1
        if np.ptp(blocks[blocks >= 0]):
            yield (j, blocks[:n]), (k, blocks[n:])


def fill_empty(model: HostTucker, sample: Sample, positions: Positions, ordered: bool = True) -> HostTucker:
    """Give each empty slice the mean slice. In an ordered mode it is interpolated, but only if `ordered`."""
    for mode, factor in enumerate(model.factors):
        if (seen := sample.counts(mode) > 0).all() or (mode in positions and not ordered):
            continue
        if mode in positions:
            places = positions[mode]
            rows = np.flatnonzero(seen)[np.argsort(places[seen])]
            factor = np.stack([np.interp(places, places[rows], column[rows]) for column in factor.T], axis=1)
        else:
            factor = np.where(seen[:, None], factor, factor[seen].mean(axis=0))
        model = model.with_factor(mode, factor)
    return model
