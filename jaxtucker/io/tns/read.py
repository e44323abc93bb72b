"""`read_tns`."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxtucker.io.atomic import PathLike
from jaxtucker.io.tns.fields import COMMA_ADVICE, Splitter, refuse_split_numbers
from jaxtucker.io.tns.header import read_header
from jaxtucker.io.tns.text import BadLine, open_text, read_lines
from jaxtucker.sampling.entries import Merge, merge_duplicates
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor import checks


def read_tns(
    path: PathLike, *, shape: Sequence[int] | None = None, base: int = 1, duplicates: Merge = "error"
) -> Observations:
    """Read lines of indices and a value, with or without the Tensor Toolbox's `sptensor` header.

    The file may be packed with gzip. Its first entries show the one separator of all its lines. Comments,
    blank lines and a header row are skipped. A bad line raises `ValueError` with its number and the cause.

    Args:
        path: The file.
        shape: The tensor's shape. The default is the header's, or else the largest index of each mode.
        base: The first index in the file, 1 or 0. The result counts from 0.
        duplicates: As in `Observations.from_coo`.
    """
    check_base(base)
    shape = None if shape is None else checks.check_shape(shape)
    with open_text(path) as text:
        _, lines = next(pieces := read_lines(text), (1, []))
        splitter = Splitter.of(lines)
        start, width, reason, shape, count = read_header(lines, splitter, shape, base)
        # Unless the order is known, a comma inside a value would pass for one between fields.
        doubtful, parts = splitter.separator == "," and not shape, []
        for first, piece in itertools.chain([(start, lines[start - 1 :])], pieces):
            if doubtful:
                refuse_split_numbers(piece, first)
            table, numbers = splitter.table(piece, first, width, reason)
            indices = _indices(table[:, :-1], numbers, base, shape, doubtful)
            for row in np.flatnonzero(~np.isfinite(table[:, -1])):
                raise BadLine(numbers[row], f"the value {table[row, -1]} is not finite; leave a gap out")
            parts.append((indices, table[:, -1].copy(), numbers))
        indices, values, numbers = map(np.concatenate, zip(*parts, strict=True))
        parts.clear()
        if count is not None and count != len(values):
            cause = "the file may be cut short" if count > len(values) else "two files may have been joined"
            line = numbers[min(count, len(values) - 1)]
            raise BadLine(line, f"the header states {count} entries, but there are {len(values)}; {cause}")
        shape = checks.check_shape(shape or (indices.max(axis=0) + 1).tolist())

        def describe(earlier: int, row: int) -> str:
            coordinate = tuple((indices[row] + base).tolist())
            return f"line {numbers[row]}: the coordinate {coordinate} repeats line {numbers[earlier]}"

        try:
            return Observations.from_coo(indices, values, shape, duplicates=duplicates)
        except ValueError:
            merge_duplicates(indices, values, None, shape, duplicates, describe)  # It names a repeat's lines.
            raise


def check_base(base: int) -> None:
    """Refuse a first index other than 0 and 1."""
    if base not in (0, 1):
        raise ValueError(f"base is the first index in the file, 0 or 1, not {base!r}")


def _indices(
    table: np.ndarray, numbers: np.ndarray, base: int, shape: checks.Shape | None, doubtful: bool
) -> np.ndarray:
    limit = np.array(shape or 2**31 - 1) + base
    if (bad := (table != np.floor(table)) | (table < base) | (table >= limit)).any():
        row, column = np.argwhere(bad)[0]
        index = float(table[row, column])
        if not index.is_integer():
            cause = "is not an integer; the value must come last"
        elif index == 0:
            cause = "is in a file counted from 1; if it counts from 0, pass base=0"
        elif index < 0:
            cause = "is negative"
        elif shape:
            cause = f"is beyond the shape {shape}, counted from {base}"
        else:
            cause = "is above 2**31 - 1; renumber ids and timestamps"
        if doubtful and column == table.shape[1] - 1 > 1:
            cause += f". If it is the start of the value, {COMMA_ADVICE}"
        raise BadLine(numbers[row], f"index {index:.15g} in column {column + 1} {cause}")
    return (table - base).astype(np.int32)
