"""Sparse tensors as text, in the formats of FROSTT and of the Tensor Toolbox."""

import contextlib
import gzip
import itertools
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxtucker.io.atomic import PathLike, replacing
from jaxtucker.io.tns_header import read_header
from jaxtucker.io.tns_text import BadLine, fields, open_text, parse
from jaxtucker.sampling.entries import Merge, group_rows
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor import checks

_READ_CHARACTERS, _WRITE_ROWS = 2**20, 2**16


def read_tns(
    path: PathLike, *, shape: Sequence[int] | None = None, base: int = 1, duplicates: Merge = "error"
) -> Observations:
    """Read lines of indices and a value, with or without the Tensor Toolbox's `sptensor` header.

    Gzip, the encoding and the separator are detected. Comments, blank lines and a header row are
    skipped. A bad line raises `ValueError` with its number and the cause.

    Args:
        path: The file.
        shape: The tensor's shape. The default is the header's, or else the largest index of each mode.
        base: The first index in the file, 1 or 0. The result counts from 0.
        duplicates: As in `Observations.from_coo`.
    """
    _check_base(base)
    shape = None if shape is None else checks.check_shape(shape)
    with open_text(path) as text:
        start, line, stated, count = read_header(text)
        if shape and stated and shape != stated:
            raise ValueError(f"the file states the shape {stated}, but shape={shape} was given")
        shape = shape or stated
        width = len(shape) + 1 if shape else len(fields(line))
        reason = f"for the shape {shape}" if shape else f"as in line {start}"
        parts = []
        for lines in itertools.chain([[line]], iter(lambda: text.readlines(_READ_CHARACTERS), [])):
            table, numbers = parse(lines, start, width, reason)
            parts.append((_indices(table[:, :-1], numbers, base, shape), _values(table, numbers), numbers))
            start += len(lines)
        indices, values, numbers = map(np.concatenate, zip(*parts, strict=True))
        parts.clear()
        if count is not None and count != len(values):
            raise ValueError(f"the header states {count} entries, but there are {len(values)}")
        shape = checks.check_shape(shape or (indices.max(axis=0) + 1).tolist())
        try:
            return Observations.from_coo(indices, values, shape, duplicates=duplicates)
        except ValueError:
            if duplicates == "error":
                _refuse_repeats(indices, numbers, base, shape)
            raise


def write_tns(
    path: PathLike, obs: Observations, *, base: int = 1, format: Literal["frostt", "toolbox"] = "frostt"
) -> None:
    """Write one line for each entry, with all the digits of its value. The write is atomic.

    Args:
        path: The file. It is compressed if its name ends in `.gz`.
        obs: The entries. Those of weight 0 are left out. Other weights than 0 and 1 are refused.
        base: The first index in the file, 1 or 0.
        format: "toolbox" starts with the `sptensor` header, which keeps the shape. "frostt" has none.
    """
    _check_base(base)
    if not isinstance(obs, Observations):
        raise TypeError(
            f"write_tns takes a path and Observations, not {type(obs).__name__}; see as_observations"
        )
    if format not in ("frostt", "toolbox"):
        raise ValueError(f'format must be "frostt" or "toolbox", not {format!r}')
    indices, values = np.asarray(obs.indices), np.asarray(obs.values)
    if obs.weights is not None:
        if not np.isin(weights := np.asarray(obs.weights), (0, 1)).all():
            raise ValueError("the file has no place for weights; write obs.with_weights(None)")
        indices, values = indices[weights > 0], values[weights > 0]
    line = "%d " * len(obs.shape) + ("%r\n" if values.dtype == np.float64 else "%.9g\n")
    with replacing(path) as file, contextlib.ExitStack() as stack:
        out: Any = file
        if os.fspath(path).lower().endswith(".gz"):
            out = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        if format == "toolbox":
            out.write(
                f"sptensor\n{len(obs.shape)}\n{' '.join(map(str, obs.shape))}\n{len(values)}\n".encode()
            )
        for first in range(0, len(values), _WRITE_ROWS):
            rows = slice(first, first + _WRITE_ROWS)
            columns = [*(indices[rows].T + base).tolist(), values[rows].tolist()]
            out.write("".join([line % row for row in zip(*columns, strict=True)]).encode())


def _check_base(base: int) -> None:
    if base not in (0, 1):
        raise ValueError(f"base is the first index in the file, 0 or 1, not {base!r}")


def _indices(table: np.ndarray, numbers: np.ndarray, base: int, shape: checks.Shape | None) -> np.ndarray:
    limit = np.array(shape or 2**31 - 1) + base
    if (bad := (table != np.floor(table)) | (table < base) | (table >= limit)).any():
        row, column = np.argwhere(bad)[0]
        index = float(table[row, column])
        if not index.is_integer():
            cause = "is not an integer"
        elif index == 0:
            cause = "is in a file counted from 1; if it counts from 0, pass base=0"
        elif index < 0:
            cause = "is negative"
        else:
            cause = f"is beyond the shape {shape}, counted from {base}" if shape else "is above 2**31 - 1"
        raise BadLine(numbers[row], f"index {index:.15g} in column {column + 1} {cause}")
    return (table - base).astype(np.int32)


def _values(table: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = table[:, -1].astype(checks.float_dtype(table.dtype, "values"))
    if not (finite := np.isfinite(values)).all():
        value = table[row := np.argmin(finite), -1]
        cause = "overflows float32; enable x64" if np.isfinite(value) else "is not finite; leave a gap out"
        raise BadLine(numbers[row], f"the value {value} {cause}")
    return values


def _refuse_repeats(indices: np.ndarray, numbers: np.ndarray, base: int, shape: checks.Shape) -> None:
    first, group = group_rows(indices, shape)
    if len(first) < len(indices):
        row = np.argmax(first[group] != np.arange(len(indices)))
        coordinate = tuple((indices[row] + base).tolist())
        raise BadLine(
            numbers[row],
            f"the coordinate {coordinate} repeats line {numbers[first[group[row]]]}; "
            'pass duplicates="sum", "mean", "first" or "last" to merge repeated entries',
        )
