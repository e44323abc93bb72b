"""What stands above the entries of a sparse tensor's text file."""

from collections.abc import Iterator
from typing import NamedTuple, TextIO

from jaxtucker.io.tns_text import BadLine, fields, number
from jaxtucker.tensor.checks import Shape

_Lines = Iterator[tuple[int, str, list[str]]]


class Header(NamedTuple):
    """The first entry's line and its number, and the shape and the count if the file states them."""

    start: int
    line: str
    shape: Shape | None
    entries: int | None


def read_header(text: TextIO) -> Header:
    """Read up to and including the first entry."""
    lines, shape, count = _filled_lines(text), None, None
    for start, line, parts in lines:
        word = parts[0].lower() if len(parts) == 1 else None
        if word == "sptensor":
            (order,) = _integers(lines, 1, "the order")
            shape = _integers(lines, order, f"the {order} dimensions")
            (count,) = _integers(lines, 1, "the number of entries")
        elif word in ("tensor", "ktensor", "ttensor", "matrix"):
            raise BadLine(start, f"this is a Tensor Toolbox {word}, but only an sptensor lists entries")
        elif any(number(part) is not None for part in parts):
            if len(parts) < 3:
                raise BadLine(
                    start, f"an entry needs two or more indices and a value, not {line.strip()[:40]!r}"
                )
            return Header(start, line, shape, count)
        elif not parts[0]:
            raise BadLine(start, "the first column has no name, like row numbers; save the file without it")
    raise ValueError("there are no entries")


def _filled_lines(text: TextIO) -> _Lines:
    for n, line in enumerate(text, 1):
        if line.startswith("%%MatrixMarket"):  # Its line of sizes would pass for an entry.
            raise BadLine(n, "this is a Matrix Market file; use as_observations(scipy.io.mmread(path))")
        if parts := fields(line):
            yield n, line, parts


def _integers(lines: _Lines, count: int, what: str) -> tuple[int, ...]:
    for n, line, parts in lines:
        if len(parts) != count or not all(part.isdecimal() for part in parts):
            raise BadLine(n, f"expected {what} of the sptensor, not {line.strip()[:40]!r}")
        return tuple(map(int, parts))
    raise ValueError(f"the file ends before {what} of the sptensor")
