"""Whether some predictions are better than others."""

import numpy as np
import pytest
from fixtures.stages import scorer_of_zeros


@pytest.mark.parametrize(
    ("ratio", "pieces", "verdicts"),
    [
        (0.999, 1000, (False, False)),
        (0.995, 1000, (True, False)),
        (0.95, 1000, (True, True)),
        (0.5, 1, (True, True)),
        (np.nan, 1000, (False, False)),
    ],
    ids=["too small to matter", "small", "clear", "large on one piece", "diverged"],
)
def test_what_counts_as_better(ratio, pieces, verdicts, rng):
    scorer, old = scorer_of_zeros(np.arange(1000) % pieces), rng.normal(size=1000)
    assert tuple(scorer.better(ratio * old, old, clearly) for clearly in (False, True)) == verdicts
    assert scorer.better(old, ratio * old) == np.isnan(ratio)


def test_chance_is_seldom_clearly_better(rng):
    scorer = scorer_of_zeros(np.arange(1000))
    assert np.mean([scorer.better(*rng.normal(size=(2, 1000)), True) for _ in range(300)]) < 0.05
