"""The short cuts that save time change no result."""

import numpy as np
import pytest
import reference as ref

import jaxtucker as jt


@pytest.mark.parametrize(("shape", "shares"), [((9, 8, 7), (0.6, 0.64)), ((60, 50, 25), (0.3, 0.31))])
def test_a_few_more_entries_compile_nothing(shape, shares, rng, compiled):
    truth, draws = ref.dense(*ref.random_parts(rng, shape, (2, 2, 2))), rng.random(shape)
    for share in shares:
        compiled()
        fit = jt.complete(np.where(draws < share, truth, np.nan), max_rank=3, ordered=(), gaps="scattered")
        ref.assert_close(fit.filled(), truth, 1e-8)
    assert compiled() == []


@pytest.mark.slow
def test_exact_data_past_the_first_bound_get_back_to_float64(rng):
    truth = ref.dense(*ref.orthonormal_parts(rng, (400, 350), (20, 20)))
    fit = jt.complete(np.where(rng.random(truth.shape) < 0.5, truth, np.nan), ordered=())
    assert fit.path[0].bound < fit.rank == (20, 20)
    ref.assert_close(fit.filled(), truth, 1e-10)
