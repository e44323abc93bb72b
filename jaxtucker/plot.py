"""Figures of solves and completions. They need the `plot` extra, and each returns its Matplotlib figure."""

from typing import Any

import numpy as np

from jaxtucker._extras import require
from jaxtucker.completion.result import Completion
from jaxtucker.geometry.point import as_point, check_bound
from jaxtucker.solvers.solution import Solution
from jaxtucker.tensor.checks import check_mode
from jaxtucker.tensor.tucker import TuckerTensor

__all__ = ["convergence", "ranks", "search_path", "singular_values", "slices"]


def _panels(count: int, width: float = 3.6, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        1, count, figsize=(width * count, 3.2), layout="constrained", squeeze=False, **options
    )
    return figure, axes[0]


def _rows(solution: Solution, array: Any) -> np.ndarray:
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


def convergence(solution: Solution) -> Any:
    """The objective, the stationarity and any metric, step by step."""
    history = solution.history
    curves = {"objective": history.value, "stationarity": history.stationarity}
    if getattr(history.metric, "ndim", 0) == 1:
        curves["metric"] = history.metric  # type: ignore[assignment]
    figure, panels = _panels(len(curves))
    for axes, (name, curve) in zip(panels, curves.items(), strict=True):
        _draw(axes, _rows(solution, curve))
        axes.set(xlabel="step", title=name)
    return figure


def ranks(solution: Solution) -> Any:
    """The rank of each mode, step by step."""
    figure, (axes,) = _panels(1, 5)
    modes = _rows(solution, solution.history.rank).T
    for mode, rank in enumerate(modes):
        # Falling widths keep equal ranks visible on top of each other.
        axes.step(
            range(len(rank)), rank, where="post", linewidth=1.5 * (len(modes) - mode), label=f"mode {mode}"
        )
    axes.set(xlabel="step", ylabel="rank", ylim=(0, None))
    _whole_numbers(axes.xaxis, axes.yaxis)
    axes.legend()
    return figure


def singular_values(source: Solution | TuckerTensor) -> Any:
    """For each mode, a tensor's singular values, or those of a solve's iterates step by step."""
    if isinstance(source, Solution):
        modes, xlabel, style = [_rows(source, s) for s in source.history.singular_values], "step", {}
    else:
        values = as_point(source, check_bound(source, None)).singular_values
        modes, xlabel, style = [np.asarray(s) for s in values], "component", {"marker": "."}
    figure, panels = _panels(len(modes), sharey=True)
    for mode, (axes, curves) in enumerate(zip(panels, modes, strict=True)):
        _draw(axes, curves, **style)
        axes.set(xlabel=xlabel, title=f"mode {mode}")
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
    rank.legend([f"mode {k}" for k in range(fit.tensor.ndim)], fontsize="small")
    _whole_numbers(rank.xaxis, rank.yaxis)
    for axes, title in ((errors, "validation error"), (rank, "rank"), (penalty, "penalty")):
        axes.set(xlabel="fit", title=title)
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
