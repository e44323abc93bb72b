"""What the experiments of section 7 share: their options, their methods, and running one of them."""

import argparse
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxtucker as jt
from experiments import baselines
from experiments.problems import Problem
from experiments.trace import Trace

Methods = dict[str, jt.Solver | baselines.Baseline]

TUCKER: Methods = {
    "GRAP": jt.GRAP(),
    "rfGRAP": jt.RFGRAP(),
    "TRAM": jt.TRAM(),
    "GeomCG": jt.RCG(),
    "Tucker-RCG": baselines.TuckerRCG(),
}
METHODS: Methods = TUCKER | {
    "TRAM-paper": jt.TRAM.practical(),
    "CP-AltMin": baselines.CPAltMin(9, ridge=1.0),
    "TT-RCG": baselines.TTRCG((1, 4, 4, 1)),
    "TR-RGD": baselines.TRRGD((3, 3, 3)),
}


def positive(text: str) -> int:
    """An option's value that must be a positive integer."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def make_parser(
    description: str, methods: Iterable[str], ranks: Iterable[int], max_steps: int, budget: float
) -> argparse.ArgumentParser:
    """The options that every experiment has, with its defaults."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, methods = parser.add_argument, list(methods)
    add("--quick", action="store_true", help="a tiny problem and few methods, to check that it runs")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="the folder for tables and plots")
    add("--max-steps", type=positive, default=max_steps, metavar="N", help="the most steps in a run")
    add("--budget", type=float, default=budget, metavar="SECONDS", help="for each run, compiling aside")
    add("--ranks", type=positive, nargs="+", default=list(ranks), metavar="R", help="the bounds (R, R, R)")
    add("--methods", nargs="+", choices=methods, default=methods, help="the methods to run")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None, **quick: object) -> argparse.Namespace:
    """Read the options, with other defaults under `--quick`, and switch to float64."""
    if parser.parse_args(argv).quick:
        parser.set_defaults(**quick)
    options = parser.parse_args(argv)
    if not options.budget > 0:
        parser.error("--budget must be positive")
    jax.config.update("jax_enable_x64", True)
    return options


def progress(jobs: Sequence[tuple[int, str]], title: str) -> Iterable[tuple[int, str]]:
    """Go through pairs of a rank and a method, with a progress bar."""
    bar = tqdm(jobs, title, leave=False, unit="run", disable=None)
    for rank, name in bar:
        bar.set_postfix_str(f"{name}, rank {rank}")
        yield rank, name


def run(
    name: str,
    problem: Problem,
    bound: int,
    options: argparse.Namespace,
    *,
    start: int | None = None,
    track: bool = True,
) -> Trace:
    """Run one method from a random tensor of rank `start`, which is the same for all methods.

    The methods of fixed rank stay at `start`, which is `bound` by default. With `track` the test
    error is recorded at every step; without, it is NaN.
    """
    method, (train, test) = METHODS[name], problem
    x0 = jt.random_tucker(jax.random.key(1), train.shape, start or bound)
    budgets = {"max_steps": options.max_steps, "max_seconds": options.budget}
    if isinstance(method, baselines.Baseline):
        return baselines.solve(method, train, test if track else None, x0, **budgets)
    metric = test.relative_error if track else None
    solution = jt.minimize(jt.completion_loss(train), _pad(x0, bound), method, metric=metric, **budgets)
    rows = int(solution.steps) + 1
    history = jax.tree.map(lambda column: np.asarray(column)[:rows], solution.history)
    errors = history.metric if track else np.full(rows, math.nan)
    status = jt.Status(int(solution.status))
    return Trace(solution.tensor, status, errors, history.seconds, history.rank, history.singular_values)


def _pad(x: jt.TuckerTensor, bound: int) -> jt.TuckerTensor:
    """The same tensor with zeros up to the bound, so that all starts share one compiled program."""
    extra = (0, bound - x.rank[0])
    return jt.TuckerTensor(np.pad(x.core, extra), [np.pad(u, ((0, 0), extra)) for u in x.factors])
