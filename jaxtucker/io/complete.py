"""The public `complete`: it reads other libraries' types, and leaves the fitting to `completion`."""

import inspect
from collections.abc import Sequence
from typing import Any

from jaxtucker._extras import is_a, is_sparse
from jaxtucker.completion.complete import complete as _complete
from jaxtucker.completion.result import Completion
from jaxtucker.io.convert import as_observations
from jaxtucker.io.dataarray import ArrayLabels
from jaxtucker.io.dataframe import FrameLabels, read_frame
from jaxtucker.io.labelled import with_labels
from jaxtucker.io.labels import numbered, warnings_relayed
from jaxtucker.sampling.entries import Merge


def complete(
    data: Any,
    *,
    index: Sequence[Any] | None = None,
    value: Any = None,
    duplicates: Merge = "error",
    **options: Any,
) -> Completion:
    """
        index: For a DataFrame, the columns of labels, one for each mode.
        value: For a DataFrame, the column of numbers. NaN is missing. `weights` may name a column too.
        duplicates: For a DataFrame or a sparse tensor, what to do with a repeated entry: "error",
            "sum", "mean", "first" or "last".

    `data` may also be a sparse tensor of SciPy, JAX or pyttb, whose stored entries are the known
    ones, an xarray DataArray, or a long pandas DataFrame. With the last two, modes may be given by
    name, the model has `labels` and predicts by them, and `filled()` returns the type that came in.
    """
    if unknown := options.keys() - inspect.signature(_complete).parameters.keys():
        raise TypeError(f"complete() got an unexpected keyword argument {min(unknown)!r}")
    labels: FrameLabels | ArrayLabels | None = None
    exact = None
    if is_a(data, "pandas", "DataFrame"):
        if options.get("mask") is not None:
            raise ValueError("a DataFrame takes no mask; leave rows out, or set their value to NaN")
        labels, data, exact = read_frame(data, index, value, options.pop("weights", None), duplicates)
    elif is_a(data, "pandas", "Series"):
        raise TypeError(
            "for a Series, pass series.to_frame(name), index=[the levels of its index], value=name"
        )
    elif index is not None or value is not None:
        raise TypeError(f"index and value name columns of a pandas DataFrame, not of {type(data).__name__}")
    elif is_sparse(data):
        data = as_observations(data, duplicates=duplicates)
    elif is_a(data, "xarray", "Dataset"):
        raise TypeError(f"complete takes one variable of a Dataset, out of {list(data.data_vars)}")
    elif is_a(data, "xarray", "DataArray"):
        labels, data = ArrayLabels.of(data), data.to_numpy()
        options |= {name: labels.aligned(options.get(name), 0, name) for name in ("mask", "weights")}
    elif is_a(data, "pyttb", "tensor"):
        data = data.data
    with warnings_relayed({} if labels is None else labels.axes):
        fit = _complete(data, **(options if labels is None else numbered(labels.axes, options)))
    return fit if labels is None else with_labels(fit, labels, exact)


def _describe() -> None:
    """Let `help` show the keywords of both functions. Each is declared and explained in one place."""
    inner, outer = inspect.signature(_complete), inspect.signature(complete)
    added = [p for p in outer.parameters.values() if p.kind is p.KEYWORD_ONLY]
    signature = inner.replace(parameters=[*inner.parameters.values(), *added])
    complete.__signature__ = signature  # type: ignore[attr-defined]
    complete.__doc__ = f"{inspect.getdoc(_complete)}\n{inspect.getdoc(complete)}"


_describe()
