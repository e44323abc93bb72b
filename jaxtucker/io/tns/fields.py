"""From lines to fields and numbers. One `Splitter` serves the whole file."""

import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxtucker.io.tns.text import BadLine

COMMA_ADVICE = "write a decimal point, and no commas within a number"
# The separator is chosen on this many lines that start with a number.
SAMPLE = 100
# A spreadsheet's error, such as #N/A or #DIV/0!. One such as #NV, #Error or #### could also start a comment.
_ERROR_CODE = re.compile(r"#[^\sa-z]+[/!?][^a-z]*").fullmatch
_MAYBE_CODE = re.compile(r"#[^\s\da-z]\S*").fullmatch
# A last field that can only be the tail of a number: it alone has a needless 0, or no space before it.
_SPLIT_NUMBER = re.compile(
    r"^(?:(?!0\d)[-+\d., ]*,(?=[-+]?\d+,0\d)|(?:[^,\n]+, ){2,})([-+]?\d+,\d[\d.]*)[, ]*$", re.M
)


class Splitter(NamedTuple):
    """What stands between the fields of a file, or `None` for white space."""

    separator: str | None

    @classmethod
    def of(cls, lines: list[str]) -> "Splitter":
        """The splitter that finds the most numbers, and the fewest empty fields, in the first entries."""
        # The first such line may be a header of pandas, so it counts only if it is alone.
        sample = list(itertools.islice(filter(re.compile(r'[\s",;]*[-+]?\d').match, lines), SAMPLE))

        def score(splitter: Splitter) -> int:
            fields = (field for line in sample[1:] or sample for field in splitter.fields(line))
            return sum((number(field) is not None) - (not field) for field in fields)

        return max(map(cls, (";", "\t", ",", None)), key=score)

    def fields(self, line: str) -> list[str]:
        """The fields of a line, without the empty ones at its end. A comment has none."""
        return self._split(self._cleaned(line))

    def _load(self, lines: list[str], dtype: type) -> np.ndarray:
        return np.loadtxt(lines, dtype, comments=None, delimiter=self.separator, quotechar='"', ndmin=2)

    def _split(self, line: str) -> list[str]:
        return [field.strip().strip('"') for field in self._load([line], object)[0]] if line else []

    def _cleaned(self, line: str) -> str:
        """The line without a comment, and without what editors and spreadsheets add."""
        line = line.strip("\ufeff\x1a").replace("−", "-").rstrip().rstrip(f" {self.separator or ''}")
        # A spreadsheet puts quotes around a whole line that it has not split.
        line = line[1:-1] if line.count('"') == 2 and line[0] == line[-1] == '"' else line
        if "#" in line and not self._holds_error_code(line):
            line = re.split(r"(?<!\d\.)#", line)[0].rstrip().rstrip(f" {self.separator or ''}")
        content = line.lstrip(' \t,;"')
        return line if content and not content.startswith(("%", "//")) else ""

    def _holds_error_code(self, line: str) -> bool:
        """Whether a line with # is an entry in which a spreadsheet failed, and so no comment."""
        fields = self._split(line)
        is_in_table = self.separator and any(number(field) is not None for field in fields)
        first = next((field for field in fields if "#" in field), "")
        return len(fields) > 2 and bool(_ERROR_CODE(first) or (is_in_table and _MAYBE_CODE(first)))

    def table(self, lines: list[str], start: int, width: int, reason: str) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `width` numbers, and the line number of each.

        The first line has number `start`. `reason` tells an error's reader where the width comes from.
        """
        numbers = np.arange(start, start + len(lines))
        if (table := self._whole(lines, width)) is not None:
            return table, numbers
        lines = list(map(self._cleaned, lines))
        numbers = numbers[list(map(bool, lines))]
        return self._by_halves(list(filter(None, lines)), numbers, width, reason), numbers

    def _whole(self, lines: list[str], width: int) -> np.ndarray | None:
        """The numbers, if every line is a row of them."""
        with contextlib.suppress(ValueError):
            table = self._load(lines, float) if any(map(str.strip, lines)) else np.zeros((0, width))
            return table if table.shape == (len(lines), width) else None
        return None

    def _by_halves(self, lines: list[str], numbers: np.ndarray, width: int, reason: str) -> np.ndarray:
        """The numbers in cleaned lines. Halving them leads to the first that is at fault."""
        if (table := self._whole(lines, width)) is not None:
            return table
        if (half := len(lines) // 2) == 0:
            return np.array([_row(lines[0], self._split(lines[0]), numbers[0], width, reason)])
        parts = slice(half), slice(half, None)
        return np.vstack([self._by_halves(lines[part], numbers[part], width, reason) for part in parts])


def number(field: str) -> float | None:
    """The field's value, or `None` if it is no number."""
    try:
        return None if "_" in field else float(field)
    except ValueError:
        return None


def refuse_split_numbers(lines: list[str], start: int) -> None:
    """Refuse a line of comma-separated fields whose last one can only be the tail of a number."""
    text = "\n".join(lines)
    if re.search(r",(0\d| \S+,\d)", text) and (found := _SPLIT_NUMBER.search(text)):
        line = start + text.count("\n", 0, found.start())
        raise BadLine(line, f"{found[1]!r} looks like one number; {COMMA_ADVICE}. If it is two, pass shape=")


def _row(line: str, fields: list[str], place: int, width: int, reason: str) -> list[float | None]:
    row = [number(field) for field in fields]
    # Where commas separate, one inside a number shows as a field too many, or as a field with a space.
    advice = f"; {COMMA_ADVICE}" if re.search(r"\d,\d", line) else ""
    if len(row) != width:
        cause = f"{len(row)} fields" + (advice if len(row) > width else f" in {line.strip()[:40]!r}")
        if len(row) < width and advice and reason.startswith("as in"):
            cause += f"; if that entry has a comma in its value, {COMMA_ADVICE}"
        cause += "; start a title with #" if None in row else ""
        raise BadLine(place, f"expected {width - 1} indices and a value, {reason}, but found {cause}")
    if None in row:
        field = fields[column := row.index(None)]
        if not field:
            raise BadLine(place, f"column {column + 1} is empty; each entry needs all its indices")
        cause = advice if re.search(r"\d[,\s]\d", field) else "; start a comment with '# '" * ("#" in field)
        raise BadLine(place, f"{field[:40]!r} in column {column + 1} is not a number{cause}")
    return row
