"""The text of `Completion.summary`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtucker.completion.result.completion import Completion

_MOST_ROWS = 25


def summary_of(fit: "Completion") -> str:
    """Write one line for each thing that was found or chosen."""
    shape, count = fit.shape, np.count_nonzero(fit._fitted.sample.weights)
    share, assessment = 100 * count / np.prod(shape, dtype=float), fit._fitted.assessment
    lines = {"data": f"{'×'.join(map(str, shape))}, {count:,} entries known ({share:.3g}%)"}
    if assessment is not None:
        blend = ", ".join(
            f"{share:.0%} {name}" for name, share in assessment.shares.items() if share >= 0.005
        )
        lines |= {
            "variables": "one unit" if fit.variables is None else f"along mode {fit.variables}",
            "ordered": ", ".join(f"mode {k}" for k in assessment.positions) or "no mode",
            "wild": f"{len(assessment.wild):,} readings, left out of the fit and kept in filled()",
            "model": blend or "low rank",
        }
    lines["rank"] = str(fit.rank)
    if fit.path:
        chosen = fit.path[-1]
        smooth = ", ".join(f"{w:.2g} along mode {k}" for k, w in chosen.smoothness.items() if w)
        lines |= {
            "offsets": "yes" if chosen.offsets else "no",
            "penalty": ", ".join(f"{level:.2g}" for level in chosen.penalty) + f" (power {chosen.power:g})",
            "flat modes": ", ".join(map(str, chosen.flat)) or "none",
            "smoothness": smooth or "none",
            "validation": f"relative error {fit.validation_error:.3g}, gaps {fit.gaps}",
            "search": f"{len(fit.path) - 1} fits{', timed out' if fit.timed_out else ''}",
        }
    if assessment is not None:
        axes = list(fit.labels.values()) if fit._labels else list(map(range, shape))
        names = ["all"] if fit.variables is None else axes[fit.variables]
        lines["held out"] = f"\n{'':<12}".join(_error_table(names, assessment.errors))
        lines |= {"note": f"\n{'':<12}".join(assessment.notes)} if assessment.notes else {}
    return "\n".join(f"{name:<11} {text}" for name, text in lines.items())


def _error_table(names: Sequence[object], errors: Mapping[str, np.ndarray]) -> list[str]:
    """Write a row for each variable. Of many variables, those are shown that the model helps least."""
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
