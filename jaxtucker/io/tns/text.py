"""Lines of numbers, from a text file as people save it."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from jaxtucker.io.atomic import PathLike

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive, not text; for a file from save use load",
    b"\x93NUM": "a NumPy file, not text; use Observations.from_dense(np.load(path))",
    b"BZh": "packed with bzip2; unpack it, or use gzip",
    b"\xfd7zX": "packed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it, or use gzip",
}

MAX_LINE = _CHARACTERS = 2**20
COMMA_ADVICE = "write a decimal point, and no commas within a number"
# Only the digits after a decimal or a thousands comma start with a needless 0, unless all fields do.
_SPLIT_NUMBER = re.compile(r"^(?!0\d)[-+\d., ]*,([-+]?\d+,0\d[\d.]*)[, ]*$", re.MULTILINE)


class BadLine(ValueError):
    """A fault in one line."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


@contextlib.contextmanager
def open_text(path: PathLike) -> Iterator[TextIO]:
    """The file, unpacked and decoded as its first bytes say. Errors get its name."""
    with open(path, "rb") as file:
        try:
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            start = stream.peek(4)[:4]
            for mark, what in _NOT_TEXT.items():
                if start.startswith(mark):
                    raise ValueError(f"this is {what}")
            unmarked = "utf-16-be" if start[:1] == b"\0" else "utf-16-le" if start[1:2] == b"\0" else None
            encoding = next((name for marks, name in _MARKS if start.startswith(marks)), unmarked)
            # Numbers are ASCII in every code page, so only comments and headers can be replaced.
            with io.TextIOWrapper(stream, encoding or "utf-8-sig", errors="replace") as text:
                yield text
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a damaged or incomplete gzip file: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def read_lines(text: TextIO) -> Iterator[tuple[int, list[str]]]:
    """The file in pieces of whole lines, each with the number of its first."""
    start, rest = 1, ""
    while piece := text.read(_CHARACTERS):
        *lines, rest = (rest + piece).split("\n")
        if len(lines[0] if lines else rest) > MAX_LINE:
            raise BadLine(
                start, f"it has more than {MAX_LINE:,} characters; each entry needs a line of its own"
            )
        if lines:
            yield start, lines
            start += len(lines)
    if rest:
        yield start, [rest]


def separator(line: str) -> str | None:
    """What stands between the fields, or `None` for white space. The last comma in `1 2 3,5` does not."""
    line = line.partition("#")[0].strip()
    # A spreadsheet puts quotes around a field with a comma, and around a whole line that it has not split.
    line = line.strip('"') if re.fullmatch(r'"[^"]*"', line) else re.sub(r'"[^"]*"', "x", line)
    if ";" in line:
        return ";"
    parts = line.split(",")
    if len(parts) > 3 and all(part.startswith(" ") for part in parts[1:3]) and re.search(r"\d,\d+\s*$", line):
        return ", "
    return "," if len(parts) > 1 and not any(len(part.split()) > 1 for part in parts[:2]) else None


def fields(line: str) -> list[str]:
    """The fields of a line. A comment or an empty row has none."""
    line = line.partition("#")[0].strip("\ufeff\x1a\r\n ")
    if line.lstrip().startswith(("%", "//")):
        return []
    between = separator(line)
    cells = line.split(between)
    if between == "," and re.search(r',\s*"|"\s*,', line):
        cells = re.findall(r'(\s*"[^"]*"\s*|[^,]*)(?:,|$)', line)
    parts = [part.strip().strip('"') for part in cells]
    while parts and not parts[-1]:
        parts.pop()
    return parts


def refuse_split_numbers(lines: list[str], start: int) -> None:
    """Refuse a line of comma-separated fields whose last one can only be the tail of a number."""
    text = "\n".join(lines)
    if re.search(r",0\d", text) and (found := _SPLIT_NUMBER.search(text)):
        raise BadLine(
            start + text.count("\n", 0, found.start()),
            f"{found[1]!r} looks like one number; {COMMA_ADVICE}. If it is two, pass shape=",
        )


def number(field: str) -> float | None:
    """The field's value, or `None` if it is no number."""
    try:
        return None if "_" in field else float(field.replace("−", "-"))
    except ValueError:
        return None


def parse(lines: list[str], start: int, width: int, reason: str) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `width` numbers, and the line number of each.

    The first line has number `start`. `reason` tells an error's reader where the width comes from.
    """
    numbers = np.arange(start, start + len(lines))
    if not any(line.partition("#")[0].strip() for line in lines):
        return np.zeros((0, width)), numbers[:0]
    with contextlib.suppress(ValueError, TypeError):
        delimiter = separator(next((line for line in filter(None, lines) if fields(line)), ""))
        table = np.loadtxt(lines, delimiter=delimiter, ndmin=2)
        if len(table) < len(lines):
            numbers = numbers[[bool(line.partition("#")[0].strip()) for line in lines]]
        if table.shape == (len(numbers), width):
            return table.reshape(-1, width), numbers
    rows = {
        n: _row(line, parts, n, width, reason)
        for n, line in enumerate(lines, start)
        if (parts := fields(line))
    }
    return np.array(list(rows.values()), float).reshape(-1, width), np.array(list(rows), int)


def _row(line: str, parts: list[str], place: int, width: int, reason: str) -> list[float | None]:
    row = [number(part) for part in parts]
    # Where commas separate, one inside a number shows as a field too many, or as a field with a space.
    advice = f"; {COMMA_ADVICE}" if re.search(r"\d,\d", line) else ""
    if len(parts) != width:
        cause = advice if len(parts) > width else f" in {line.strip()[:40]!r}"
        if len(parts) < width and advice and reason.startswith("as in"):
            cause += f"; if the first entry has a comma in its value, {COMMA_ADVICE}"
        raise BadLine(
            place, f"expected {width - 1} indices and a value, {reason}, but found {len(parts)} fields{cause}"
        )
    if None in row:
        field = parts[column := row.index(None)]
        if not field:
            raise BadLine(place, f"column {column + 1} is empty; each entry needs all its indices")
        cause = advice if re.search(r"\d[,\s]\d", field) else ""
        raise BadLine(place, f"{field[:40]!r} in column {column + 1} is not a number{cause}")
    return row
