"""The pieces of work that the benchmark times. All but the README's example are in float64."""

import functools
from collections.abc import Callable
from pathlib import Path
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
    first, later = _first_and_compiled(jt.RCG(), 6, 6, [0])
    return {"RCG on `completion_loss`, compiled": later, "The same on a first call": first}


def tram_solves() -> dict[str, float]:
    """The same for TRAM, whose path varies more from one draw of the problem to the next."""
    first, later = _first_and_compiled(jt.TRAM(), 1, 12, [0, 1, 2])
    return {"TRAM from rank 1 under bound 12, compiled, on three draws": later, "TRAM on a first call": first}


def _first_and_compiled(solver: jt.Solver, rank: int, bound: int, seeds: list[int]) -> tuple[float, float]:
    """The time of a first call, and the sum over the draws of the best later time."""
    draws = [synthetic(seed=seed).train for seed in seeds]
    indices, values, shape = np.asarray(draws[0].indices), np.asarray(draws[0].values), draws[0].shape
    jax.clear_caches()

    def work(obs: jt.Observations) -> None:
        sol = jt.minimize(jt.completion_loss(obs), start(shape, rank), solver, max_rank=bound)
        assert sol.status == jt.Status.SMALL_ERROR

    first = seconds(lambda: work(jt.Observations.from_coo(indices, values, shape)))
    return first, sum(_best(functools.partial(work, obs.sorted()), 6 // len(seeds)) for obs in draws)


def _best(work: Callable[[], Any], repeats: int) -> float:
    return min(seconds(work) for _ in range(repeats))


def plain_solves() -> dict[str, float]:
    """Seconds for the paper's problem with RCG, compiled, for three ways to write its sum of squares."""
    obs = synthetic().train
    indices, values, x0 = np.asarray(obs.indices), np.asarray(obs.values), start(obs.shape, 6)

    def loss(x: jt.TuckerTensor, indices: Any, values: Any) -> jax.Array:
        return jnp.sum((x.entries(indices) - values) ** 2) / 2

    def work(f: Callable[..., jax.Array], *args: Any) -> None:
        assert 2 * jt.minimize(f, x0, jt.RCG(), args=args).value < 1e-22 * (values @ values)

    ways: dict[str, tuple[Any, ...]] = {
        "RCG on a lambda with `obs.entries`, compiled": (
            lambda x: jnp.sum((obs.entries(x) - obs.values) ** 2) / 2,
        ),
        "With `x.entries` of indices that it closes over": (lambda x: loss(x, indices, values),),
        "With `x.entries` of indices in `args`": (loss, obs.indices, obs.values),
    }
    return {name: _best(functools.partial(work, *way), 3) for name, way in ways.items()}


def sensor_solves() -> dict[str, float]:
    """Seconds for the README's first example, in float32, and then for the same with another sensor."""
    truth = 10 * jt.random_tucker(jax.random.key(0), (20, 20, 20), (2, 3, 4), "float32")
    where = np.random.default_rng(0).integers(20, size=(3000, 3))

    def time(respond: Callable[[jax.Array], jax.Array]) -> float:
        readings = respond(truth.entries(where))

        def loss(x: jt.TuckerTensor) -> jax.Array:
            return jnp.sum((respond(x.entries(where)) - readings) ** 2)

        x0 = jt.random_tucker(jax.random.key(1), truth.shape, 1, "float32")
        return seconds(lambda: jt.minimize(loss, x0, jt.TRAM(), max_rank=6))

    calls = {"a first call": jnp.tanh, "again": jnp.tanh, "with an edited objective": jnp.arctan}
    return {f"The README's first example, {name}": time(respond) for name, respond in calls.items()}


def _completion_time(data: np.ndarray) -> float:
    return seconds(lambda: jt.complete(data, progress=False).filled())


def small_completions() -> dict[str, float]:
    """Seconds for `complete` on 30% of a noisy 20×20×20 array of rank 3, and then on 31%."""
    rng = np.random.default_rng(0)
    data = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(3, 3, 3)), *rng.normal(size=(3, 20, 3)))
    draws, data = rng.random(data.shape), data + 0.1 * data.std() * rng.normal(size=data.shape)
    shares = {"A first `complete` on 20×20×20": 0.3, "`complete` again, with 3% more entries": 0.31}
    return {name: _completion_time(np.where(draws < share, data, np.nan)) for name, share in shares.items()}


def real_completion(name: str, file: str | None = None) -> dict[str, float]:
    """Seconds for `complete` on "Indian Pines", "Hangzhou" or "the wind map", split as for its accuracy."""
    if file is not None and file.endswith(".npz"):
        data = np.where(np.load(file)["hidden"], np.nan, np.load(file)["x"].astype(float))
    else:
        data = indian_pines() if file is None else loadmat(file)["tensor"].astype(float)
        data = np.where(training_mask(data, 0.1 if file is None else 0.6) & (data != 0), data, np.nan)
    return {f"`complete` on {name}": _completion_time(data)}


def waits(
    hangzhou: Path | None, wind: Path | None
) -> list[tuple[Callable[..., dict[str, float]], tuple[str, ...]]]:
    """The work whose waiting time is measured in a new process, each with its arguments."""
    files = {"the wind map": wind, "Hangzhou": hangzhou}
    real = [*((name, str(file.resolve())) for name, file in files.items() if file), ("Indian Pines",)]
    made_up = sensor_solves, paper_solves, plain_solves, tram_solves, small_completions
    return [*((function, ()) for function in made_up), *((real_completion, args) for args in real)]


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
