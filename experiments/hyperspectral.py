"""Section 7.3: complete a hyperspectral image from 10% of its entries.

As in the paper, PSNR and the relative error are over the whole cube. The test error is over the
entries that were not observed.
"""

import math
from pathlib import Path

import numpy as np

from experiments import plots
from experiments.problems import indian_pines, split, training_mask
from experiments.report import OUTCOME, Table, outcome
from experiments.runner import TUCKER, make_parser, parse, progress, run
from jaxtucker.datasets import load_hyperspectral

RATE, SHOWN_BAND = 0.1, 23


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    """10 log₁₀(max(A)² / mean squared error). The paper prints max(A), but its table fits the square."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((x - truth) ** 2)))


def relative_error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, [*TUCKER, "TRAM-paper"], range(5, 31, 5), max_steps=250, budget=math.inf)
    parser.add_argument("--data", type=Path, help="a .mat file to use, not the 200-band Indian Pines cube")
    options = parse(parser, argv, ranks=[2], methods=["GRAP"])
    try:
        truth = indian_pines() if options.data is None else load_hyperspectral(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    truth = truth[:30, :30, :40] if options.quick else truth
    if not np.isfinite(truth).all():
        parser.error("the cube must be complete, but it holds NaN or infinity")
    if max(options.ranks) > min(truth.shape):
        parser.error(f"--ranks must be at most {min(truth.shape)} for a cube of shape {truth.shape}")
    seen = training_mask(truth, RATE)
    problem = split(truth, seen)

    scene = "Indian Pines" if options.data is None else options.data.stem
    stem = "hyperspectral" if options.data is None else f"hyperspectral-{scene}"
    columns = ("Bound", "Method", "PSNR", "Relative error", "Test error", *OUTCOME)
    table = Table(stem, f"{scene}: shape {truth.shape}, p = {RATE}", columns, options)
    runs, ratios = {}, {}
    for bound, name in progress([(r, name) for r in options.ranks for name in options.methods], scene):
        trace = runs[bound, name] = run(name, problem, bound, options, track=False)
        x = np.asarray(trace.tensor.to_dense())
        ratios[bound, name] = psnr(x, truth)
        figures = ratios[bound, name], relative_error(x, truth), relative_error(x[~seen], truth[~seen])
        table.add(bound, name, *(f"{figure:.4f}" for figure in figures), *outcome(trace))
        with plots.panels(options.out / f"{stem}.png", 1 + len(plots.adaptive(runs))) as row:
            plots.against_bound(row[0], ratios, "PSNR")
            for axes, method in zip(row[1:], plots.adaptive(runs), strict=True):
                plots.last_ranks(axes, runs, method)

    bound, name = max(ratios, key=ratios.__getitem__)
    band = min(SHOWN_BAND, truth.shape[2] - 1)
    low, high = np.percentile(truth[..., band], [0.5, 99.5])
    best = np.asarray(runs[bound, name].tensor.to_dense())
    cubes = {f"{scene}, band {band + 1}": truth, f"{name}, r = {bound}": best}
    with plots.panels(options.out / f"{stem}-band.png", 2) as row:
        for axes, (title, cube) in zip(row, cubes.items(), strict=True):
            axes.imshow(cube[..., band], "gray", vmin=low, vmax=high, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    main()
