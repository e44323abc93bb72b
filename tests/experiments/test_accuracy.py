"""The quick mode of the accuracy experiment, on a file in the format of the traffic data."""

import numpy as np
import pytest
from scipy.io import savemat

from experiments import accuracy, series


@pytest.fixture
def traffic(tmp_path, rng):
    """Data of rank 2 with 1% of noise, where 0 means missing."""
    data = np.einsum("ia,ja,ka", *rng.uniform(1, 5, (3, 12, 2)))
    data *= (1 + 0.01 * rng.standard_normal(data.shape)) * (rng.random(data.shape) < 0.9)
    savemat(tmp_path / "hangzhou_tensor.mat", {"tensor": data})
    return data


def test_table(traffic, tmp_path, capsys):
    accuracy.main(["--quick", "--data", str(tmp_path), "--cases", "hangzhou"])
    columns, _, cells = (line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines())
    row = {column.strip(): cell.strip() for column, cell in zip(columns, cells, strict=True)}
    assert row["Case"] == "hangzhou" and row["Rank"] == "(2, 2, 2)"
    assert 0.009 < float(row["Error"]) < 0.013 and 0.009 < float(row["TensorLy error"]) < 0.02


def test_series_are_split_in_runs_and_scored_in_each_variable_s_spread(tmp_path, rng):
    x = rng.normal(size=(3, 23, 2)).cumsum(axis=1) * [1, 1000]
    np.savez(tmp_path / "penn_world.npz", x=x, time=1, variable=2)
    case = accuracy.SERIES["penn-world"](tmp_path)
    np.testing.assert_array_equal(
        case.test, np.repeat(np.random.default_rng(0).random((3, 5, 2)) >= 0.8, 5, 1)[:, :23]
    )
    assert case.error(x + 2 * x.std(axis=(0, 1))) == pytest.approx(2)
    for fill in (series.interpolation, series.nearest_neighbours, series.iterative):
        np.testing.assert_allclose(case.by_table(fill)[~case.test], x[~case.test])
        assert 0 < case.error(case.by_table(fill)) < 2


def test_whole_days_are_split(traffic, tmp_path):
    train, test = accuracy.load("hangzhou-days", tmp_path, quick=False)
    kept = np.random.default_rng(0).random((12, 12, 1)) < 0.6
    np.testing.assert_array_equal(train.indices, np.argwhere(kept & (traffic != 0)))
    np.testing.assert_array_equal(test.indices, np.argwhere(~kept & (traffic != 0)))


def test_a_missing_file_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        accuracy.main(["--data", str(tmp_path), "--cases", "birmingham"])
    assert "birmingham_tensor.mat" in capsys.readouterr().err
