"""The unit of time U, and ways to measure in it."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def seconds(work: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


class Unit:
    """U: one jitted value and gradient of the plain loss at 400³, rank 6, 640,000 entries, float64."""

    def __init__(self, count: int = 640_000) -> None:
        def loss(tensor: Any, indices: jax.Array, values: jax.Array) -> jax.Array:
            rows = [u[index] for u, index in zip(tensor[1], indices, strict=True)]
            return jnp.sum((jnp.einsum("abc,ma,mb,mc->m", tensor[0], *rows) - values) ** 2) / 2

        rng = np.random.default_rng(0)
        tensor = rng.normal(size=(6, 6, 6)), list(rng.normal(size=(3, 400, 6)))
        self._arguments = jax.device_put((tensor, rng.integers(400, size=(3, count)), rng.normal(size=count)))
        self._function = jax.jit(jax.value_and_grad(loss))
        jax.block_until_ready(self._function(*self._arguments))

    def seconds(self, repeats: int = 3) -> float:
        """U right now. A shared machine's speed drifts, so measure it next to the work."""
        return statistics.median(seconds(lambda: self._function(*self._arguments)) for _ in range(repeats))

    def ratio(self, measure: Callable[[], float], repeats: int = 3) -> tuple[float, float]:
        """The median of what `measure` returns, in seconds and in the U that is measured around it."""
        units, times = [self.seconds()], []
        for _ in range(repeats):
            times.append(measure())
            units.append(self.seconds())
        return statistics.median(times), statistics.median(times) / statistics.median(units)


def in_new_process(function: Callable[..., T], *args: Any, library: str = ".") -> T:
    """What `function(*args)` returns in a new process with no cache, which finds jaxtucker in `library`."""
    module = sys.modules[function.__module__].__spec__.name  # type: ignore[union-attr]
    code = f"import json, sys; sys.path.insert(0, {library!r}); from {module} import {function.__name__} as f"
    # On a GPU, the parent holds memory too.
    settings = {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    command = [sys.executable, "-c", f"{code}; print(json.dumps(f(*{args!r})))"]
    return json.loads(subprocess.check_output(command, text=True, env=os.environ | settings).splitlines()[-1])


def machine() -> str:
    """The device that JAX computes on."""
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{device.device_kind} ({device.platform})"
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()} (cpu, {os.cpu_count()} cores)"


def peak_gigabytes() -> float:
    """The peak memory of the accelerator, or on a CPU that of this process, which only Linux tells."""
    if used := jax.devices()[0].memory_stats():
        return used["peak_bytes_in_use"] / 1e9
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
