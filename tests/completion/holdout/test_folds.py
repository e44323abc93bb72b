"""Held-out entries are missing in the way that the gaps are."""

import numpy as np
import pytest
from fixtures.stages import sample

from jaxtucker.completion.basics.options import Gaps
from jaxtucker.completion.holdout.folds import hold_out
from jaxtucker.completion.holdout.imitation import empty_by_chance, imitate
from jaxtucker.sampling.sample import Sample


def blocky(rng, *draws):
    """Gaps of a 20×24×60 tensor in blocks, `draws` of them along each mode."""
    return np.kron(rng.random(draws) >= 0.7, np.ones(np.array([20, 24, 60]) // draws)) > 0


def following(cells):
    """How often the next cell along each mode is one of them too."""
    return [(cells & np.roll(cells, 1, k)).sum() / cells.sum() for k in range(3)]


def held_cells(known, rows):
    return known.take(rows).mask()


@pytest.mark.parametrize(
    ("draws", "expected"),
    [
        ((20, 24, 60), Gaps("scattered")),
        ((20, 24, 1), Gaps("fibres", 2, 60)),
        ((1, 24, 60), Gaps("fibres", 0, 20)),
        # Blocks of 10 steps follow each other with a chance of 0.3, so a run has 14 on average.
        ((20, 24, 6), Gaps("runs", 2, pytest.approx(14, abs=5))),
    ],
)
@pytest.mark.parametrize("fits_array", [True, False])
def test_gaps_are_recognized(fits_array, draws, expected, rng, monkeypatch):
    if not fits_array:
        monkeypatch.setattr("jaxtucker.sampling.sample._LARGEST_ARRAY", 1000)
        monkeypatch.setattr("jaxtucker.completion.holdout.imitation._CORNER", 15_000)
    known = sample(np.ones((20, 24, 60)), blocky(rng, *draws))
    holdout = imitate(known, {}, None, rng)
    assert holdout.gaps[np.argmax(holdout.shares)] == expected


@pytest.mark.parametrize("gaps", [Gaps("scattered"), Gaps("fibres", 1, 24), Gaps("runs", 2, 10)], ids=str)
def test_holdouts_look_like_the_gaps_that_are_named(gaps, rng):
    known = sample(np.ones((20, 24, 60)))
    known = known.without(known.indices[:, 0] == 0)
    folds = hold_out(known, gaps, 0.1, rng).folds
    assert np.sum(folds, axis=0).max() == 1
    for held in (held_cells(known, fold) for fold in folds):
        assert not held[0].any() and held[1:].mean() == pytest.approx(0.1, rel=0.1)
        expected = {"scattered": [0.1, 0.1, 0.1], "fibres": [0.1, 1, 0.1], "runs": [0.1, 0.1, 0.9]}
        assert following(held) == pytest.approx(expected[gaps.kind], abs=0.07)


@pytest.mark.parametrize("draws", [(20, 24, 6), (20, 1, 10), (5, 6, 60)], ids=["runs", "outages", "clouds"])
def test_copies_have_the_shape_of_the_gaps(draws, rng):
    gap = blocky(rng, *draws)
    known = sample(np.ones(gap.shape), gap)
    holdout = imitate(known, {2: np.arange(60.0)}, 0.1, rng)
    assert np.sum(holdout.folds, axis=0).max() == 1 and holdout.folds[0].mean() == pytest.approx(0.1, rel=0.3)
    copied = held_cells(known, holdout.folds[0] & (holdout.kinds == np.argmax(holdout.shares)))
    np.testing.assert_array_equal(np.greater(following(copied), 0.5), np.greater(following(gap), 0.5))


def test_sparse_data_get_no_array():
    known = Sample(np.int32([[0, 0, 0], [1, 1, 1], [9999, 1, 1]]), np.ones(3), np.ones(3), (10**4,) * 3)
    assert not known.fits_array and imitate(known, {}, None, np.random.default_rng(0)).gaps == [
        Gaps("scattered")
    ]


def test_whole_pixels_are_told_from_scattered_gaps_when_few_are_known():
    assert not empty_by_chance(9000, 10_000, 3, 0.1) and empty_by_chance(7400, 10_000, 3, 0.1)


def test_a_fibre_that_is_held_out_leaves_no_entry_to_train_on(rng):
    absent = np.add.outer(np.arange(8), np.arange(4))[:, None] % 5 < 2
    known = sample(np.ones((8, 120, 4)), absent | (rng.random((8, 120, 4)) < 0.1)).known()
    holdout = imitate(known, {}, None, rng)
    assert len(holdout.folds) > 1 and np.sum(holdout.folds, axis=0).max() == 1
    for fold in holdout.folds:
        held = held_cells(known, fold & (holdout.kinds == 1)).any(axis=1)
        assert held.any() and not held_cells(known, ~fold).any(axis=1)[held].any()
