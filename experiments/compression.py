"""Indian Pines compressed by `hosvd` and `hooi`, beside TensorLy's `tucker`."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tensorly.decomposition import tucker

import jaxtucker as jt
from experiments.problems import indian_pines
from experiments.timing import seconds

METHODS: dict[str, Callable[[np.ndarray, int], Any]] = {
    "hosvd": jt.hosvd,
    "hooi": jt.hooi,
    "TensorLy's tucker": lambda data, rank: tuple(tucker(data, [rank] * data.ndim)),
}


def measure(data: np.ndarray, rank: int, repeats: int = 3) -> dict[str, tuple[float, float]]:
    """Each method's relative error, and its best time after a first call."""
    results = {}
    for name, method in METHODS.items():
        found = method(data, rank)
        x = found if isinstance(found, jt.TuckerTensor) else jt.TuckerTensor(*found)
        error = float(np.linalg.norm(x.to_dense() - data) / np.linalg.norm(data))
        results[name] = error, min(seconds(functools.partial(method, data, rank)) for _ in range(repeats))
    return results


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    data = np.ascontiguousarray(indian_pines())
    print("\n| Rank | Method | Error | Time | Share of TensorLy's |\n|---|---|---|---|---|")
    for rank in (10, 30):
        results = measure(data, rank)
        for name, (error, time) in results.items():
            share = time / results["TensorLy's tucker"][1]
            print(f"| {rank} | {name} | {error:.4%} | {time:.2f} s | {share:.2f} |")


if __name__ == "__main__":
    main()
