"""The weights of a blend."""

import numpy as np
import pytest
from fixtures.stages import scorer_of_zeros

from jaxtucker.completion.blending import stacking


def test_each_group_gets_the_candidate_that_suits_it(rng):
    """The first is exact but for a few entries, on which it is so far off that it loses overall."""
    ends, zeros = np.arange(60) < 12, np.zeros(60, int)
    predictions = np.c_[5.0 * ends, rng.normal(size=60) / 10]
    scorer = scorer_of_zeros(np.arange(60))
    shares = stacking.stack(scorer, predictions, np.stack([1 * ends, zeros]), (2, 2))
    np.testing.assert_allclose(shares[0], [[1, 0], [1, 0]], atol=1e-4)
    np.testing.assert_allclose(shares.sum(axis=-1), 1)


@pytest.mark.parametrize(
    ("noise", "pieces", "least", "most"),
    [(0, 6, 1, 1), (0.5, 600, 0.75, 0.85), (0.5, 1, 0, 0), (2, 6, 0, 0.2)],
    ids=["exact", "clearly better", "better on one piece", "worse"],
)
def test_shares_leave_the_usual_ones_as_far_as_the_evidence_goes(noise, pieces, least, most, rng):
    """Against an error of 1, the best share of a candidate with an independent error s is 1 / (1 + s²)."""
    zeros, predictions = np.zeros(600, int), rng.normal(size=(600, 2)) * [1, noise]
    scorer = scorer_of_zeros(np.arange(600) % pieces)
    shares = stacking.stack(scorer, predictions, zeros[None], (2,))
    shares = stacking.tempered(shares, np.array([1.0, 0.0]), scorer, predictions, zeros[None])
    assert least - 1e-4 <= shares[0, 1] <= most + 1e-4
    np.testing.assert_allclose(shares[1], shares[0], atol=1e-6)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
