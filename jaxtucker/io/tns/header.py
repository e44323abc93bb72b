"""What stands above the entries of a sparse tensor's text file."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxtucker.io.tns.fields import COMMA_ADVICE, SAMPLE, Splitter, number
from jaxtucker.io.tns.text import PIECE, BadLine
from jaxtucker.tensor.checks import MAX_ORDER, Shape

_VALUE_NAMES = ("value", "values", "val", "vals")


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[str]


class Header(NamedTuple):
    """The first entry's line number, how many fields an entry has and why, and any known shape and count."""

    start: int
    width: int
    reason: str
    shape: Shape | None
    entries: int | None


def read_header(piece: list[str], splitter: Splitter, shape: Shape | None, base: int) -> Header:
    """Read the file's first lines up to one that could be an entry. `shape` is the one that the user gave."""
    lines, count, above = _filled_lines(piece, splitter), None, None
    for line in lines:
        word = line.fields[0].lower() if len(line.fields) == 1 else None
        if word == "sptensor":
            (order,) = _integers(lines, 1, "the order")
            stated = _integers(lines, order, f"the {order} dimensions")
            (count,) = _integers(lines, 1, "the number of entries")
            if shape and shape != stated:
                raise ValueError(f"the file states the shape {stated}, but shape={shape} was given")
            shape = stated
        elif word in ("tensor", "ktensor", "ttensor", "matrix"):
            raise BadLine(line.number, f"this is a Tensor Toolbox {word}, but only an sptensor lists entries")
        elif _names_columns(line, base, not count and (not above or len(above.fields) != len(line.fields))):
            above = line
        else:
            _check_names(above or _Line(0, "", []), line, is_order_known=shape is not None)
            if shape:
                return Header(line.number, len(shape) + 1, f"for the shape {shape}", shape, count)
            usual = _usual([line, *itertools.islice(lines, SAMPLE)])
            return Header(line.number, len(usual.fields), f"as in line {usual.number}", None, None)
    cause = "" if above is None else f": line {above.number}, {above.text.strip()[:40]!r}, has no numbers"
    raise ValueError(
        f"there are no entries{cause}. They must start within {PIECE:,} characters, and be set apart by "
        "spaces, tabs, commas or semicolons"
    )


def _filled_lines(piece: list[str], splitter: Splitter) -> Iterator[_Line]:
    for n, text in enumerate(piece, 1):
        if text.lstrip(' \t"').lower().startswith("%%matrixmarket"):  # Its sizes would pass for an entry.
            raise BadLine(n, "this is a Matrix Market file; use as_observations(scipy.io.mmread(path))")
        if text and (fields := splitter.fields(text)):
            yield _Line(n, text, fields)


def _names_columns(line: _Line, base: int, may_be_numbered: bool) -> bool:
    """Whether the line is a title or a header row. Each field of one holds a word, as "mode 1" does.

    pandas numbers the columns that have no name: the first ones of a table, or the last of a Series as 0.
    """
    names, is_numbered = line.fields, may_be_numbered and line.fields[:2] == ["0", "1"]
    if is_numbered:
        names = [name for k, name in enumerate(names) if name != str(k)]
    elif may_be_numbered and len(names) > 2 and names[-1] == "0":
        names = names[:-1]
    if any(name[:1] == "#" or None not in map(number, name.split()) for name in names if name.strip()):
        return False
    if is_numbered and base == 0 and not (names and names[-1].lower() in _VALUE_NAMES):
        advice = "start a header row with '# ', or write the entry's value with a decimal point"
        raise BadLine(line.number, f"{line.text.strip()!r} could name columns or be an entry; {advice}")
    return True


def _usual(entries: list[_Line]) -> _Line:
    """The first entry with the usual number of fields, so that an error names the line that differs."""
    counts = collections.Counter(len(line.fields) for line in entries)
    usual = max(entries, key=lambda line: (counts[len(line.fields)], line.text[-1] not in "\t,;"))
    if not 3 <= len(usual.fields) <= MAX_ORDER + 1:
        raise BadLine(
            usual.number,
            f"an entry needs two or more indices, at most {MAX_ORDER}, and a value, not "
            f"{usual.text.strip()[:40]!r}; start a title with #, and give a wide table to complete",
        )
    return usual


def _check_names(header: _Line, entry: _Line, is_order_known: bool) -> None:
    """Refuse a first entry whose fields, going by the header row, are not its indices and then its value."""
    names, fields, start = header.fields, entry.fields, entry.number
    if len(names) > 1 and not names[0] and names[1]:
        raise BadLine(header.number, "the first column has no name, like row numbers; save without it")
    if len(fields) < len(names) and (entry.text[-1] in "\t,;" or "#" in entry.text) and names[len(fields)]:
        raise BadLine(start, f"column {len(fields) + 1}, {names[len(fields)]!r}, has no number")
    value = max((k for k, name in enumerate(names) if name.lower() in _VALUE_NAMES), default=-1)
    if len(names) == len(fields) and 0 <= value < len(names) - 1:
        raise BadLine(start, f"the value must come last, but the header has it in column {value + 1}")
    if is_order_known or not 3 <= len(names) < len(fields):
        return
    # A title names no columns, so more fields than names are a fault only if something else points to one.
    tail = ",".join(fields[len(names) - 1 :])
    is_split = tail in entry.text and re.fullmatch(r"[-+]?\d+(,\d{3})*(,\d+|\.\d*)?([eE][-+]?\d+)?", tail)
    has_row_name = header.text[0] == " " or re.fullmatch(r'"[^"]*"[^"]+', entry.text.strip())
    if is_split or has_row_name or "\t" in header.text or value == len(names) - 1:
        advice = f"; if the value is {tail!r}, {COMMA_ADVICE}" if is_split else ""
        advice += "; save the file without row names" if has_row_name else ""
        raise BadLine(
            start,
            f"the header row names {len(names)} columns, but there are {len(fields)} fields{advice}. If the "
            "header is at fault, start it with #",
        )


def _integers(lines: Iterator[_Line], count: int, what: str) -> tuple[int, ...]:
    for line in lines:
        if len(line.fields) != count or not all(field.isdecimal() for field in line.fields):
            raise BadLine(line.number, f"expected {what} of the sptensor, not {line.text.strip()[:40]!r}")
        return tuple(map(int, line.fields))
    raise ValueError(f"the file ends before {what} of the sptensor")
