"""The panels of the paper's figures. Runs are keyed by a rank and a method's name."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.runner import METHODS
from experiments.trace import Trace

Runs = Mapping[tuple[int, str], Trace]

_COLOURS = {name: f"C{i}" for i, name in enumerate(METHODS)}
_MARKERS = dict(zip(METHODS, "osD^v*Px+", strict=True))


@contextlib.contextmanager
def panels(path: Path, count: int) -> Iterator[Any]:
    """A row of panels, which is saved at the end of the block."""
    figure = Figure(figsize=(4.4 * count, 3.5), layout="constrained")
    yield figure.subplots(1, count, squeeze=False)[0]
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if unique := dict(zip(labels, handles, strict=True)):
            axes.legend(unique.values(), unique, fontsize="small", framealpha=0.6)
    figure.savefig(path, dpi=80)


def error_histories(axes: Axes, runs: Runs, title: str) -> None:
    """Test error against time, with one colour for each method."""
    for (_, name), trace in runs.items():
        axes.semilogy(
            trace.seconds,
            trace.errors,
            color=_COLOURS[name],
            marker=_MARKERS[name],
            markevery=[-1],
            label=name,
        )
    axes.set(title=title, xlabel="seconds", ylabel="test error")


def against_bound(axes: Axes, values: Mapping[tuple[int, str], float], label: str) -> None:
    """One figure for each run, against the bound."""
    for name in dict.fromkeys(name for _, name in values):
        points = sorted((bound, value) for (bound, other), value in values.items() if other == name)
        axes.plot(*zip(*points, strict=True), color=_COLOURS[name], marker=_MARKERS[name], label=name)
    axes.set(xlabel="bound r", ylabel=label, xticks=sorted({bound for bound, _ in values}))


def rank_histories(axes: Axes, runs: Runs, method: str) -> None:
    """One method's rank at each step: a colour for each bound, and a line style for each mode."""
    for i, (bound, ranks) in enumerate(_ranks(runs, method).items()):
        for k, style in enumerate(("-", "--", ":")):
            axes.plot(
                ranks[:, k], style, color=f"C{i}", drawstyle="steps-post", label=None if k else f"r = {bound}"
            )
    axes.set(title=method, xlabel="step", ylabel="rank (modes: solid, dashed, dotted)")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def last_ranks(axes: Axes, runs: Runs, method: str) -> None:
    """One method's last rank in each mode, under each bound."""
    ranks = _ranks(runs, method)
    for k in range(3):
        axes.bar(
            np.arange(len(ranks)) + (k - 1) / 4,
            [r[-1, k] for r in ranks.values()],
            1 / 4,
            label=f"mode {k + 1}",
        )
    axes.set_xticks(range(len(ranks)), map(str, ranks))
    axes.set(title=method, xlabel="bound r", ylabel="last rank")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def singular_value_history(axes: Axes, trace: Trace, mode: int, method: str) -> None:
    """The singular values of one unfolding. A line ends where the rank drops below it."""
    values = trace.singular_values[mode]
    axes.semilogy(np.where(values > 0, values, np.nan))
    axes.set(title=f"{method}, mode {mode + 1}", xlabel="step", ylabel="singular values")


def adaptive(runs: Runs) -> list[str]:
    """The forms of TRAM among the runs."""
    return list(dict.fromkeys(name for _, name in runs if name.startswith("TRAM")))


def _ranks(runs: Runs, method: str) -> dict[int, np.ndarray]:
    return {r: trace.ranks for (r, name), trace in runs.items() if name == method and trace.ranks is not None}
