"""The time of today's code as a share of an earlier commit's. Each run has a new process and no cache."""

import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from experiments import workloads
from experiments.timing import in_new_process

ROOT = Path(__file__).parents[1]


def compare(commit: str, repeats: int, hangzhou: Path | None, wind: Path | None) -> None:
    """Run the two versions in turn, and print the best time of each."""
    archive = subprocess.run(["git", "archive", commit, "jaxtucker"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git cannot read {commit!r}: {archive.stderr.decode().strip()}")
    print(f"\n| Work | {commit}, seconds | Now, seconds | Share |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        for function, args in workloads.waits(hangzhou, wind):
            run = functools.partial(in_new_process, function, *args)
            pairs = [(run(library=folder), run()) for _ in range(repeats)]
            for name in pairs[0][0]:
                then, now = (min(times[name] for times in version) for version in zip(*pairs, strict=True))
                print(f"| {name} | {then:.3g} | {now:.3g} | {now / then:.2f} |", flush=True)
