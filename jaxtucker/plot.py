"""Figures of results. They need the `plot` extra, and each returns its Matplotlib figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.adapters.coordinates import coordinate
from jaxtucker.adapters.labels import plain, positions
from jaxtucker.completion.result.completion import Completion
from jaxtucker.evolution.trajectory import Trajectory
from jaxtucker.geometry.point import as_point, check_bound
from jaxtucker.geometry.unknowns import listed, tensor_names, tensors_of
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.checks import check_indices, check_mode
from jaxtucker.tensor.tucker import TuckerTensor

__all__ = ["convergence", "ranks", "search_path", "series", "singular_values", "slices", "snapshots"]


def _panels(count: int, width: float = 3.6, rows: int = 1, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows, count, figsize=(width * count, 3.2 * rows), layout="constrained", squeeze=False, **options
    )
    return figure, axes.ravel()


def _rows(solution: Solution | Trajectory, array: Any) -> np.ndarray:
    if np.ndim(solution.steps):
        raise ValueError("this solution is a batch; pick one run with jax.tree.map(lambda a: a[i], solution)")
    return np.asarray(array)[: int(solution.steps) + 1]


def _whole_numbers(*axes: Any) -> None:
    for axis in axes:
        axis.get_major_locator().set_params(integer=True)


def _draw(axes: Any, values: np.ndarray, **style: Any) -> None:
    """Lines on a logarithmic scale, with gaps at 0, unless some value is negative."""
    logarithmic = (values >= 0).all() and values.any()
    axes.plot(np.where(values > 0, values, np.nan) if logarithmic else values, **style)
    axes.set_yscale("log" if logarithmic else "linear")
    _whole_numbers(axes.xaxis)


def convergence(solution: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """The objective, the stationarity and any metric, step by step.

    Args:
        solution: One run, a batch of them from `vmap`, or a dict of either by name.
        ax: Matplotlib axes to draw on. One gets the objective, and a sequence the curves in that order.
    """
    runs = dict(solution) if isinstance(solution, Mapping) else {None: solution}
    fields = {"objective": "value", "stationarity": "stationarity"}
    if all(getattr(run.history.metric, "ndim", 0) == run.history.value.ndim for run in runs.values()):
        fields["metric"] = "metric"
    panels = _panels(len(fields))[1] if ax is None else np.ravel(ax)
    for axes, (title, field) in zip(panels, fields.items(), strict=False):
        curves, labels, colours = [], [], []
        for number, (name, run) in enumerate(runs.items()):
            values = np.asarray(getattr(run.history, field))
            for member, (row, steps) in enumerate(
                zip(values.reshape(-1, values.shape[-1]), np.ravel(run.steps), strict=True)
            ):
                curves.append(row[: steps + 1])
                labels.append(None if member else name)
                colours.append(None if name is None else f"C{number}")
        logarithmic = all((curve >= 0).all() for curve in curves) and any(curve.any() for curve in curves)
        for curve, label, colour in zip(curves, labels, colours, strict=True):
            axes.plot(np.where(curve > 0, curve, np.nan) if logarithmic else curve, label=label, color=colour)
        axes.set(xlabel="step", title=title, yscale="log" if logarithmic else "linear")
        _whole_numbers(axes.xaxis)
    if isinstance(solution, Mapping):
        panels[0].legend()
    return panels[0].figure


def _by_tensor(solution: Solution | Trajectory, field: Any) -> dict[str, Any]:
    """Each tensor's part of a field of the history, by the tensor's name, which is empty for the only one."""
    state = solution.tensors if isinstance(solution, Trajectory) else solution.params
    parts = listed(state, field)
    return dict(zip(tensor_names(state), parts, strict=True)) if len(parts) > 1 else {"": field}


def ranks(solution: Solution | Trajectory) -> Any:
    """The rank of each mode: step by step for a solve, and over the time for a result of `evolve`.

    Each of several tensors gets a panel.
    """
    tensors = _by_tensor(solution, solution.history.rank)
    times = _rows(solution, solution.history.time) if isinstance(solution, Trajectory) else None
    figure, panels = _panels(len(tensors), 5)
    for axes, (name, rows) in zip(panels, tensors.items(), strict=True):
        modes = _rows(solution, rows).T
        x = range(modes.shape[1]) if times is None else times
        for mode, rank in enumerate(modes):
            # Falling widths keep equal ranks visible on top of each other.
            axes.step(x, rank, where="post", linewidth=1.5 * (len(modes) - mode), label=f"mode {mode}")
        axes.set(xlabel="step" if times is None else "time", ylabel="rank", ylim=(0, None), title=name)
        _whole_numbers(axes.yaxis, *([axes.xaxis] if times is None else []))
        axes.legend()
    return figure


def snapshots(path: Trajectory, *, index: int | tuple[int, ...] | None = None, count: int = 4) -> Any:
    """A slice along the first two modes at several of the times that `evolve` reached, on one colour scale.

    Each of several tensors gets a row.

    Args:
        path: A result of `evolve`. Complex values are shown by their size.
        index: A position in each of the other modes. The default is the middle.
        count: The most times to show, evenly from the first to the last.
    """
    _rows(path, path.times)
    shown = np.unique(np.linspace(0, int(path.reached) - 1, count).round().astype(int))
    names, ranks = tensor_names(path.tensors), listed(path.tensors, path.rank)
    figure, panels = _panels(len(shown), 3.1, rows=len(names))
    for number, row in enumerate(panels.reshape(len(names), -1)):
        images = np.array([_slice(tensors_of(path[i])[number], index) for i in shown])
        for axes, i, image in zip(row, shown, images, strict=True):
            drawn = axes.imshow(image, vmin=images.min(), vmax=images.max(), aspect="auto")
            title = f"t = {path.times[i]:.3g}, rank {tuple(ranks[number][i].tolist())}"
            axes.set(title=title, xticks=[], yticks=[])
        row[0].set_ylabel(names[number])
        figure.colorbar(drawn, ax=row)
    return figure


def _slice(x: TuckerTensor, index: int | tuple[int, ...] | None) -> np.ndarray:
    rest = x.shape[2:]
    place = [n // 2 for n in rest] if index is None or not rest else np.atleast_1d(index).tolist()
    if len(place) != len(rest):
        raise ValueError(f"index needs a position in each of {len(rest)} modes, not {index}")
    image = np.asarray(x[:, :, *place].to_dense())
    return np.abs(image) if np.iscomplexobj(image) else image


def singular_values(source: Solution | TuckerTensor) -> Any:
    """For each mode, a tensor's singular values, or those of a solve's iterates step by step."""
    if isinstance(source, Solution):
        tensors = _by_tensor(source, source.history.singular_values)
        tensors = {name: [_rows(source, s) for s in values] for name, values in tensors.items()}
        xlabel, style = "step", {}
    else:
        tensors = {"": as_point(source, check_bound(source, None)).singular_values}
        xlabel, style = "component", {"marker": "."}
    modes = {f"{name} mode {k}".strip(): s for name, values in tensors.items() for k, s in enumerate(values)}
    figure, panels = _panels(len(modes), sharey=True)
    for axes, (title, curves) in zip(panels, modes.items(), strict=True):
        _draw(axes, np.asarray(curves), **style)
        axes.set(xlabel=xlabel, title=title)
    panels[0].set_ylabel("singular value")
    return figure


def search_path(fit: Completion) -> Any:
    """The validation error, rank and penalty of each fit that `complete` tried."""
    if not fit.path:
        raise ValueError("there was no search: a single entry leaves nothing to validate on")
    figure, (errors, rank, penalty) = _panels(3)
    error = np.array([trial.error for trial in fit.path])
    _draw(errors, error, color="0.8", zorder=0)
    for stage in dict.fromkeys(trial.stage for trial in fit.path):
        rows = [i for i, trial in enumerate(fit.path) if trial.stage == stage]
        errors.scatter(
            rows,
            error[rows],
            s=90 if stage == "choice" else 14,
            marker="*" if stage == "choice" else "o",
            label=stage,
        )
    errors.legend(fontsize="x-small")
    rank.plot([trial.rank for trial in fit.path], drawstyle="steps-mid")
    _draw(penalty, np.array([trial.penalty for trial in fit.path]), drawstyle="steps-mid")
    rank.legend([f"mode {k}" for k in range(len(fit.shape))], fontsize="small")
    _whole_numbers(rank.xaxis, rank.yaxis)
    for axes, title in ((errors, "validation error"), (rank, "rank"), (penalty, "penalty")):
        axes.set(xlabel="fit", title=title)
    return figure


def series(fit: Completion, index: Any, *, level: float = 0.9, truth: Any = None) -> Any:
    """One series: its readings, its fill, and the band of `fit.interval(level)`.

    Args:
        fit: A model from `complete`.
        index: A position in each mode, and `None` in the one to draw along, as in `(3, None, 0)`.
            With labels it may be a dict of a label for each of the other modes.
        level: That of the band.
        truth: The whole series, if it is known.
    """
    axes_of, shape = getattr(fit, "labels", {}), fit.shape
    if isinstance(index, Mapping):
        if not axes_of or index.keys() - axes_of.keys():
            raise ValueError(f"the modes are named {list(axes_of)}, not {list(index)}")
        index = [positions(n, axis, [index[n]])[0] if n in index else None for n, axis in axes_of.items()]
    free = [k for k, i in enumerate(index) if i is None or isinstance(i, slice)]
    if len(index) != len(shape) or len(free) != 1:
        raise ValueError(f"index must fix all modes of shape {shape} but one, which is None, not {index}")
    (mode,) = free
    whole = np.arange(shape[mode])[slice(None) if index[mode] is None else index[mode]]
    cells = np.column_stack([whole if k == mode else np.full(len(whole), i) for k, i in enumerate(index)])
    readings = fit._fitted.sample.at(cells := check_indices(cells, shape))
    curves = fit._fitted.fills(cells), *fit._fitted.interval(level, cells)
    fills, low, high = (np.where(np.isnan(readings), curve, readings) for curve in curves)
    name, labels = list(axes_of.items())[mode] if axes_of else (f"mode {mode}", None)
    x = whole
    if labels is not None and (found := coordinate(labels)) is not None:
        order = np.argsort(found.places[whole])
        whole, readings, fills, low, high = (a[order] for a in (whole, readings, fills, low, high))
        labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else plain(labels)
        x = labels[whole] if labels.dtype.kind in "iufM" else whole

    figure, (axes,) = _panels(1, 9)
    axes.fill_between(x, low, high, alpha=0.25, linewidth=0, label=f"{level:.0%} interval")
    axes.plot(x, fills, linewidth=1.2, label="filled")
    axes.plot(x, readings, ".", color="0.15", markersize=3.5, label="measured")
    if truth is not None:
        hidden = np.where(np.isnan(readings), np.asarray(truth, float)[whole], np.nan)
        axes.plot(x, hidden, "x", color="C3", markersize=3.5, markeredgewidth=0.7, label="hidden truth")
    axes.set(xlabel=name, xmargin=0)
    if x.dtype.kind == "M":
        concise = require("matplotlib.dates", "plot").ConciseDateFormatter
        axes.xaxis.set_major_formatter(concise(axes.xaxis.get_major_locator(), getattr(x, "tz", None)))
    axes.legend(ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def slices(
    truth: Any,
    sample: Any,
    result: Any,
    *,
    index: int | tuple[int, ...] = 0,
    mode: int | tuple[int, ...] = -1,
) -> Any:
    """One slice of the truth, of the sample with its gaps, and of the result, on one colour scale.

    Args:
        truth: An array, or `None` if it is not known.
        sample: An array with NaN in the gaps, or a masked array.
        result: An array, such as `fit.filled()`.
        index: Which slice. Above order 3, one for each of `mode`. Matrices are shown whole.
        mode: The mode to slice along. Above order 3, all modes but two.
    """
    given = {"truth": truth, "sample": sample, "result": result}
    arrays: dict[str, Any] = {
        name: np.ma.masked_invalid(np.ma.asanyarray(a, float)) for name, a in given.items() if a is not None
    }
    if len(shapes := {a.shape for a in arrays.values()}) > 1:
        raise ValueError(f"the arrays have different shapes: {sorted(shapes)}")
    order = arrays["result"].ndim
    fixed = {} if order == 2 else dict(zip(np.atleast_1d(mode), np.atleast_1d(index), strict=True))
    fixed = {check_mode(k, order): i for k, i in fixed.items()}
    if len(fixed) != order - 2:
        raise ValueError(
            f"a picture of order {order} needs {order - 2} modes and indices, not {mode} and {index}"
        )
    images = {name: a[tuple(fixed.get(k, slice(None)) for k in range(order))] for name, a in arrays.items()}
    low, high = np.percentile(np.concatenate([image.compressed() for image in images.values()]), [0.5, 99.5])
    figure, panels = _panels(len(images), 3.3)
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        shown = axes.imshow(image, vmin=low, vmax=high, interpolation="nearest", aspect="auto")
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels)
    return figure
