"""`complete` on maps, counts and forecasts, and the coverage of its draws, beside simpler fills.

It reads these files from --data, each with an array x:

  wind.npz             81x160 of eraint_uvz.nc in github.com/pydata/xarray-data, and a mask hidden
  photo.npz            128x128x3 of scikit-image's astronaut, and a mask hidden
  taxi_counts.npz      6x6x672 trips, of datasets/NYC-data-set in github.com/xinychen/transdim
  forecast_metro.npz, forecast_taxi.npz   hour x place, the steps in a day, and the ends to forecast at
  beijing.npz          as for experiments.accuracy
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

import jaxtucker as jt
from experiments.accuracy import SERIES


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def picture(file: Path) -> str:
    x, hidden = np.load(file)["x"].astype(float), np.load(file)["hidden"]
    fit = jt.complete(np.where(hidden, np.nan, x))
    low, high = fit.interval(0.9)
    # A step to another colour counts as far.
    nearest = distance_transform_edt(hidden, (1, 1, 1000)[: x.ndim], False, True)
    ours, theirs = (rmse((fill - x)[hidden]) for fill in (fit.filled(), x[tuple(nearest)]))
    covered = ((low <= x) & (x <= high))[hidden].mean()
    return f"RMSE {ours:.3f}, bars cover {covered:.0%}; nearest pixel {theirs:.3f}"


def counts(file: Path) -> str:
    x = np.load(file)["x"].astype(float)
    masks = [np.random.default_rng(seed).random(x.shape) < 0.3 for seed in range(3)]
    ours = sum(jt.complete(np.where(hidden, np.nan, x)).filled()[hidden].sum() for hidden in masks)
    theirs, total = sum(x[~hidden].mean() * hidden.sum() for hidden in masks), sum(x[m].sum() for m in masks)
    return f"the total is off by {ours / total - 1:+.1%}; with the mean {theirs / total - 1:+.1%}"


def forecast(file: Path) -> str:
    stored, errors = np.load(file), []
    day = int(stored["day"])
    for end in stored["ends"]:
        x = stored["x"][max(end - 360, 0) : end].astype(float)
        filled = jt.complete(np.vstack([x[:-day], np.nan * x[-day:]])).filled()
        errors.append([(fill - x)[-day:] for fill in (filled, np.roll(x, day, 0), np.roll(x, 7 * day, 0))])
    return "RMSE {:.1f}; yesterday {:.1f}, last week {:.1f}".format(*map(rmse, np.swapaxes(errors, 0, 1)))


def daily_means(file: Path) -> str:
    case = SERIES["beijing-outages"](file.parent)
    days = len(case.data), -1, 24, case.data.shape[2]
    with tempfile.TemporaryDirectory() as folder:
        jt.save(Path(folder) / "fit.jt", jt.complete(case.data))
        draws = np.array(jt.load(Path(folder) / "fit.jt").sample(200, key=0))
    truth = case.truth.reshape(days).mean(axis=2)

    def coverage(draws: np.ndarray) -> float:
        low, high = np.quantile(draws.reshape(200, *days).mean(axis=3), [0.05, 0.95], axis=0)
        return float(((low <= truth) & (truth <= high))[case.test.reshape(days).all(axis=2)].mean())

    shuffled = np.random.default_rng(0).permuted(draws, axis=0)
    return f"90% intervals cover {coverage(draws):.0%}; with independent hours {coverage(shuffled):.0%}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="DIR", help="the files' folder")
    folder = parser.parse_args(argv).data
    warnings.filterwarnings("ignore", "slices? .* no observed entry")
    cases = {"wind": picture, "photo": picture, "taxi_counts": counts, "beijing": daily_means}
    for name, run in (cases | {"forecast_metro": forecast, "forecast_taxi": forecast}).items():
        print(f"{name}: {run(folder / f'{name}.npz')}", flush=True)


if __name__ == "__main__":
    main()
