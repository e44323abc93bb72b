"""Complex values at observed entries, and in files."""

import jax
import numpy as np
import pytest
import reference as ref
from slopes import slope_check

import jaxtucker as jt


@pytest.mark.parametrize(("shape", "count"), [((6, 5, 4), 80), ((300, 200, 100), 500)])
@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_entries_and_their_derivatives(shape, count, platform, rng):
    parts, indices = ref.random_parts(rng, shape, (2, 3, 2), complex), ref.random_indices(rng, shape, count)
    obs = jt.Observations.from_coo(indices, ref.normal(rng, count, complex), shape).with_kernels(platform)
    ref.assert_close(slope_check(obs.entries)(jt.TuckerTensor(*parts)), ref.entries(*parts, indices))


def test_observations_are_projected_as_an_array_with_zeros_and_give_a_start(rng):
    parts, mask = ref.orthonormal_parts(rng, (12, 11, 10), (2, 2, 2), complex), rng.random((12, 11, 10)) < 0.7
    x, a = jt.TuckerTensor(*parts), ref.dense(*parts)
    obs = jt.Observations.from_dense(a, mask)
    projected = jax.jit(lambda x, obs: jt.project_tangent(x, obs).to_dense())(x, obs)
    ref.assert_close(projected, ref.project_tangent(a, a * mask))
    assert np.linalg.norm(jt.spectral_start(obs, 2).to_dense() - a) < 0.4 * np.linalg.norm(a)


def test_they_are_saved_whole_or_refused(rng, tmp_path):
    x = jt.TuckerTensor(*ref.random_parts(rng, (4, 3), (2, 2), complex))
    obs = jt.Observations.from_dense(ref.normal(rng, (4, 3), complex), weights=rng.random((4, 3)))
    jt.save(tmp_path / "x.jt", x)
    jax.tree.map(np.testing.assert_array_equal, jt.load(tmp_path / "x.jt"), x)
    for refuse in (lambda: jt.complete(obs), lambda: jt.write_tns(tmp_path / "a.tns", obs)):
        with pytest.raises(TypeError, match="complex"):
            refuse()
