"""Markdown tables that are printed and saved row by row, so that a run that is cut keeps its results."""

import argparse
import math
import sys
from collections.abc import Sequence

from tqdm import tqdm

from experiments.trace import Trace

OUTCOME = ("Last rank", "Steps", "Seconds", "Stopped by")


class Table:
    """A new table at the end of `NAME.md` in the output folder. Earlier tables stay."""

    def __init__(self, name: str, title: str, columns: Sequence[str], options: argparse.Namespace) -> None:
        options.out.mkdir(parents=True, exist_ok=True)
        self._path = options.out / f"{name}.md"
        seconds = f" and {options.budget:g} s" if math.isfinite(options.budget) else ""
        self._write(f"\n## {title}\n\nEach run has at most {options.max_steps} steps{seconds}.\n")
        self.add(*columns)
        self._write("|---" * len(columns) + "|")

    def add(self, *cells: object) -> None:
        self._write(f"| {' | '.join(map(str, cells))} |")

    def _write(self, text: str) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            print(text, file=file)
        tqdm.write(text)
        sys.stdout.flush()


def outcome(trace: Trace) -> tuple[object, ...]:
    """The cells under the columns `OUTCOME`."""
    rank = "fixed" if trace.ranks is None else tuple(trace.ranks[-1].tolist())
    return rank, trace.steps, f"{trace.seconds[-1]:.1f}", trace.status
