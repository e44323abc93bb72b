"""The quick mode of each experiment, judged by the tables and pictures that it saves."""

import argparse
import re

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.io import savemat

from experiments import demo, hyperspectral, movielens, rank_finding, recovery, success, synthetic
from experiments.problems import indian_pines
from experiments.report import Table


def read_tables(path):
    """Each table of a Markdown file, as its rows by method."""
    tables = []
    for section in path.read_text(encoding="utf-8").split("\n## ")[1:]:
        lines = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| ")]
        columns, *rows = ([cell.strip() for cell in line] for line in lines)
        tables.append({row[1]: dict(zip(columns, row, strict=True)) for row in rows})
    return tables


def assert_pictures(folder, *names):
    assert {path.stem for path in folder.glob("*.png")} == set(names)
    for name in names:
        assert imread(folder / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_synthetic(tmp_path, capsys):
    synthetic.main(["--quick", "--out", str(tmp_path)])
    true_rank, low_start, from_above, from_one = read_tables(tmp_path / "synthetic.md")
    assert list(true_rank) == ["GRAP", "TRAM", "GeomCG"]
    stuck = low_start.pop("GeomCG")
    assert stuck["Last rank"] == "(1, 1, 1)" and float(stuck["Test error"]) > 0.1
    assert from_above["TRAM"]["Bound"] == from_one["TRAM"]["Bound"] == "3"
    for table in (true_rank, low_start, from_above, from_one):
        for row in table.values():
            assert row["Last rank"] == "(2, 2, 2)" and float(row["Test error"]) < 1e-10
    assert capsys.readouterr().out == (tmp_path / "synthetic.md").read_text(encoding="utf-8")
    assert_pictures(tmp_path, *(f"synthetic-{part}" for part in (*synthetic.PARTS, "singular-values-tram")))


def test_hyperspectral(tmp_path):
    hyperspectral.main(["--quick", "--out", str(tmp_path)])
    row = read_tables(tmp_path / "hyperspectral.md")[0]["GRAP"]
    error, cube = float(row["Relative error"]), indian_pines()[:30, :30, :40]
    assert error < 0.6 * cube.std() / np.sqrt(np.mean(cube**2))
    expected = 20 * np.log10(cube.max() / (error * np.sqrt(np.mean(cube**2))))
    assert float(row["PSNR"]) == pytest.approx(expected, abs=0.02)
    assert_pictures(tmp_path, "hyperspectral", "hyperspectral-band")


def test_hyperspectral_on_a_file(tmp_path):
    rng = np.random.default_rng(0)
    savemat(
        tmp_path / "scene.mat",
        {"hsi": np.einsum("ia,ja,ka", *(rng.random((n, 2)) for n in (30, 30, 40)))},
    )
    hyperspectral.main(["--quick", "--data", str(tmp_path / "scene.mat"), "--out", str(tmp_path)])
    assert float(read_tables(tmp_path / "hyperspectral-scene.md")[0]["GRAP"]["Test error"]) < 1e-3


@pytest.mark.slow
def test_movielens(tmp_path):
    # Ratings of rank 2 among the odd users, films and weeks.
    rng = np.random.default_rng(0)
    user, film, week = np.nonzero(rng.random((40, 40, 40)) < 0.3)
    rating = 3 + rng.choice([-1, 1], 40)[user] * rng.choice([-2, 1], 40)[film]
    savemat(
        tmp_path / "ratings.mat", {"data": {"Y": np.c_[2 * user + 1, 2 * film + 1, 2 * week + 1, rating]}}
    )
    movielens.main(["--quick", "--data", str(tmp_path / "ratings.mat"), "--out", str(tmp_path)])
    by_bound, formats = read_tables(tmp_path / "movielens.md")
    assert list(formats) == ["the mean", "TRAM", "CP-AltMin"]
    assert by_bound["TRAM"] == formats["TRAM"]
    assert float(formats.pop("the mean")["RMSE"]) == pytest.approx(rating.std(), rel=0.03)
    assert all(float(row["RMSE"]) < rating.std() / 3 for row in formats.values())
    assert_pictures(tmp_path, "movielens-ranks", "movielens-formats")


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    demo.main(["--quick", "--out", str(tmp_path)])
    error = float(re.search(r"other entries: (\S+)", capsys.readouterr().out)[1])
    cube = indian_pines()[:30, :30, :40]
    assert error < 0.6 * cube.std() / np.sqrt(np.mean(cube**2))
    assert_pictures(tmp_path, "demo", "spectrum")


def test_rows_are_saved_at_once_and_earlier_tables_stay(tmp_path):
    options = argparse.Namespace(out=tmp_path / "new", budget=2, max_steps=7)
    for bound in (1, 2):
        Table("results", "Title", ("Bound", "Method"), options).add(bound, "GRAP")
    assert [table["GRAP"]["Bound"] for table in read_tables(options.out / "results.md")] == ["1", "2"]
    assert "at most 7 steps and 2 s" in (options.out / "results.md").read_text()


@pytest.mark.parametrize(
    ("experiment", "arguments", "message"),
    [
        (synthetic, ["--budget", "0"], "must be positive"),
        (synthetic, ["--ranks", "0"], "invalid positive value"),
        (hyperspectral, ["--ranks", "31"], "at most 30"),
        (hyperspectral, ["--data", "absent.mat"], "absent.mat"),
        (movielens, ["--data", "absent.dat"], "absent.dat"),
    ],
)
def test_bad_options_are_refused(experiment, arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        experiment.main(["--quick", "--out", str(tmp_path), *arguments])
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_recovery(tmp_path, capsys):
    recovery.main(["--quick", "--seeds", "1", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("1, in ") >= 2 and "condition 1, TRAM: [1] of 1" in printed
    assert (tmp_path / "recovery.png").exists()


@pytest.mark.slow
def test_rank_finding():
    results = rank_finding.main(["--quick"])
    assert len(results) == 6
    assert all(found and error < 1e-10 for runs in results.values() for found, error, _ in runs)


@pytest.mark.slow
def test_success(capsys):
    success.main(["--quick"])
    printed = capsys.readouterr().out
    assert all(f"| {case} | 1 of 1 |" in printed for case in ("TRAM", "100%", "A matrix"))
