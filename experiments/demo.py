"""Complete the Indian Pines cube from 10% of its entries, and save a band and a pixel's spectrum."""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxtucker as jt
from experiments.problems import indian_pines, training_mask


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the pictures")
    parser.add_argument("--quick", action="store_true", help="use a corner of the cube")
    options = parser.parse_args(argv)

    truth = indian_pines()[:30, :30, :40] if options.quick else indian_pines()
    seen = training_mask(truth, 0.1)
    sample = np.where(seen, truth, np.nan)
    print(f"Indian Pines, shape {truth.shape}: completing from {seen.sum():,} entries")

    start = time.perf_counter()
    fit = jt.complete(sample, max_rank=(4, 4, 2) if options.quick else None)
    result = fit.filled()
    print(fit.summary())
    error = np.linalg.norm((result - truth)[~seen]) / np.linalg.norm(truth[~seen])
    means = np.linalg.norm((np.nanmean(sample, (0, 1)) - truth)[~seen]) / np.linalg.norm(truth[~seen])
    print(f"relative error on the other entries: {error:.4f} ({time.perf_counter() - start:.0f} s)")
    print(f"with each band's mean instead: {means:.4f}")

    figure = jt.plot.slices(truth, sample, result, index=23)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "demo.png", dpi=100)
    pixel = len(truth) // 2, len(truth) // 2
    spectrum = jt.plot.series(fit, (*pixel, None), truth=truth[pixel])
    spectrum.axes[0].set(xlabel="band")
    spectrum.savefig(options.out / "spectrum.png", dpi=100)
    print(f"saved {options.out / 'demo.png'} and {options.out / 'spectrum.png'}")


if __name__ == "__main__":
    main()
