"""Recovery of ill-conditioned tensors from few entries. A run counts if its test error is below 1e-9.

The parts: hard runs TRAM on some hard cases. shares draws the share of tensors that each solver
recovers, against the entries for each free parameter.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxtucker as jt
from experiments import plots
from experiments.problems import Problem, conditioned

SOLVERS = {"GRAP": jt.GRAP(), "RCG": jt.RCG(), "GaussNewton": jt.GaussNewton(), "TRAM": jt.TRAM()}
# The shape, the rank, the entries for each parameter, and the condition.
CASES = [
    ((100,) * 3, 5, 10, 1e2),
    ((100,) * 3, 5, 10, 1e6),
    ((100,) * 3, 5, 5, 1),
    ((150, 80, 60), 4, 8, 1e4),
    ((30,) * 4, 3, 12, 1e3),
    ((12,) * 5, 2, 15, 1e2),
]
# A step of the last two costs as much as many of the first two.
STEPS = {"GRAP": 1000, "RCG": 1000, "GaussNewton": 100, "TRAM": 200}
RECOVERED, CONDITIONS = 1e-9, (1, 1e4)


def recover(name: str, problem: Problem, bound: int, max_steps: int) -> tuple[bool, int]:
    """Whether the solver recovers the tensor, and its steps. TRAM starts at rank 1, the others at `bound`."""
    x0 = jt.spectral_start(problem.train, 1 if name == "TRAM" else bound)
    f = jt.completion_loss(problem.train)
    sol = jt.minimize(f, x0, SOLVERS[name], max_rank=bound, max_steps=max_steps)
    return bool(problem.test.relative_error(sol.tensor) < RECOVERED), int(sol.steps)


def hard(options: argparse.Namespace) -> None:
    print("| Shape | Rank | Entries for each parameter | Condition | RCG | TRAM | TRAM, bound 2 higher |")
    print("|---" * 7 + "|")
    for case in [((20,) * 3, 2, 10, 1e2)] if options.quick else CASES:
        problems, cells = [conditioned(*case, seed=seed) for seed in range(options.seeds)], []
        for name, extra in (("RCG", 0), ("TRAM", 0), ("TRAM", 0 if options.quick else 2)):
            runs = [recover(name, problem, case[1] + extra, 1000) for problem in problems]
            steps = [count for recovered, count in runs if recovered]
            cells.append(f"{len(steps)}" + (f", in {min(steps)} to {max(steps)} steps" if steps else ""))
        print("|", "×".join(map(str, case[0])), *(f"| {cell:g}" for cell in case[1:]), end=" ")
        print(*(f"| {cell}" for cell in cells), "|", flush=True)


def shares(options: argparse.Namespace) -> None:
    shape, rank, rates = ((20,) * 3, 2, [10]) if options.quick else ((40,) * 3, 3, [2, 3, 4, 6, 8, 12, 16])
    names = ["TRAM"] if options.quick else list(SOLVERS)
    found = np.zeros((len(CONDITIONS), len(names), len(rates)))
    runs = list(itertools.product(*map(range, (len(CONDITIONS), len(rates), options.seeds))))
    for i, j, seed in tqdm(runs, disable=None):
        problem = conditioned(shape, rank, rates[j], CONDITIONS[i], seed=seed)
        found[i, :, j] += [recover(name, problem, rank, STEPS[name])[0] for name in names]
    options.out.mkdir(parents=True, exist_ok=True)
    with plots.panels(options.out / "recovery.png", len(CONDITIONS)) as row:
        for axes, condition, counts in zip(row, CONDITIONS, found, strict=True):
            for name, count, marker in zip(names, counts, "osD^", strict=False):
                axes.plot(rates, count / options.seeds, marker=marker, fillstyle="none", label=name)
                print(f"condition {condition:g}, {name}: {count.astype(int)} of {options.seeds} at {rates}")
            axes.set(title=f"condition {condition:g}", xlabel="entries for each parameter", xticks=rates)
            axes.set(ylabel="share recovered", ylim=(-0.05, 1.05))


def main(argv: list[str] | None = None) -> None:
    parts = {"hard": hard, "shares": shares}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny problem, to check that it runs")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
