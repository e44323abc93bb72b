"""The pieces of work that the benchmark times. All are in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.io import loadmat

import jaxtucker as jt
from experiments.problems import indian_pines, synthetic, training_mask
from experiments.timing import peak_gigabytes, seconds

Shape = tuple[int, ...]


def start(shape: Shape, rank: int) -> jt.TuckerTensor:
    return jt.random_tucker(jax.random.key(1), shape, rank)


def solve(
    obs: jt.Observations, solver: jt.Solver, x0: jt.TuckerTensor, **options: Any
) -> Callable[[], jt.Solution]:
    """A solve that is already compiled."""
    run = functools.partial(jt.minimize, jt.completion_loss(obs), x0, solver, **options)
    jax.block_until_ready(run())
    return run


def step_time(obs: jt.Observations, rank: int, steps: int = 10) -> Callable[[], float]:
    """The mean time of a GRAP step. The solve's start is counted in."""
    run = solve(obs, jt.GRAP(), start(obs.shape, rank), max_steps=steps, change_tol=0.0)
    assert run().steps == steps
    return lambda: seconds(run) / steps


def tensorly_step_time(obs: jt.Observations, rank: int) -> float:
    """The time of one sweep of TensorLy's masked Tucker, which works on the dense array."""
    from tensorly.decomposition import tucker

    data, mask, where = np.zeros(obs.shape), np.zeros(obs.shape), tuple(np.asarray(obs.indices).T)
    data[where], mask[where] = obs.values, 1
    run = functools.partial(tucker, data, [rank] * 3, mask=mask, init="random", random_state=0, tol=0)
    return (seconds(lambda: run(n_iter_max=3)) - seconds(lambda: run(n_iter_max=1))) / 2


def noise(shape: Shape, count: int, skew: float = 1.0) -> jt.Observations:
    """Random values at about `count` positions, in random order. A `skew` above 1 crowds few slices."""
    rng = np.random.default_rng(0)
    indices = np.empty((count, len(shape)), np.int32)
    for mode, n in enumerate(shape):
        indices[:, mode] = n * rng.random(count) ** skew
    return jt.Observations.from_coo(indices, rng.standard_normal(count), shape, duplicates="first")


def peak_memory(shape: Shape, count: int) -> float:
    """Gigabytes for making the data, laying them out, compiling, and three GRAP steps at rank 6."""
    obs = noise(shape, count)
    jax.block_until_ready(jt.minimize(jt.completion_loss(obs), start(shape, 6), max_steps=3))
    return peak_gigabytes()


def paper_solves() -> dict[str, float]:
    """Seconds for the paper's problem with RCG. The first call has the layout, the start and compiling."""
    given = synthetic().train
    indices, values = np.asarray(given.indices), np.asarray(given.values)
    jax.clear_caches()
    made = functools.cache(
        lambda: (jt.Observations.from_coo(indices, values, given.shape), start(given.shape, 6))
    )

    def work() -> None:
        assert jt.minimize(jt.completion_loss(made()[0]), made()[1], jt.RCG()).status == jt.Status.SMALL_ERROR

    first, *later = (seconds(work) for _ in range(6))
    return {"The paper's problem to 1e-12 with RCG, compiled": min(later), "The same on a first call": first}


def _completion_time(data: np.ndarray) -> float:
    return seconds(lambda: jt.complete(data, progress=False).filled())


def small_completions() -> dict[str, float]:
    """Seconds for `complete` on 30% of a noisy 20×20×20 array of rank 3, and then on 31%."""
    rng = np.random.default_rng(0)
    data = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(3, 3, 3)), *rng.normal(size=(3, 20, 3)))
    draws, data = rng.random(data.shape), data + 0.1 * data.std() * rng.normal(size=data.shape)
    shares = {"A first `complete` on 20×20×20": 0.3, "`complete` again, with 3% more entries": 0.31}
    return {name: _completion_time(np.where(draws < share, data, np.nan)) for name, share in shares.items()}


def real_completion(hangzhou: str | None = None) -> dict[str, float]:
    """Seconds for `complete` on Indian Pines, or on the Hangzhou file, split as in `accuracy.py`."""
    name, keep = ("Hangzhou", 0.6) if hangzhou else ("Indian Pines", 0.1)
    data = loadmat(hangzhou)["tensor"].astype(float) if hangzhou else indian_pines()
    data[data == 0] = np.nan
    return {f"`complete` on {name}": _completion_time(np.where(training_mask(data, keep), data, np.nan))}


def kernels(obs: jt.Observations, rank: int) -> dict[str, Callable[[], Any]]:
    """Reading a tensor at the entries, and the transpose of that, already compiled."""
    obs, x = obs.sorted(), start(obs.shape, rank)
    read = jax.jit(jt.Observations.entries)
    spread = jax.jit(lambda obs, x: jax.grad(lambda y: obs.entries(y) @ obs.values)(x))
    jax.block_until_ready((read(obs, x), spread(obs, x)))
    return {"read": lambda: read(obs, x), "transpose": lambda: spread(obs, x)}


def copy_time(size: int) -> Callable[[], float]:
    """The time for one pass that reads and writes `size` bytes in all, in place."""
    rounds = 20
    passes = jax.jit(lambda a: jax.lax.fori_loop(0, rounds, lambda _, b: 1 + b * 0.5, a))
    array = jax.block_until_ready(passes(jnp.zeros(size // 16)))
    return lambda: seconds(lambda: passes(array)) / rounds
