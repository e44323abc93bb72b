"""Draw the README's picture: one series of the Beijing outages case, with its fill and its error bars."""

import argparse
from pathlib import Path

import jaxtucker as jt
from experiments.accuracy import SERIES


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="as for experiments.accuracy")
    parser.add_argument("--out", type=Path, default=Path("docs/figures/fill.png"), help="the picture's file")
    options = parser.parse_args(argv)

    case = SERIES["beijing-outages"](options.data)
    # The first site and the first variable, over the first two weeks.
    figure = jt.plot.series(jt.complete(case.data), (0, slice(14 * 24), 0), truth=case.truth[0, :, 0])
    figure.axes[0].set(xlabel="hour", ylabel="PM2.5, µg/m³")
    figure.set_size_inches(9, 2.6)
    figure.savefig(options.out, dpi=100)


if __name__ == "__main__":
    main()
