"""Slice blocks: the entries sorted by each mode once, on the host.

Entries are cut into *segments* of consecutive entries, so that reordering one stays in cache.
Within a segment, and for each mode, the entries of a slice are padded to whole *blocks*. All
entries of a block share one row of that mode's factor.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.tensor.checks import Shape

_SEGMENT_LENGTH = 2**20
# For fewer slots than this, compiling costs far more than padding does.
_SMALL = 2**18
_BLOCK_SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# What a block costs beside its slots, in slots: its product with the core.
BLOCK_OVERHEAD = 10

# Gives the largest of some integers over all processes, whose arrays must have the same shapes.
Agree = Callable[[Any], np.ndarray]


class Blocks(Pytree):
    """The entries, sorted by one mode. Each array has a leading axis over the segments.

    Attributes:
        slices: For each block, its index in this mode.
        others: For each other mode, the index of every slot: (blocks, block size).
        entry: The entry in every slot. Padding holds the segment's length.
    """

    slices: jax.Array
    others: tuple[jax.Array, ...]
    entry: jax.Array

    @property
    def cost(self) -> int:
        """The work of one pass over a segment, in slots."""
        blocks, size = self.entry.shape[-2:]
        return blocks * (size + BLOCK_OVERHEAD)


class Layout(Pytree):
    """One sorted copy of the indices for each mode.

    Attributes:
        modes: The copies.
        lead: The mode whose copy is cheapest, and is used for reading.
        slot: For each entry, its slot in that copy.
        count: The number of entries on each device.
    """

    modes: tuple[Blocks, ...]
    slot: jax.Array
    lead: int = static()
    count: int = static()


def build_layout(indices: np.ndarray, shape: Shape, devices: int, agree: Agree) -> Layout:
    """Sort validated `indices` into blocks, in equal parts for this process's `devices`."""
    count = len(indices) // devices
    segments = max(1, round(count / max(_SEGMENT_LENGTH, 64 * max(shape))))
    length = -(-count // segments)
    parts = [
        own[start : start + length]
        for own in np.split(indices, devices)
        for start in range(0, segments * length, length)
    ]
    modes = tuple(_sort_mode(parts, mode, shape, agree) for mode in range(len(shape)))
    # The entries come sorted by mode 0, which makes its copy cheaper to reorder.
    lead = min(range(len(shape)), key=lambda k: modes[k].cost * (1.25 if k else 1))
    slot = np.zeros((len(parts), length + 1), np.uint32)
    for row, entry in zip(slot, np.asarray(modes[lead].entry), strict=True):
        row[entry.ravel()] = np.arange(entry.size, dtype=np.uint32)
    return Layout(modes, slot[:, :length], lead, count)  # type: ignore[arg-type]


def index_dtype(n: int) -> type:
    """The smallest type for an index below `n`."""
    return np.uint16 if n <= 2**16 else np.uint32


def round_up(count: int, bits: int = 6) -> int:
    """The next number with only `bits` leading bits. It has many divisors, and serves similar counts too."""
    unit = 2 ** max(count.bit_length() - bits, 0)
    return -(-count // unit) * unit


def _sort_mode(parts: list[np.ndarray], mode: int, shape: Shape, agree: Agree) -> Blocks:
    tallies = [_tally(part[:, mode], shape[mode]) for part in parts]

    needed = agree([max((-(-counts // size)).sum() for _, counts in tallies) for size in _BLOCK_SIZES])
    # Size 1 has no padding, so the cheapest size keeps the slots linear in the entries.
    best = int(np.argmin(needed * (np.array(_BLOCK_SIZES) + BLOCK_OVERHEAD)))
    size = _BLOCK_SIZES[best]
    full = (len(parts), round_up(int(needed[best]), 4 if needed[best] * size < _SMALL else 6), size)
    slices = np.zeros(full[:2], np.uint32)
    entry = np.full(full, len(parts[0]), np.uint32)
    others: dict[int, np.ndarray] = {
        k: np.zeros(full, index_dtype(n)) for k, n in enumerate(shape) if k != mode
    }
    for s, (part, (used, counts)) in enumerate(zip(parts, tallies, strict=True)):
        order = np.argsort(part[:, mode].astype(index_dtype(shape[mode])), kind="stable")
        blocks = -(-counts // size)
        padding = blocks * size - counts
        slot = np.arange(len(part)) + np.repeat(np.cumsum(padding) - padding, counts)
        slices[s, : blocks.sum()] = np.repeat(used, blocks)
        entry[s].ravel()[slot] = order
        for k, index in others.items():
            index[s].ravel()[slot] = part[:, k][order]
    return Blocks(slices, tuple(others.values()), entry)  # type: ignore[arg-type]


def _tally(index: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The slices that hold entries, and how many each holds."""
    if n > 8 * len(index):
        return np.unique(index, return_counts=True)
    counts = np.bincount(index)
    return np.flatnonzero(counts), counts[counts > 0]
