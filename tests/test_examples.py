"""Each worked example against its known answer."""

import numpy as np

from experiments.examples import learn_penalty, logistic, poisson, regression, robust


def test_poisson_finds_the_solution_and_its_rank():
    figures = poisson.run(n=1000, max_rank=8)
    assert figures["converged"]
    assert figures["rank"] == [3, 3, 3]
    assert figures["error"] < 1e-6
    assert figures["steps"] < 100


def test_huber_loss_recovers_what_least_squares_cannot():
    figures = robust.run()
    assert figures["huber_error"] < 1e-3
    assert figures["least_squares_error"] > 0.3


def test_logistic_loss_predicts_nearly_as_well_as_the_true_odds():
    figures = logistic.run()
    assert figures["error"] < 0.25
    assert figures["accuracy"] > figures["best_accuracy"] - 0.01 > 0.6


def test_regression_reaches_the_statistical_error():
    figures = regression.run(n=10, samples=500, noise=0.01)
    parameters = 2 * 3 * 2 + sum(r * (10 - r) for r in (2, 3, 2))
    assert figures["rank"] == [2, 3, 2]
    assert figures["error"] < 1.5 * 0.01 * np.sqrt(parameters / (500 - parameters))
    assert figures["unstructured_error"] > 0.5


def test_learned_penalty_is_as_good_as_the_best_of_a_grid():
    figures = learn_penalty.run()
    assert figures["error"] < figures["grid_error"] + 1e-4 < 0.95 * figures["first_error"]
    assert abs(np.log10(figures["weight"] / figures["grid_weight"])) < 0.25
