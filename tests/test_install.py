"""The package works away from the checkout, and importing it has no side effects."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPTIONAL = ["matplotlib", "pandas", "pooch", "pyarrow", "pyttb", "sklearn", "tensorly", "tqdm", "xarray"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_no_extra_and_changes_no_setting(user_environment):
    code = f"""
import sys, jax
before = dict(jax.config.values)
import jaxtucker, jaxtucker.plot
assert all(jax.config.values[name] == value for name, value in before.items())
assert not set({OPTIONAL}) & set(sys.modules)
"""
    run(sys.executable, "-c", code, env=user_environment)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_first_examples_run_when_installed_without_extras(source, tmp_path, user_environment):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip", "-q")
    shutil.copytree(ROOT / "jaxtucker", copy / "jaxtucker", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, copy)
        (target,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for arguments in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(*git, *arguments)
        target = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", site, target)
    assert (site / "jaxtucker/py.typed").exists()

    example = "".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[:2]
    )
    # None in sys.modules makes an import fail, as it would without the extras.
    code = f"import sys\nsys.modules.update(dict.fromkeys({OPTIONAL}))\n{example}\nprint(jt.__file__)"
    printed = run(
        sys.executable, "-c", code, cwd=site, env=user_environment | {"PYTHONPATH": os.fspath(site)}
    )
    assert printed.splitlines() == ["[2 3 4]", "(2, 3, 4)", str(site / "jaxtucker/__init__.py")]
