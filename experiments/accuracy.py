"""The test error of `complete`, with its defaults and in float32, beside what a user would try first.

Indian Pines comes with TensorLy. The other cases read these files from --data:

  hangzhou_tensor.mat    datasets/Hangzhou-data-set/tensor.mat of github.com/xinychen/transdim
  birmingham_tensor.mat  datasets/Birmingham-data-set/tensor.mat of the same repository
  nyc_tensor.mat         datasets/NYC-data-set/tensor.mat of the same repository
  ml-1m.zip              https://files.grouplens.org/datasets/movielens/ml-1m.zip, or in its place
                         ratings.dat or a MovieLens_1M.mat by weeks
  pm25_missing.txt, pm25_ground.txt   data/pm25/SampleData of github.com/LMZZML/PriSTI
  ETTh1.csv              ETT-small of github.com/zhouhaoyi/ETDataset
  exchange_rate.txt.gz   exchange_rate of github.com/laiguokun/multivariate-time-series-data
  fertility.csv          statsmodels/datasets/fertility of github.com/statsmodels/statsmodels

and these, each with an array x (NaN where nothing was measured) and the numbers of its modes time and
variable (-1 for none), which only the scoring and the baselines are told:

  beijing.npz            12 sites x 1440 hours x 11 variables of UCI's Beijing Multi-Site Air-Quality set
  penn_world.npz         183 countries x 50 years x 14 variables of Penn World Table 10.01 (R: pwt10)
  diseases.npz           51 states x 84 years x 7 diseases, us_contagious_diseases of R's dslabs
  ngsim.npz              200 places x 500 times, datasets/NGSIM-data-set of transdim

docs/accuracy.md defines the errors. Times include compiling.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.io import loadmat

import jaxtucker as jt
from experiments import series
from experiments.movielens import busiest, split_ratings
from experiments.problems import Problem, indian_pines, split, training_mask
from experiments.timing import Unit

TENSORLY_SECONDS = 20.0
# TensorLy has no time limit, so it runs this many steps at a time.
_STEPS, _MOST_ROUNDS = 10, 30


class Case(NamedTuple):
    """The files that may hold a data set, how to split it, and the ranks that TensorLy tries."""

    files: tuple[str, ...]
    ranks: tuple[tuple[int, int, int], ...] = ()
    keep: float = 0.6
    whole_days: bool = False


CASES = {
    "indian-pines": Case((), ((10, 10, 3), (25, 25, 4)), keep=0.1),
    "hangzhou": Case(("hangzhou_tensor.mat",), ((6, 6, 8), (12, 8, 12), (20, 10, 20), (30, 12, 30))),
    "hangzhou-days": Case(("hangzhou_tensor.mat",), ((3, 3, 4), (6, 4, 8), (6, 6, 8)), whole_days=True),
    "birmingham": Case(("birmingham_tensor.mat",), ((5, 5, 3), (10, 10, 4), (15, 20, 5), (20, 30, 6))),
    "movielens": Case(("ml-1m.zip", "ratings.dat", "MovieLens_1M.mat")),
}

SERIES: dict[str, Callable[[Path], series.Series]] = {
    "beijing": lambda folder: series.from_npz(folder / "beijing.npz", 0.7, 1),
    "beijing-outages": lambda folder: series.from_npz(folder / "beijing.npz", 0.8, 24),
    "penn-world": lambda folder: series.from_npz(folder / "penn_world.npz", 0.8, 5),
    "diseases": lambda folder: series.from_npz(folder / "diseases.npz", 0.7, 1),
    "ngsim": lambda folder: series.from_npz(folder / "ngsim.npz", 0.2, 1),
    "aqi-36": lambda folder: series.aqi(folder / "pm25_missing.txt"),
    "transformer": lambda folder: series.hidden(
        pd.read_csv(folder / "ETTh1.csv", index_col=0).to_numpy(), 0, 1, 0.8, 12
    ),
    "exchange-rates": lambda folder: series.hidden(
        np.loadtxt(folder / "exchange_rate.txt.gz", delimiter=","), 0, 1, 0.7, 5
    ),
    "taxis": lambda folder: series.hidden(
        loadmat(folder / "nyc_tensor.mat")["tensor"].astype(float), 2, None, 0.8, 24
    ),
    "fertility": lambda folder: series.hidden(
        pd.read_csv(folder / "fertility.csv").iloc[:, 4:].to_numpy(float), 1, None, 0.7, 5
    ),
}


def load(name: str, folder: Path, quick: bool) -> Problem:
    """The training and test entries of a case."""
    case = CASES[name]
    path = next((folder / file for file in case.files if (folder / file).is_file()), None)
    if path is None and case.files:
        raise FileNotFoundError(f"{name} needs {' or '.join(case.files)} in {folder}; see --help")
    if name == "movielens":
        ratings = jt.datasets.load_movielens(path)
        return split_ratings(busiest(ratings, 40) if quick else ratings)
    data = indian_pines() if path is None else loadmat(path)["tensor"].astype(float)
    if path is not None:
        data[data == 0] = np.nan
    data = data[:12, :12, :12] if quick else data
    return split(data, training_mask(data, case.keep, whole_fibres=case.whole_days))


def error(predicted: np.ndarray, test: jt.Observations, relative: bool = True) -> float:
    """The relative error on the test entries, or else the RMSE."""
    values = np.asarray(test.values, float)
    return float(np.sqrt(np.mean((predicted - values) ** 2) / (np.mean(values**2) if relative else 1)))


def tensorly_fit(problem: Problem, rank: tuple[int, ...], seconds: float, rounds: int) -> float:
    """The test error of TensorLy's masked Tucker, from gaps filled with the mean."""
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import tucker

    train, test = problem
    known, values = tuple(np.asarray(train.indices).T), np.asarray(train.values, float)
    filled, mask = np.full(train.shape, values.mean()), np.zeros(train.shape)
    mask[known] = 1
    filled[known] = values
    deadline = time.perf_counter() + seconds
    # TensorLy's own start is the better one, but takes minutes on the cube.
    model = "svd" if filled.size < 10**6 else jt.to_tensorly(jt.hosvd(filled, rank))
    for _ in range(rounds):
        filled[known] = values
        model = tucker(filled, rank, init=model, mask=mask, n_iter_max=_STEPS, tol=0, random_state=0)
        filled = tucker_to_tensor(model)
        if time.perf_counter() > deadline:
            break
    return error(filled[tuple(np.asarray(test.indices).T)], test)


