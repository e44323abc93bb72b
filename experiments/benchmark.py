"""Speed in the unit U, scaling and memory, beside TensorLy. Run nothing else meanwhile."""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxtucker as jt
from experiments import compression, flows, workloads
from experiments.compare import compare
from experiments.problems import indian_pines, synthetic, training_mask
from experiments.timing import Unit, in_new_process, machine, seconds

LARGE = (15000, 15000, 10000)
PARTS = ("speed", "waiting", "evolve", "hooi", "kernels", "scaling", "memory")


def table(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def speed(unit: Unit, movielens: Path | None) -> None:
    def row(name: str, measure: Callable[[], float], repeats: int = 3) -> None:
        time, units = unit.ratio(measure, repeats)
        print(f"| {name} | {time:.3g} | {units:.3g} |", flush=True)

    table("Work", "Seconds", "U")
    paper = synthetic().train
    for name, solver, x0, bound in [
        ("RCG", jt.RCG(), workloads.start(paper.shape, 6), 6),
        ("GRAP", jt.GRAP(), workloads.start(paper.shape, 6), 6),
        ("rfGRAP", jt.RFGRAP(), workloads.start(paper.shape, 6), 6),
        ("RCG from `spectral_start`", jt.RCG(), jt.spectral_start(paper, 6), 6),
        ("GaussNewton from `spectral_start`", jt.GaussNewton(), jt.spectral_start(paper, 6), 6),
        ("TRAM from rank 1 under bound 12", jt.TRAM(), workloads.start(paper.shape, 1), 12),
    ]:
        run = workloads.solve(paper, solver, x0, max_rank=bound)
        sol = run()
        assert sol.status == jt.Status.SMALL_ERROR
        row(f"The paper's problem to 1e-12, {name} ({sol.steps} steps)", functools.partial(seconds, run))
    row("One sweep of TensorLy on it", lambda: workloads.tensorly_step_time(paper, 6), repeats=1)

    cube = indian_pines()
    pines = jt.Observations.from_dense(cube, training_mask(cube, 0.1))
    row("One GRAP step on Indian Pines at rank 30", workloads.step_time(pines, 30))
    row("One sweep of TensorLy on it", lambda: workloads.tensorly_step_time(pines, 30), repeats=1)
    if movielens is None:
        print("| One GRAP step on MovieLens 1M at rank 9 | needs --data | |")
    else:
        ratings = jt.datasets.load_movielens(movielens)
        kept = np.random.default_rng(0).random(ratings.count) < 0.8
        train = jt.Observations.from_coo(ratings.indices[kept], ratings.values[kept], ratings.shape)
        row("One GRAP step on MovieLens 1M at rank 9", workloads.step_time(train, 9))


def waiting(hangzhou: Path | None, wind: Path | None) -> None:
    table("In a new process", "Seconds")
    for function, args in workloads.waits(hangzhou, wind):
        for name, time in in_new_process(function, *args).items():
            print(f"| {name} | {time:.3g} |", flush=True)


def kernels(unit: Unit) -> None:
    """The limit is the time to stream a kernel's bytes once, as if arithmetic and random access were free."""
    table(
        "Kernel on the paper's problem",
        "Arranged for a CPU, U",
        "For an accelerator, U",
        "Estimated limit, U",
    )
    paper = synthetic().train
    # Two indices and a value for each entry, and six numbers for each fibre, written and then read.
    entries, fibres = 16 * paper.count, 2 * 8 * 6 * 400**2
    arranged = (
        workloads.kernels(paper.with_kernels("cpu"), 6),
        workloads.kernels(paper.with_kernels("accelerator"), 6),
    )
    for name, size in {"read": entries + fibres, "transpose": 2 * (entries + fibres)}.items():
        cpu, wide = (unit.ratio(functools.partial(seconds, kernel[name]), 5)[1] for kernel in arranged)
        print(
            f"| {name} | {cpu:.2g} | {wide:.2g} | {unit.ratio(workloads.copy_time(size))[1]:.2g} |",
            flush=True,
        )


def scaling(unit: Unit, out: Path) -> None:
    table("One GRAP step", "Entries", "U", "U per million entries")

    def row(name: str, obs: jt.Observations, rank: int) -> tuple[int, float]:
        cost = unit.ratio(workloads.step_time(obs, rank, 5))[1]
        print(f"| {name} | {obs.count:,} | {cost:.3g} | {1e6 * cost / obs.count:.3g} |", flush=True)
        return obs.count, cost

    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, shape, count in [
        ("400³, rank 6", (400,) * 3, 640_000),
        ("15000×15000×10000, rank 6", LARGE, 10**6),
    ]:
        counts, costs = np.transpose(
            [row(name, workloads.noise(shape, factor * count), 6) for factor in (1, 3, 10)]
        )
        (line,) = axes.loglog(counts, costs, "o-", label=name)
        axes.loglog(counts, costs[0] * counts / counts[0], ":", color=line.get_color())
    axes.set(xlabel="entries", ylabel="one GRAP step, U", title="Dotted: in proportion to the entries")
    axes.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "scaling.png", dpi=90)
    row("The same, half of the entries in 1% of the slices", workloads.noise(LARGE, 10**6, 6.6), 6)
    row(
        "1000000×2000×2000, most slices with one entry or none",
        workloads.noise((10**6, 2000, 2000), 10**6),
        6,
    )
    row("200⁴, rank 4", workloads.noise((200,) * 4, 10**6), 4)
    row("200⁴, rank 6", workloads.noise((200,) * 4, 10**6), 6)
    row("60⁵, rank 3", workloads.noise((60,) * 5, 10**6), 3)
    row("60⁵, rank 4", workloads.noise((60,) * 5, 10**6), 4)


def memory() -> None:
    table("Peak memory, 15000×15000×10000", "GB")
    for count in (10**6, 50 * 10**6):
        print(
            f"| {count:,} entries | {in_new_process(workloads.peak_memory, LARGE, count):.2f} |", flush=True
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        help="MovieLens 1M: ml-1m.zip from grouplens.org, or another file that load_movielens reads",
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the plot")
    parser.add_argument("--against", metavar="COMMIT", help="only compare waiting times with this commit's")
    parser.add_argument("--repeats", type=int, default=3, help="of each pair in that comparison")
    parser.add_argument("--hangzhou", type=Path, help="hangzhou_tensor.mat, see experiments.accuracy")
    parser.add_argument("--wind", type=Path, help="wind.npz, see experiments.maps_and_forecasts")
    options = parser.parse_args(argv)
    print(f"JAX {jax.__version__} on {machine()}")
    if options.against:
        return compare(options.against, options.repeats, options.hangzhou, options.wind)
    jax.config.update("jax_enable_x64", True)
    # The rows on scaling time a step, and do not mind that their entries are too few for the rank.
    warnings.filterwarnings("ignore", "rank .* free parameters")
    unit = Unit()
    print(f"U = {unit.seconds(7):.3f} s")
    parts: dict[str, Callable[[], None]] = {
        "speed": lambda: speed(unit, options.data),
        "waiting": lambda: waiting(options.hangzhou, options.wind),
        "evolve": lambda: flows.speed(192),
        "hooi": lambda: compression.main([]),
        "kernels": lambda: kernels(unit),
        "scaling": lambda: scaling(unit, options.out),
        "memory": memory,
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
