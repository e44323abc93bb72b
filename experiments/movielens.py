"""Section 7.4: predict 20% of the MovieLens 1M ratings from the rest, as users × films × weeks.

The parts: ranks runs the Tucker methods under each bound (--ranks). formats runs all methods at
Tucker rank 9, CP rank 9 (ridge 1), train rank (1, 4, 4, 1) and ring rank (3, 3, 3).
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import jaxtucker as jt
from experiments import plots
from experiments.problems import Problem
from experiments.report import OUTCOME, Table, outcome
from experiments.runner import TUCKER, make_parser, parse, positive, progress, run
from experiments.trace import Trace
from jaxtucker.datasets import load_movielens

PARTS = ("ranks", "formats")
FORMATS = ("CP-AltMin", "TT-RCG", "TR-RGD")
FORMATS_RANK = 9


def split_ratings(ratings: jt.Observations) -> Problem:
    """Keep each rating for training with probability 0.8."""
    indices, values = np.asarray(ratings.indices), np.asarray(ratings.values)
    keep = np.random.default_rng(0).random(ratings.count) < 0.8
    return Problem(*(jt.Observations.from_coo(indices[m], values[m], ratings.shape) for m in (keep, ~keep)))


def busiest(ratings: jt.Observations, size: int) -> jt.Observations:
    """The part with the `size` users, films and weeks that have the most ratings."""
    indices, values = np.array(ratings.indices), np.asarray(ratings.values)
    for k, n in enumerate(ratings.shape):
        place = np.argsort(np.argsort(-np.bincount(indices[:, k], minlength=n), kind="stable"))
        indices[:, k] = place[indices[:, k]]
        indices, values = indices[indices[:, k] < size], values[indices[:, k] < size]
    return jt.Observations.from_coo(indices, values, (size,) * 3)


class Experiment:
    """The parts of section 7.4. They share the runs that both need."""

    def __init__(self, problem: Problem, options: argparse.Namespace) -> None:
        self.problem, self.options = problem, options
        self.run: Callable[[str, int], Trace] = functools.cache(
            lambda name, r: run(name, problem, r, options)
        )
        test = np.asarray(problem.test.values)
        self.scale = np.sqrt(np.mean(test**2))
        self.error_of_mean = np.sqrt(np.mean((test - np.mean(problem.train.values)) ** 2)) / self.scale

    def compare(self, title: str, jobs: list[tuple[int, str]]) -> plots.Runs:
        """Run the jobs, and tabulate them below the mean of the training ratings."""
        train, test = self.problem
        heading = f"{title}: shape {train.shape}, {train.count:,} ratings to fit, {test.count:,} to test"
        columns = ("Bound", "Method", "Test error", "RMSE", "Least test error", *OUTCOME)
        table = Table("movielens", heading, columns, self.options)

        def figures(errors: np.ndarray) -> list[str]:
            return [f"{figure:.4f}" for figure in (errors[-1], errors[-1] * self.scale, errors.min())]

        table.add("", "the mean", *figures(np.array([self.error_of_mean])), *[""] * len(OUTCOME))
        runs = {}
        for bound, name in progress(jobs, title):
            trace = runs[bound, name] = self.run(name, bound)
            table.add(bound if name in TUCKER else "", name, *figures(trace.errors), *outcome(trace))
        return runs

    def mark_the_mean(self, axes: Axes) -> None:
        axes.axhline(self.error_of_mean, color="black", linestyle=":", label="the mean")
        axes.set_yscale("linear")
        # A run that blows up would flatten all the others; the table has its figure.
        axes.set_ylim(0.95 * axes.dataLim.ymin, 1.15 * max(self.error_of_mean, axes.dataLim.ymin))

    def ranks(self) -> None:
        options = self.options
        names = [name for name in options.methods if name in TUCKER]
        jobs = [
            (r, n) for r in options.ranks for n in names if n in ("GRAP", "TRAM") or r in options.compare_at
        ]
        runs = self.compare("Tucker methods by bound", jobs)
        with plots.panels(options.out / "movielens-ranks.png", 1 + len(plots.adaptive(runs))) as row:
            plots.against_bound(row[0], {job: trace.errors[-1] for job, trace in runs.items()}, "test error")
            self.mark_the_mean(row[0])
            for axes in row[1:]:
                plots.last_ranks(axes, runs, "TRAM")

    def formats(self) -> None:
        runs = self.compare("All formats", [(FORMATS_RANK, name) for name in self.options.methods])
        with plots.panels(self.options.out / "movielens-formats.png", 1 + len(plots.adaptive(runs))) as row:
            plots.error_histories(row[0], runs, f"r = {FORMATS_RANK}")
            self.mark_the_mean(row[0])
            for axes in row[1:]:
                plots.rank_histories(axes, runs, "TRAM")


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, [*TUCKER, *FORMATS], (3, 9, 15), max_steps=10_000, budget=150)
    parser.add_argument("--data", type=Path, help="ml-1m.zip, ratings.dat or a .mat by weeks, not a download")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument(
        "--compare-at",
        type=positive,
        nargs="*",
        default=[3, 9, 15],
        metavar="R",
        help="those of --ranks at which the methods other than GRAP and TRAM run too",
    )
    options = parse(parser, argv, ranks=[FORMATS_RANK], methods=["TRAM", "CP-AltMin"], max_steps=100)
    try:
        ratings = load_movielens(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    experiment = Experiment(split_ratings(busiest(ratings, 40) if options.quick else ratings), options)
    for part in options.parts:
        getattr(experiment, part)()


if __name__ == "__main__":
    main()
