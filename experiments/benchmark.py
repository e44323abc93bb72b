"""Speed in the unit U, and memory, beside TensorLy. All in float64. Run nothing else meanwhile."""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxtucker as jt
from experiments.problems import indian_pines, synthetic, training_mask
from experiments.timing import Unit, in_new_process, peak_gigabytes, seconds


def start(obs: jt.Observations, rank: int) -> jt.TuckerTensor:
    return jt.random_tucker(jax.random.key(1), obs.shape, rank)


def solve(obs: jt.Observations, solver: jt.Solver, rank: int, **options: Any) -> Callable[[], jt.Solution]:
    """A solve from a random start, already compiled."""
    run = functools.partial(jt.minimize, jt.completion_loss(obs), start(obs, rank), solver, **options)
    run(error_tol=math.inf)
    return functools.partial(run, error_tol=1e-12)


def step_time(obs: jt.Observations, rank: int, steps: int = 10) -> Callable[[], float]:
    """The mean time of a GRAP step. The solve's start is counted in."""
    run = solve(obs, jt.GRAP(), rank, max_steps=steps)
    return lambda: seconds(run) / steps


def tensorly_step_time(obs: jt.Observations, rank: int) -> float:
    """The time of one sweep of TensorLy's masked Tucker, which works on the dense array."""
    from tensorly.decomposition import tucker

    data, mask = np.zeros(obs.shape), np.zeros(obs.shape)
    data[tuple(np.asarray(obs.indices).T)], mask[tuple(np.asarray(obs.indices).T)] = obs.values, 1
    run = functools.partial(tucker, data, [rank] * 3, mask=mask, init="random", random_state=0, tol=0)
    return (seconds(lambda: run(n_iter_max=4)) - seconds(lambda: run(n_iter_max=1))) / 3


def peak_memory(shape: tuple[int, ...], count: int) -> float:
    """Gigabytes for making the data, laying them out, compiling, and five GRAP steps at rank 6."""
    jax.config.update("jax_enable_x64", True)
    obs = synthetic(shape, 6, count / math.prod(shape)).train
    jax.block_until_ready(jt.minimize(jt.completion_loss(obs), start(obs, 6), max_steps=5))
    return peak_gigabytes()


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    unit = Unit()
    print(f"JAX {jax.__version__}, U = {unit.seconds(7):.3f} s\n\n| Work | Seconds | U |\n|---|---|---|")

    def row(name: str, measure: Callable[[], float], repeats: int = 3) -> None:
        print("| {} | {:.3g} | {:.3g} |".format(name, *unit.ratio(measure, repeats)), flush=True)

    paper = synthetic().train
    for solver in (jt.GRAP(), jt.RFGRAP()):
        run = solve(paper, solver, 6)
        name = f"The paper's problem to 1e-12, {type(solver).__name__} ({run().steps} steps)"
        row(name, functools.partial(seconds, run))
    row("One sweep of TensorLy on it", lambda: tensorly_step_time(paper, 6), 1)
    cube = indian_pines()
    pines = jt.Observations.from_dense(cube, training_mask(cube, 0.1))
    row("One GRAP step on Indian Pines at rank 30", step_time(pines, 30))
    row("One sweep of TensorLy on it", lambda: tensorly_step_time(pines, 30), 1)
    memory = in_new_process(peak_memory, (15000, 15000, 10000), 10**6)
    print(f"\n15000×15000×10000 with a million entries: {memory:.2f} GB")


if __name__ == "__main__":
    main()
