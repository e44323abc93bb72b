"""Multinomial regression on scikit-learn's digits, with an 8×8×10 weight tensor and a bias."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import jaxtucker as jt


def logits(params: Any, images: Any) -> jax.Array:
    return jnp.einsum("nij,ijc->nc", images, params["weight"].to_dense()) + params["bias"][None, :]


def cross_entropy(params: Any, images: Any, labels: Any) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).sum()


def loss(params: Any, images: Any, labels: Any) -> jax.Array:
    """scikit-learn's objective for C = 1."""
    return cross_entropy(params, images, labels) + jt.inner(params["weight"], params["weight"]) / 2


def run() -> dict:
    """Fit at any rank beside scikit-learn, and at the rank that a quarter of the training images pick."""
    digits = load_digits()
    images, test_images, labels, test_labels = train_test_split(
        digits.images / 16, digits.target, test_size=0.3, random_state=0, stratify=digits.target
    )
    start = {"weight": jt.random_tucker(jax.random.key(0), (8, 8, 10), 1), "bias": np.zeros(10)}

    def figures(solution: jt.Solution) -> dict:
        accuracy = float(np.mean(np.argmax(logits(solution.params, test_images), axis=1) == test_labels))
        return {
            "value": float(solution.value),
            "accuracy": accuracy,
            "rank": solution.rank.tolist(),
            "steps": int(solution.steps),
            "success": bool(solution.success),
        }

    full = jt.minimize(loss, start, jt.TRAM(significance=0.0), max_rank=(8, 8, 10), args=(images, labels))
    fit, held, fit_labels, held_labels = train_test_split(
        images, labels, test_size=0.25, random_state=0, stratify=labels
    )
    solver = jt.TRAM(validation_loss=lambda params, *_: cross_entropy(params, held, held_labels))
    chosen = jt.minimize(loss, start, solver, max_rank=(8, 8, 10), args=(fit, fit_labels))

    plain = LogisticRegression(tol=1e-10, max_iter=10_000).fit(images.reshape(-1, 64), labels)
    theirs = {
        "weight": jt.TuckerTensor(plain.coef_.T.reshape(8, 8, 10), [np.eye(n) for n in (8, 8, 10)]),
        "bias": plain.intercept_,
    }
    baseline = {
        "value": float(loss(theirs, images, labels)),
        "accuracy": plain.score(test_images.reshape(-1, 64), test_labels),
    }
    return {"significance=0": figures(full), "validation_loss": figures(chosen), "scikit-learn": baseline}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, found in run().items():
        print(name, found)
