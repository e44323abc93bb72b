"""Kriging's power transforms."""

import numpy as np
from fixtures.stages import sample

from jaxtucker.completion.candidates.kriging.transform import Transform
from jaxtucker.completion.scaling.scale import Scale


def test_transforms_invert_and_suit_each_variable(rng):
    normal = rng.normal(size=(2000, 4))
    known = sample(np.c_[np.exp(2 * normal[:, 0]), normal[:, 1], rng.poisson(0.3, 2000), np.full(2000, 3.0)])
    scale = Scale.of(known, 1, np.nan)
    standard, which = scale.standard(known), known.indices[:, 1]
    transform = Transform.of(standard, scale, 1.0)
    assert transform.power[0] < 0.1 and transform.power[1] == 1 and scale.low.tolist() == [0, -np.inf, 0, 3]
    assert scale.high.tolist() == [np.inf, np.inf, np.inf, 3]
    np.testing.assert_allclose(
        transform.back(transform.forward(standard.values, which), which), standard.values, atol=1e-9
    )
