"""The table of held-out errors in a model's summary."""

from collections.abc import Mapping, Sequence

import numpy as np

_MOST_ROWS = 25


def error_table(names: Sequence[object], errors: Mapping[str, np.ndarray]) -> list[str]:
    """A row for each variable. Of many, those are shown that the model helps least."""
    rows = np.arange(len(names))
    if len(rows) > _MOST_ROWS:
        with np.errstate(invalid="ignore", divide="ignore"):
            rows = np.sort(np.argsort(-errors["model"] / errors["mean"])[:_MOST_ROWS])
    cells = [["RMSE", *errors]]
    cells += [
        [str(names[row]), *("-" if np.isnan(e[row]) else f"{e[row]:.3g}" for e in errors.values())]
        for row in rows.tolist()
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, numbers, widths)]) for name, *numbers in cells]
    return lines + [f"and {len(names) - len(rows):,} more, which the model helps more"] * (
        len(rows) < len(names)
    )
