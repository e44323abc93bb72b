"""Lines of numbers, from a text file as people save it."""

import codecs
import contextlib
import gzip
import io
import warnings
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


def separator(line: str) -> str | None:
    """What stands between the fields, or `None` for white space. The comma in `1 2 3,5` does not."""
    line = line.partition("#")[0]
    if ";" in line:
        return ";"
    spaced = [len(part.split()) > 1 for part in line.split(",")]
    return "," if len(spaced) > 1 and not any(spaced[:2]) else None


def fields(line: str) -> list[str]:
    """The fields of a line. A comment or an empty row has none."""
    line = line.partition("#")[0].strip("\ufeff\x1a\r\n ")
    if line.lstrip().startswith(("%", "//")):
        return []
    parts = [part.strip().strip('"') for part in line.split(separator(line))]
    while parts and not parts[-1]:
        parts.pop()
    return parts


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
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        delimiter = separator(next((line for line in lines if fields(line)), ""))
        table = np.loadtxt(lines, delimiter=delimiter, ndmin=2)
        if len(table) < len(lines):
            numbers = numbers[[bool(line.partition("#")[0].strip()) for line in lines]]
        if table.shape == (len(numbers), width):
            return table, numbers
    rows = {
        n: _row(parts, n, width, reason) for n, line in enumerate(lines, start) if (parts := fields(line))
    }
    return np.array(list(rows.values()), float).reshape(-1, width), np.array(list(rows), int)


def _row(parts: list[str], line: int, width: int, reason: str) -> list[float | None]:
    if len(parts) != width:
        raise BadLine(
            line, f"expected {width - 1} indices and a value, {reason}, but found {len(parts)} fields"
        )
    row = [number(part) for part in parts]
    if None in row:
        field = parts[row.index(None)]
        advice = "; write a decimal point, and no commas within a number" if "," in field else ""
        raise BadLine(line, f"{field[:40]!r} in column {row.index(None) + 1} is not a number{advice}")
    return row
