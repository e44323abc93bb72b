"""The units and the guessed bounds of each variable."""

import numpy as np
from fixtures.stages import sample

from jaxtucker.completion.scaling.scale import Scale
from jaxtucker.sampling.sample import Sample


def test_bounds_are_guessed_from_the_sign_and_from_a_common_largest_reading(rng):
    normal = rng.normal(size=500)
    table = np.column_stack([normal, np.exp(normal), normal > 2, (50 + 40 * normal).clip(0, 100)])
    scale = Scale.of(sample(table), 1, np.nan, np.nan)
    assert scale.low.tolist() == [-np.inf, 0, 0, 0] and scale.high.tolist() == [np.inf, np.inf, 1, 100]
    wider = scale.allowing(np.full(4, -1), np.full(4, 50), (np.array([np.nan, 0, np.nan, np.nan]), np.nan))
    assert wider.low.tolist() == [-np.inf, 0, -np.inf, -np.inf] and wider.high[2:].tolist() == [np.inf, 100]


def test_a_variable_that_is_constant_but_for_rounding_is_constant(rng):
    shares = rng.dirichlet(np.ones(3), 100).astype(np.float32)
    table = np.column_stack([shares, shares.sum(axis=1)])
    scale = Scale.of(Sample.of(table), 1)
    assert np.ptp(table[:, 3]) > 0 and np.abs(scale.standard_values(0.99, np.array([[0, 3]]))) < 0.02
