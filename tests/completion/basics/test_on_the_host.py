"""Neighbours along a mode, and Tucker tensors in NumPy."""

import numpy as np
import pytest
from fixtures.series import STEPS, lines, runs, walks
from fixtures.stages import sample

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.neighbours import beyond, interpolate


def test_interpolation_is_numpy_s(rng):
    data, gap, places = walks(rng), runs(rng, 0.4, 3), rng.uniform(0, 50, STEPS)
    found = interpolate(sample(data, gap), 1, places, np.argwhere(gap))
    np.testing.assert_allclose(found, lines(data, gap, places)[gap])


def test_cells_beyond_the_span_of_their_series(rng):
    seen, places = rng.random((30, 6)) < 0.3, rng.permutation(6) ** 2.0
    expected = [
        [not ((places[row] <= at).any() and (places[row] >= at).any()) for at in places] for row in seen
    ]
    assert not seen.any(axis=1).all()
    np.testing.assert_array_equal(beyond(seen, 1, places), expected)


@pytest.mark.parametrize("count", [5, 3000])
def test_a_model_on_the_host(count, rng):
    array, cells = rng.normal(size=(7, 3, 30)), rng.integers((7, 3, 30), size=(count, 3))
    model = HostTucker.of(array)
    assert model.core.shape == (7, 3, 21)
    np.testing.assert_allclose((model + model).compressed().at(cells), 2 * array[tuple(cells.T)])
    assert 0 < np.linalg.norm(model.compressed(8.0).dense() - array) <= 8.0
