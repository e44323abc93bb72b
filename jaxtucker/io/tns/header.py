"""What stands above the entries of a sparse tensor's text file."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxtucker.io.tns.text import COMMA_ADVICE, BadLine, fields, number, separator
from jaxtucker.tensor.checks import MAX_ORDER, Shape

MAX_HEADER = 2**18
_VALUE_NAMES = ("value", "values", "val", "vals")
# A line's number, its text, its fields, and the piece of the file that it is in.
_Lines = Iterator[tuple[int, str, list[str], tuple[int, list[str]]]]


class Header(NamedTuple):
    """The first entry's line number, the lines read from there on, and any stated shape and count."""

    start: int
    lines: list[str]
    shape: Shape | None
    entries: int | None


def read_header(pieces: Iterator[tuple[int, list[str]]], order_given: bool) -> Header:
    """Read the pieces of `read_lines`, up to the one with the first entry."""
    lines, shape, count, skipped = _filled_lines(pieces), None, None, ""
    names: list[str] = []
    for start, line, parts, (first, piece) in lines:
        word = parts[0].lower() if len(parts) == 1 else None
        if word == "sptensor":
            (order,) = _integers(lines, 1, "the order")
            shape = _integers(lines, order, f"the {order} dimensions")
            (count,) = _integers(lines, 1, "the number of entries")
        elif word in ("tensor", "ktensor", "ttensor", "matrix"):
            raise BadLine(start, f"this is a Tensor Toolbox {word}, but only an sptensor lists entries")
        elif any(number(part) is not None for part in parts) and not _are_names(_cells(line)):
            _check_columns(names, start, line, parts)
            if not (order_given or shape):
                _check_width(names, start, line, parts)
            if not 3 <= len(parts) <= MAX_ORDER + 1:
                raise BadLine(
                    start,
                    f"an entry needs two or more indices, at most {MAX_ORDER}, and a value, not "
                    f"{line.strip()[:40]!r}; start a title with #, and give a wide table to complete",
                )
            return Header(start, piece[start - first :], shape, count)
        elif not parts[0]:
            raise BadLine(start, "the first column has no name, like row numbers; save the file without it")
        else:
            names = cells if len(cells := _cells(line)) > 1 else parts
            skipped = (
                f": line {start}, {line.strip()[:40]!r}, has no numbers set apart by spaces, tabs, commas or "
                "semicolons"
            )
    raise ValueError(f"there are no entries{skipped}")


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


def _check_width(names: list[str], start: int, line: str, parts: list[str]) -> None:
    """Refuse a first entry with more fields than the header row has names. A title names no columns."""
    names = [name for name in names if name]
    if not 3 <= len(names) < len(parts):
        return
    tail = ",".join(parts[len(names) - 1 :])
    split = separator(line) == "," and re.fullmatch(r"[-+]?\d+(,\d{3})*(,\d+|\.\d*)?([eE][-+]?\d+)?", tail)
    row_name = line.startswith('"') and line.count('"') == 2 and not line.rstrip().endswith('"')
    if split or row_name or names[-1].lower() in _VALUE_NAMES:
        advice = f"; if the value is {tail!r}, {COMMA_ADVICE}" if split else ""
        advice += "; save the file without row names" if row_name else ""
        raise BadLine(
            start,
            f"the header row names {len(names)} columns, but there are {len(parts)} fields{advice}. If the "
            "header is at fault, start it with #",
        )


def _filled_lines(pieces: Iterator[tuple[int, list[str]]]) -> _Lines:
    for first, piece in pieces:
        for n, line in enumerate(piece, first):
            if n > MAX_HEADER:
                raise BadLine(n, f"there is still no entry; the first must be within {MAX_HEADER:,} lines")
            if line.startswith("%%MatrixMarket"):  # Its line of sizes would pass for an entry.
                raise BadLine(n, "this is a Matrix Market file; use as_observations(scipy.io.mmread(path))")
            if parts := fields(line):
                yield n, line, parts, (first, piece)


def _integers(lines: _Lines, count: int, what: str) -> tuple[int, ...]:
    for n, line, parts, _ in lines:
        if len(parts) != count or not all(part.isdecimal() for part in parts):
            raise BadLine(n, f"expected {what} of the sptensor, not {line.strip()[:40]!r}")
        return tuple(map(int, parts))
    raise ValueError(f"the file ends before {what} of the sptensor")