def tensorly_cells(case: Case, problem: Problem, quick: bool) -> tuple[object, ...]:
    """The best error and its rank, and the time for all ranks."""
    if not case.ranks:
        return "too large", "", ""
    ranks, rounds = (((2, 2, 2), (3, 3, 3)), 3) if quick else (case.ranks, _MOST_ROUNDS)
    start = time.perf_counter()
    best, rank = min((tensorly_fit(problem, r, TENSORLY_SECONDS / len(ranks), rounds), r) for r in ranks)
    return f"{best:.4f}", rank, f"{time.perf_counter() - start:.1f}"


def unit_seconds() -> float:
    """U right now, in float64."""
    with jax.enable_x64(True):
        return Unit().seconds()


def timed_fit(data: Any, seed: int, quick: bool) -> tuple[jt.Completion, tuple[str, str]]:
    """The model, and its time in seconds and in U. Quick runs leave U out."""
    units = []
    if not quick:
        units.append(unit_seconds())
        # Cases of one shape would otherwise share compiled programs.
        jax.clear_caches()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = jt.complete(data, key=seed, progress=False)
    seconds = time.perf_counter() - start
    return fit, (f"{seconds:.1f}", "" if quick else f"{seconds / np.mean([*units, unit_seconds()]):.0f}")


def tensor_row(name: str, problem: Problem, options: argparse.Namespace) -> dict[str, object]:
    """The cells for a tensor of one unit."""
    (train, test), relative = problem, name != "movielens"
    fit, (seconds, units) = timed_fit(train, options.seed, options.quick)
    ours, mean = (
        error(np.asarray(p), test, relative) for p in (fit.predict(test.indices), train.values.mean())
    )
    row: dict[str, object] = {
        "Case": name,
        "Error": f"{ours:.4f}",
        "Rank": fit.rank,
        "Seconds": seconds,
        "U": units,
        "Mean": f"{mean:.4f}",
    }
    if options.no_tensorly:
        return row
    names = "TensorLy error", "TensorLy rank", "TensorLy seconds"
    return row | dict(zip(names, tensorly_cells(CASES[name], problem, options.quick), strict=True))


def series_row(name: str, case: series.Series, options: argparse.Namespace) -> dict[str, object]:
    """The cells for a series. `complete` gets the bare array."""
    fit, (seconds, units) = timed_fit(case.data, options.seed, options.quick)
    low, high = fit.interval(0.9)
    covered = ((low <= case.truth) & (case.truth <= high))[case.test].mean()
    row = {"Case": name, "Error": f"{case.error(fit.filled()):.3f}", "90% covers": f"{covered:.1%}"}
    fills = {"Mean": case.mean(), "Interpolation": case.by_table(series.interpolation)}
    if not options.no_sklearn:
        fills |= {
            "KNN": case.by_table(series.nearest_neighbours),
            "Iterative": case.by_table(series.iterative),
        }
    return {**row, "Seconds": seconds, "U": units} | {
        k: f"{case.error(fill):.3f}" for k, fill in fills.items()
    }


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="DIR", help="the files' folder")
    parser.add_argument(
        "--cases", nargs="+", choices=[*SERIES, *CASES], default=[*SERIES, *CASES], help="the cases to run"
    )
    parser.add_argument("--seed", type=int, default=0, help="the key of complete; the splits are fixed")
    parser.add_argument("--quick", action="store_true", help="use a corner of each tensor, and skip U")
    parser.add_argument("--no-tensorly", action="store_true", help="leave TensorLy out")
    parser.add_argument("--no-sklearn", action="store_true", help="leave scikit-learn out")
    options = parser.parse_args(argv)

    with jax.enable_x64(False):
        try:
            problems = [
                (
                    name,
                    SERIES[name](options.data) if name in SERIES else load(name, options.data, options.quick),
                )
                for name in options.cases
            ]
        except (OSError, ValueError) as failure:
            parser.error(str(failure))
        columns: list[str] = []
        for name, problem in problems:
            row = (
                series_row(name, problem, options)
                if isinstance(problem, series.Series)
                else tensor_row(name, problem, options)
            )
            if list(row) != columns:
                print("\n" * bool(columns), end="")
                print_row(*(columns := list(row)))
                print("|---" * len(columns) + "|")
            print_row(*row.values())


if __name__ == "__main__":
    main()
