"""The notebooks are saved with their outputs, and still run."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


def test_there_are_four():
    assert len(NOTEBOOKS) == 4


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_pictures_and_runs(path, tmp_path, plain_environment):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    # As a script, it runs in this environment, whichever Jupyter kernels are installed.
    run = [sys.executable, "-c", "\n".join(cell.source for cell in cells)]
    done = subprocess.run(run, cwd=tmp_path, env=plain_environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
