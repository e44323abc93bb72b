"""Link prediction in a knowledge graph, by minibatches. The baseline is Adam on the factors, with dropout.

The data are `umls.tar.gz` or `kinship.tar.gz` of the GitHub repository TimDettmers/ConvE (MIT). The first has
the semantic network of the Unified Medical Language System (McCray), and the second the kinship terms of the
Alyawarra (Denham). A tensor holds the log-odds of each (head, relation, tail).
"""

import argparse
import tarfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtucker as jt

PARTS, RANK = ("train", "valid", "test"), (30, 20, 30)


class Graph(NamedTuple):
    """Rows of (head, relation, tail) for each part, with each triple's inverse, and all that are true."""

    triples: dict[str, np.ndarray]
    is_true: np.ndarray

    @classmethod
    def of(cls, named: dict[str, np.ndarray]) -> "Graph":
        rows = np.concatenate(list(named.values()))
        entities, relations = np.unique(rows[:, ::2]), np.unique(rows[:, 1])
        is_true, triples = np.zeros((len(entities), 2 * len(relations), len(entities)), bool), {}
        for part, names in named.items():
            (head, tail), relation = entities.searchsorted(names.T[::2]), relations.searchsorted(names[:, 1])
            triples[part] = np.r_[np.c_[head, relation, tail], np.c_[tail, relation + len(relations), head]]
            is_true[tuple(triples[part].T)] = True
        return cls(triples, is_true)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (head, relation) of the training triples, and a 0 or 1 for each of its tails."""
        labels = np.zeros(self.is_true.shape)
        labels[tuple(self.triples["train"].T)] = 1
        return np.argwhere(labels.any(axis=2)), labels[labels.any(axis=2)]

    def reciprocal_rank(self, x: jt.TuckerTensor, part: str) -> jax.Array:
        """The mean of 1 / rank for each triple's tail, among the tails that make no other true triple."""
        pairs, tails = self.triples[part][:, :2], self.triples[part][:, 2:]
        scores, is_rival = logits(x, pairs), ~self.is_true[tuple(pairs.T)]
        is_ahead = is_rival & ~(scores < jnp.take_along_axis(scores, tails, 1))
        return jnp.mean(1 / (1 + is_ahead.sum(axis=1).astype(scores.dtype)))


def read(path: Path) -> Graph:
    with tarfile.open(path) as archive:
        files: dict = {part: archive.extractfile(f"{part}.txt") for part in PARTS}
        return Graph.of({part: np.loadtxt(file, str) for part, file in files.items()})


def logits(x: jt.TuckerTensor, pairs: np.ndarray | jax.Array) -> jax.Array:
    """The log-odds of every tail, for each (head, relation)."""
    heads, relations, tails = x.factors
    return jnp.einsum("abc,ma,mb->mc", x.core, heads[pairs[:, 0]], relations[pairs[:, 1]]) @ tails.T


def cross_entropy(x: jt.TuckerTensor, pairs: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(logits(x, pairs), labels).sum()


def on_the_manifold(graph: Graph, weight: float, seed: int) -> jt.TuckerTensor:
    f = jt.data_loss(cross_entropy, graph.rows()) + jt.singular_value_penalty(weight, 10, 1)
    solver = jt.Optax(batch_size=512, validation_loss=lambda x: -graph.reciprocal_rank(x, "valid"))
    x0 = jt.random_tucker(jax.random.key(seed), graph.is_true.shape, RANK)
    return jt.minimize(f, x0, solver, max_steps=300).tensor


def on_the_factors(graph: Graph, dropout: float, seed: int) -> jt.TuckerTensor:
    """6000 steps, and the best of every hundredth point by the validation triples."""
    pairs, labels = map(jnp.asarray, graph.rows())
    optimizer = optax.adam(0.01)

    def dropped(key: jax.Array, a: jax.Array) -> jax.Array:
        return jnp.where(jax.random.bernoulli(key, 1 - dropout, a.shape), a / (1 - dropout), 0)

    def loss(x: jt.TuckerTensor, key: jax.Array) -> jax.Array:
        keys, (heads, relations, tails) = jax.random.split(key, 3), x.factors
        rows = jax.random.randint(keys[0], (128,), 0, len(pairs))
        head, relation = dropped(keys[1], heads[pairs[rows, 0]]), relations[pairs[rows, 1]]
        hidden = dropped(keys[2], jnp.einsum("abc,ma,mb->mc", x.core, head, relation))
        return optax.sigmoid_binary_cross_entropy(hidden @ tails.T, labels[rows]).sum()

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        updates, moments = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), moments), None

    @jax.jit
    def some_steps(carry: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        carry, _ = jax.lax.scan(step, carry, jax.random.split(key, 100))
        return carry, graph.reciprocal_rank(carry[0], "valid")

    rng = np.random.default_rng(seed)
    sizes = [RANK, *zip(graph.is_true.shape, RANK, strict=True)]
    core, *factors = (0.2 * rng.standard_normal(size) for size in sizes)
    x = jt.TuckerTensor(core, factors)
    carry, seen = (x, optimizer.init(x)), []
    for key in jax.random.split(jax.random.key(seed), 60):
        carry, score = some_steps(carry, key)
        seen.append((float(score), carry[0]))
    return max(seen, key=lambda pair: pair[0])[1]


def by_frequency(graph: Graph) -> jt.TuckerTensor:
    """How often each tail occurs with the relation in the training triples. Noise breaks the ties."""
    entities, relations, _ = graph.is_true.shape
    counts = 0.1 * np.random.default_rng(0).random((1, relations, entities))
    np.add.at(counts[0], tuple(graph.triples["train"][:, 1:].T), 1)
    return jt.TuckerTensor(counts, [np.ones((entities, 1)), np.eye(relations), np.eye(entities)])


def tuned(graph: Graph, train: Callable[..., jt.TuckerTensor], strengths: list[float], seeds: int) -> dict:
    """The strength that the validation triples prefer, and with it the test scores of new seeds."""
    seconds = []

    def score(strength: float, seed: int, part: str) -> float:
        begun = time.perf_counter()
        x = jax.block_until_ready(train(graph, strength, seed))
        seconds.append(time.perf_counter() - begun)
        return float(graph.reciprocal_rank(x, part))

    best = max(strengths, key=lambda strength: score(strength, 0, "valid"))
    scores = [round(score(best, seed, "test"), 3) for seed in range(1, seeds + 1)]
    return {"strength": best, "test": scores, "first": round(seconds[0], 1), "later": round(seconds[-1], 1)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the file umls.tar.gz")
    graph = read(parser.parse_args().path)
    print("Optax(), with a penalty:", tuned(graph, on_the_manifold, [0.03, 0.06, 0.12, 0.24], 3))
    print("Adam on the factors, with dropout:", tuned(graph, on_the_factors, [0.05, 0.1, 0.2, 0.3], 3))
    print(f"The relation's most frequent tails: {graph.reciprocal_rank(by_frequency(graph), 'test'):.3f}")
