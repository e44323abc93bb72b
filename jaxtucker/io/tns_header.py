"""What stands above the entries of a sparse tensor's text file."""

import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from jaxtucker.io.tns_text import BadLine, fields, number
from jaxtucker.tensor.checks import Shape

_Lines = Iterator[tuple[int, str, list[str]]]
_VALUE_NAMES = ("value", "values", "val", "vals")


class Header(NamedTuple):
    """The first entry's line and its number, and the shape and the count if the file states them."""

    start: int
    line: str
    shape: Shape | None
    entries: int | None


def read_header(text: TextIO) -> Header:
    """Read up to and including the first entry."""
    lines, shape, count = _filled_lines(text), None, None
    names: list[str] = []
    for start, line, parts in lines:
        word = parts[0].lower() if len(parts) == 1 else None
        if word == "sptensor":
            (order,) = _integers(lines, 1, "the order")
            shape = _integers(lines, order, f"the {order} dimensions")
            (count,) = _integers(lines, 1, "the number of entries")
        elif word in ("tensor", "ktensor", "ttensor", "matrix"):
            raise BadLine(start, f"this is a Tensor Toolbox {word}, but only an sptensor lists entries")
        elif any(number(part) is not None for part in parts) and not _are_names(_cells(line)):
            _check_columns(names, start, line, parts)
            if len(parts) < 3:
                raise BadLine(
                    start, f"an entry needs two or more indices and a value, not {line.strip()[:40]!r}"
                )
            return Header(start, line, shape, count)
        elif not parts[0]:
            raise BadLine(start, "the first column has no name, like row numbers; save the file without it")
        else:
            names = cells if len(cells := _cells(line)) > 1 else parts
    raise ValueError("there are no entries")


def _cells(line: str) -> list[str]:
    """The line as a spreadsheet shows it: empty cells are kept, and spaces do not separate."""
    return [cell.strip().strip('"') for cell in re.split(r"[,;\t]", line)]


def _are_names(cells: list[str]) -> bool:
    """Whether these name columns, even with numbers in them, as "mode 1" has."""
    words = [cell.split()[0] for cell in cells if cell.strip()]
    return len(words) > 2 and all(word[0].isalpha() and number(word) is None for word in words)


def _check_columns(names: list[str], start: int, line: str, parts: list[str]) -> None:
    """Refuse a first entry whose last field, going by the header row, is not the value."""
    if len(parts) < len(names) <= len(_cells(line)) and (name := names[len(parts)]):
        raise BadLine(start, f"column {len(parts) + 1}, {name!r}, has no number")
    named = [name.lower() in _VALUE_NAMES for name in names if name]
    if len(named) == len(parts) and any(named) and not named[-1]:
        raise BadLine(
            start, f"the value must come last, but the header has it in column {named.index(True) + 1}"
        )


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
