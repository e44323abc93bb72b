"""Lines of text in pieces, from a file that may be packed."""

import contextlib
import gzip
import io
import json
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

from jaxtucker.io.atomic import PathLike

# The characters in a piece. A line must fit in one, and the first entry must be in the first.
PIECE = 2**22


class BadLine(ValueError):
    """A fault in one line."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


@contextlib.contextmanager
def open_text(path: PathLike) -> Iterator[TextIO]:
    """The file as text, unpacked if it is gzip. Errors get its name."""
    with open(path, "rb") as file:
        try:
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            # Numbers are ASCII in every code page, so only comments and headers can be replaced.
            with io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)), errors="replace") as text:
                yield text
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a damaged or incomplete gzip file: {error}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def read_lines(text: TextIO) -> Iterator[tuple[int, list[str]]]:
    """The file in pieces of whole lines, each with the number of its first."""
    start = 1
    while piece := text.read(PIECE):
        piece += (end := text.readline(PIECE))
        if "\0" in piece:
            raise ValueError(
                "this is not text, or it is damaged. Unpack any other archive than gzip, save a spreadsheet "
                "as CSV, and for a file from save use load"
            )
        lines = piece.removesuffix("\n").split("\n")
        if len(end) == PIECE:
            cause = f"it has more than {PIECE:,} characters; each entry needs a line of its own"
            raise BadLine(start + len(lines) - 1, cause)
        yield start, lines
        start += len(lines)
