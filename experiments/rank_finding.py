"""How reliably the default TRAM finds the rank of the paper's problem, and of variations on it."""

import argparse
import itertools
from collections.abc import Iterator

import jax
from tqdm import tqdm

import jaxtucker as jt
from experiments.problems import Problem, synthetic

Rank = tuple[int, ...]
Case = tuple[str, Problem, Rank, Rank, int, int]


def cases(quick: bool, seeds: int) -> Iterator[Case]:
    """The group, the data, the true rank, the start's rank, the bound, and the seed of each run."""
    shape, rate, rank, bounds = (
        ((30,) * 3, 0.3, (2,) * 3, [3]) if quick else ((400,) * 3, 0.01, (6,) * 3, range(7, 13))
    )
    for seed, scale in itertools.product(range(1 if quick else seeds), (1, 1e-6, 1e6)):
        problem = synthetic(shape, rank, rate, seed=seed, scale=scale)
        for bound in bounds:
            yield f"scale {scale:g}, from above", problem, rank, (bound,) * 3, bound, seed
            yield f"scale {scale:g}, from rank 1", problem, rank, (1, 1, 1), bound, seed
        if scale != 1 or quick:
            continue
        variations = {
            "rank (2,5,9)": (synthetic(shape, (2, 5, 9), rate, seed=seed), (2, 5, 9), 10),
            "1% noise": (synthetic(shape, rank, rate, seed=seed, noise=0.01), rank, 10),
            "50⁴, rank (3,4,5,2)": (synthetic((50,) * 4, (3, 4, 5, 2), 0.05, seed=seed), (3, 4, 5, 2), 7),
        }
        for name, (data, truth, bound) in variations.items():
            rest = len(truth) - 1
            for first in [(bound,) * (rest + 1), (1,) * (rest + 1), (bound, *(4,) * rest)]:
                yield f"{name}, three starts", data, truth, first, bound, seed


def main(argv: list[str] | None = None) -> dict[str, list[tuple[bool, float, int]]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small problem, one seed and one bound")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    results: dict[str, list[tuple[bool, float, int]]] = {}
    bar = tqdm(cases(options.quick, options.seeds), unit=" runs", disable=None)
    for name, problem, truth, first, bound, seed in bar:
        # Padded to the bound, all starts share one compiled program.
        x0 = jt.hosvd(jt.random_tucker(jax.random.key(seed), problem.train.shape, first), bound)
        sol = jt.minimize(jt.completion_loss(problem.train), x0, jt.TRAM())
        found = bool(sol.success) and tuple(sol.rank.tolist()) == truth
        results.setdefault(name, []).append(
            (found, float(problem.test.relative_error(sol.tensor)), int(sol.steps))
        )
        if not found:
            tqdm.write(f"missed: {name}, start {first}, bound {bound}, seed {seed}: {sol}")

    print("| Case | Stopped at the true rank | Worst test error | Steps |\n|---|---|---|---|")
    for name, runs in results.items():
        hits, errors, steps = zip(*runs, strict=True)
        print(f"| {name} | {sum(hits)} of {len(hits)} | {max(errors):.1e} | {min(steps)} to {max(steps)} |")
    return results


if __name__ == "__main__":
    main()
