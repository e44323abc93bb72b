"""The notebooks are saved with their outputs, and still run."""

import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from scipy.io import savemat

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def test_all_are_found():
    assert len(NOTEBOOKS) == 8


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_outputs(path):
    expected = "Estimated limit" if "benchmark" in path.name else "image/png"
    assert any(expected in str(cell.outputs) for cell in code_cells(path))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, plain_environment, graph_file):
    cells = code_cells(path)
    # In place of the downloads.
    graph_file(tmp_path / "umls.tar.gz")
    savemat(tmp_path / "tensor.mat", {"tensor": np.random.default_rng(0).poisson(30, (12, 10, 32))})
    # As a script, it runs in this environment, whichever Jupyter kernels are installed.
    # The benchmark itself is too long for a test, so it is only started.
    code = "\n".join(cell.source for cell in cells).replace('parts = "kernels"', 'parts = "kernels --help"')
    run = [sys.executable, "-c", code]
    done = subprocess.run(
        run, cwd=tmp_path, env=plain_environment | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
