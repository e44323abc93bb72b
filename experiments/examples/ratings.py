"""MovieLens 1M by minibatches: the default optimizer of `Optax`, beside Adam at several rates."""

import argparse
from pathlib import Path

import numpy as np
import optax

import jaxtucker as jt
from experiments.movielens import split_ratings
from jaxtucker.datasets import load_movielens


def run(ratings: jt.Observations, max_rank: int = 5, max_steps: int = 1500) -> dict[str, float]:
    """The RMSE on 20% of the ratings, from a start at the mean of the others."""
    train, test = split_ratings(ratings)
    mean = jt.TuckerTensor(np.full((1, 1, 1), train.values.mean()), [np.ones((n, 1)) for n in train.shape])
    optimizers = {"default": None} | {f"adam({rate})": optax.adam(rate) for rate in (0.1, 10, 100)}
    found = {"the mean": mean}
    for name, optimizer in optimizers.items():
        solver = jt.Optax(optimizer, batch_size=10_000)
        solution = jt.minimize(
            jt.completion_loss(train), mean, solver, max_rank=max_rank, max_steps=max_steps
        )
        found[name] = solution.tensor
    return {name: float(np.sqrt(np.mean((test.entries(x) - test.values) ** 2))) for name, x in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="ml-1m.zip, ratings.dat or a .mat by weeks, not a download")
    print(run(load_movielens(parser.parse_args().data)))
