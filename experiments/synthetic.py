"""Section 7.2: recover a random 400×400×400 tensor of rank (6, 6, 6) from 1% or 5% of its entries.

The parts: true-rank has the true rank as its bound, and low-start also starts below it. from-above
and from-one have bounds that are too high (--ranks), and start at the bound or at rank 1.
"""

import argparse
import functools
from collections.abc import Callable

from experiments import plots, problems
from experiments.report import OUTCOME, Table, outcome
from experiments.runner import TUCKER, make_parser, parse, positive, progress, run

PARTS = ("true-rank", "low-start", "from-above", "from-one")
FIXED_RANK = ("GeomCG", "Tucker-RCG")
SINGULAR_VALUES_AT = 8


class Experiment:
    """The parts of section 7.2."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.shape, self.rank = ((20, 20, 20), 2) if options.quick else ((400, 400, 400), 6)
        self.rates = (0.3,) if options.quick else (0.01, 0.05)
        self.problem = functools.cache(lambda rate: problems.synthetic(self.shape, self.rank, rate))
        self.at_true_rank = [(self.rank, name) for name in options.methods if name in TUCKER]

    def compare(self, title: str, rate: float, jobs: list[tuple[int, str]], start: int | None) -> plots.Runs:
        """Run the jobs, and tabulate them."""
        heading = f"{title}: shape {self.shape}, rank {self.rank}, p = {rate}"
        table = Table("synthetic", heading, ("Bound", "Method", "Test error", *OUTCOME), self.options)
        runs = {}
        for bound, name in progress(jobs, title):
            trace = runs[bound, name] = run(name, self.problem(rate), bound, self.options, start=start)
            table.add(bound, name, f"{trace.errors[-1]:.1e}", *outcome(trace))
        return runs

    def true_rank(self) -> None:
        with plots.panels(self.options.out / "synthetic-true-rank.png", len(self.rates)) as row:
            for axes, rate in zip(row, self.rates, strict=True):
                runs = self.compare("True rank", rate, self.at_true_rank, None)
                plots.error_histories(axes, runs, f"p = {rate}")

    def low_start(self) -> None:
        starts = sorted({1, self.rank - 1})
        with plots.panels(self.options.out / "synthetic-low-start.png", len(starts)) as row:
            for axes, start in zip(row, starts, strict=True):
                runs = self.compare(f"Start at rank {start}", self.rates[-1], self.at_true_rank, start)
                plots.error_histories(axes, runs, f"start at rank {start}")

    def from_above(self) -> None:
        runs = self.over_estimated("from-above", "High bound, start at the bound", None)
        bound = min(self.options.ranks, key=lambda r: abs(r - SINGULAR_VALUES_AT))
        for name in plots.adaptive(runs):
            with plots.panels(self.options.out / f"synthetic-singular-values-{name.lower()}.png", 3) as row:
                for mode, axes in enumerate(row):
                    plots.singular_value_history(axes, runs[bound, name], mode, f"{name}, r = {bound}")

    def from_one(self) -> None:
        self.over_estimated("from-one", "High bound, start at rank 1", 1)

    def over_estimated(self, part: str, title: str, start: int | None) -> plots.Runs:
        options = self.options
        names = [name for name in options.methods if start is None or name not in FIXED_RANK]
        jobs = [
            (r, n) for r in options.ranks for n in names if n.startswith("TRAM") or r in options.compare_at
        ]
        runs = self.compare(title, self.rates[0], jobs, start)
        adaptive = plots.adaptive(runs)
        with plots.panels(options.out / f"synthetic-{part}.png", 1 + len(adaptive)) as row:
            plots.error_histories(row[0], runs, title)
            for axes, name in zip(row[1:], adaptive, strict=True):
                plots.rank_histories(axes, runs, name)
        return runs


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, [*TUCKER, "TRAM-paper"], range(7, 13), max_steps=150, budget=60)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument(
        "--compare-at",
        type=positive,
        nargs="*",
        default=[8, 12],
        metavar="R",
        help="those of --ranks at which the methods other than TRAM run too",
    )
    options = parse(parser, argv, ranks=[3], methods=["GRAP", "TRAM", "GeomCG"])
    experiment = Experiment(options)
    for part in options.parts:
        perform: Callable[[], None] = getattr(experiment, part.replace("-", "_"))
        perform()


if __name__ == "__main__":
    main()
