"""Whether TRAM's `success` is true where the rank is hard to tell.

The parts: scarce has 3 to 5 entries for each parameter. outliers has gross errors under a Huber loss.
doses has readings of a base tensor plus a dose times an effect.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtucker as jt
from experiments.problems import conditioned, sample_indices

RECOVERED = 1e-8
# The shape, and the entries for each parameter. The last case is beyond what TRAM can mostly recover.
SCARCE = [((20, 18, 16), 3), ((70, 60, 50), 4), ((90, 90, 90), 5), ((70, 60, 50), 3)]


def unit_tensor(rng: np.random.Generator, shape: tuple[int, ...], rank: int) -> np.ndarray:
    """A random tensor of this rank, whose entries have a standard deviation of 1."""
    dense = np.asarray(jt.random_tucker(jax.random.key(rng.integers(2**31)), shape, rank).to_dense())
    return dense / dense.std()


def error_of(x: jt.TuckerTensor, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x.to_dense() - truth) / np.linalg.norm(truth))


def scarce(seeds: range, quick: bool) -> None:
    print("| Shape | Entries for each parameter | Solver | Recovered | Wrong, and a success |")
    print("|---" * 5 + "|")
    rank, cases = 3, SCARCE[:1] if quick else SCARCE
    methods = {"TRAM": (jt.TRAM(), 1, rank + 2), "RCG at the true rank": (jt.RCG(), rank, rank)}
    for (shape, rate), (name, (solver, first, bound)) in itertools.product(cases, methods.items()):
        recovered = wrong = 0
        for seed in seeds:
            train, test = conditioned(shape, rank, rate, 1, seed=seed)
            x0 = jt.spectral_start(train, first)
            sol = jt.minimize(jt.completion_loss(train), x0, solver, max_rank=bound)
            is_right = bool(test.relative_error(sol.tensor) < RECOVERED)
            recovered, wrong = recovered + is_right, wrong + (bool(sol.success) and not is_right)
        print(f"| {shape} | {rate} | {name} | {recovered} of {len(seeds)} | {wrong} |", flush=True)


def huber(x: jt.TuckerTensor, data: jax.Array, seen: jax.Array, delta: float) -> jax.Array:
    return jnp.sum(seen * optax.huber_loss(x.to_dense() - data, delta=delta))


def outliers(seeds: range, quick: bool) -> None:
    shape, rank = ((15,) * 3, 2) if quick else ((30,) * 3, 3)
    print("| Entries seen | A success at the true rank | Worst error | Huber, RCG | Squares, RCG |")
    print("|---" * 5 + "|")
    for share in [1.0] if quick else [1.0, 0.3]:
        hits, errors = 0, []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            truth, seen = unit_tensor(rng, shape, rank), 1.0 * (rng.random(shape) < share)
            data = truth + 10 * (rng.random(shape) < 0.1) * rng.standard_normal(shape)
            x0 = jt.random_tucker(jax.random.key(seed), shape, 1)
            sol = jt.minimize(huber, x0, jt.TRAM(), max_rank=2 * rank, args=(data, seen, 0.1))
            told = [
                jt.minimize(huber, jt.hosvd(truth, rank), jt.RCG(), args=(data, seen, delta))
                for delta in (0.1, 1e6)
            ]
            hits += bool(sol.success) and sol.rank.tolist() == [rank] * 3
            errors.append([error_of(each.tensor, truth) for each in (sol, *told)])
        cells = " | ".join(f"{error:.2g}" for error in np.max(errors, axis=0))
        print(f"| {share:.0%} | {hits} of {len(seeds)} | {cells} |", flush=True)


def readings_misfit(params: dict, indices: jax.Array, dose: jax.Array, readings: jax.Array) -> jax.Array:
    base, effect = params["base"], params["effect"]
    return jnp.sum((base.entries(indices) + dose * effect.entries(indices[:, : effect.ndim]) - readings) ** 2)


def doses(seeds: range, quick: bool) -> None:
    shape, count = ((12, 10, 8), 800) if quick else ((28, 22, 18), 6000)
    print("| The effect | Both ranks, and both tensors to 1e-8 | Worst error | Steps |\n|---|---|---|---|")
    for name, order in [("A matrix", 2)] if quick else [("A tensor", 3), ("A matrix", 2)]:
        runs = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            truth = {"base": unit_tensor(rng, shape, 3), "effect": unit_tensor(rng, shape[:order], 2)}
            at, dose = sample_indices(rng, shape, count), rng.uniform(0, 2, count)
            readings = truth["base"][tuple(at.T)] + dose * truth["effect"][tuple(at.T[:order])]
            keys = jax.random.split(jax.random.key(seed))
            x0 = {k: jt.random_tucker(key, truth[k].shape, 1) for k, key in zip(truth, keys, strict=True)}
            sol = jt.minimize(readings_misfit, x0, jt.TRAM(), max_rank=5, args=(at, dose, readings))
            error = max(error_of(sol.params[k], truth[k]) for k in truth)
            has_ranks = sol.ranks["base"].tolist() == [3] * 3 and sol.ranks["effect"].tolist() == [2] * order
            runs.append((bool(sol.success) and has_ranks and error < RECOVERED, error, int(sol.steps)))
        hits, errors, steps = zip(*runs, strict=True)
        print(f"| {name} | {sum(hits)} of {len(hits)} | {max(errors):.1e} | {min(steps)} to {max(steps)} |")


def main(argv: list[str] | None = None) -> None:
    parts = {"scarce": scarce, "outliers": outliers, "doses": doses}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small problem, to check that it runs")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=200)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + (1 if options.quick else options.seeds))
    for part in options.parts:
        parts[part](seeds, options.quick)


if __name__ == "__main__":
    main()
