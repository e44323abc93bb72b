"""Each worked example against its known answer."""

import jax
import numpy as np
import pytest

import jaxtucker as jt
from experiments.examples import learn_penalty, links, logistic, poisson, regression, robust


@pytest.mark.slow
def test_poisson_meets_its_tolerance_at_a_low_rank():
    figures = poisson.run(n=24, rtol=1e-3, max_rank=6)
    assert figures["converged"] and figures["error"] < 2e-3 and max(figures["rank"]) <= 5
    assert poisson.run(n=24, rtol=1e-7, max_rank=6)["status"] == jt.Status.RANK_LIMIT


def test_huber_loss_recovers_what_least_squares_cannot():
    figures = robust.run()
    assert figures["huber_error"] < 1e-3
    assert figures["least_squares_error"] > 0.3


def test_logistic_loss_predicts_nearly_as_well_as_the_true_odds():
    figures = logistic.run()
    assert figures["error"] < 0.25
    assert figures["accuracy"] > figures["best_accuracy"] - 0.01 > 0.6


@pytest.mark.slow
def test_regression_reaches_the_statistical_error():
    figures = regression.run(n=10, samples=500, noise=0.01)
    parameters = 2 * 3 * 2 + sum(r * (10 - r) for r in (2, 3, 2))
    assert figures["rank"] == [2, 3, 2]
    assert figures["error"] < 1.5 * 0.01 * np.sqrt(parameters / (500 - parameters))
    assert figures["unstructured_error"] > 0.5


@pytest.mark.slow
def test_learned_penalty_is_as_good_as_the_best_of_a_grid():
    figures = learn_penalty.run()
    assert figures["error"] < figures["grid_error"] + 1e-4 < 0.95 * figures["first_error"]
    assert abs(np.log10(figures["weight"] / figures["grid_weight"])) < 0.25


@pytest.mark.slow
def test_links_are_predicted_far_better_than_by_their_frequency(tmp_path, graph_file):
    graph = links.read(graph_file(tmp_path / "graph.tar.gz"))
    # Optax is not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        by_adam = links.on_the_factors(graph, 0.2, 0)
    fits = links.on_the_manifold(graph, 0.06, 0), by_adam, links.by_frequency(graph)
    ours, adam, frequency = (graph.reciprocal_rank(x, "test") for x in fits)
    assert ours > 0.9 and adam > 0.9 and frequency < 0.3
