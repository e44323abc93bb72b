"""The unit of time U, and ways to measure in it."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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


def in_new_process(function: Callable[..., float], *args: Any) -> float:
    """What `function(*args)` returns in a process with nothing compiled and nothing allocated."""
    module = sys.modules[function.__module__].__spec__.name  # type: ignore[union-attr]
    code = f"from {module} import {function.__name__} as f; print(f(*{args!r}))"
    return float(subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1])


def peak_gigabytes() -> float:
    """This process's peak resident memory. Linux only."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
