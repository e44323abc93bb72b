"""Projections and the retraction against dense formulas, and the paper's statements about them."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from reference import assert_close

import jaxtucker as jt

# The shape and bound of each order. In order 4, the bound of mode 1 is its dimension.
VARIETIES = {2: ((8, 7), (4, 4)), 3: ((7, 6, 5), (4, 3, 3)), 4: ((5, 3, 4, 4), (3, 3, 2, 2))}
AT_THE_BOUND = [bound for _, bound in VARIETIES.values()]
ONE_MODE_BELOW = [(2, 3, 3), (4, 2, 3), (4, 3, 2), (1, 3, 2, 2), (3, 2, 2, 2), (3, 3, 2, 1)]
MORE_MODES_BELOW = [(1, 1), (2, 2), (1, 1, 1), (2, 2, 2), (3, 3, 1), (1, 1, 1, 1), (2, 3, 1, 2)]
RANKS = AT_THE_BOUND + ONE_MODE_BELOW + MORE_MODES_BELOW

each_rank = pytest.mark.parametrize("rank", RANKS, ids=str)
seeds = st.integers(0, 2**32 - 1)


class Case:
    """A point `x` of this rank, its dense form, and an array `a` to project.

    The point has the bound's width, so all ranks of an order share their compiled programs. Its
    factors are not orthonormal, and its core has no zeros that would give the rank away.
    """

    def __init__(self, rank, seed=0):
        rng = np.random.default_rng(seed)
        self.shape, self.bound = VARIETIES[len(rank)]
        core, factors = ref.pad(*ref.orthonormal_parts(rng, self.shape, rank), self.bound)
        mix = [np.linalg.qr(rng.standard_normal((r, r)))[0] * rng.uniform(0.7, 1.4, r) for r in self.bound]
        factors = [u @ np.linalg.inv(m) for u, m in zip(factors, mix, strict=True)]
        self.x = jt.TuckerTensor(ref.dense(core, mix), factors)
        self.dense, self.a, self.key = dense(self.x), rng.standard_normal(self.shape), jax.random.key(seed)

    def cone(self, **options):
        return jt.project_cone(self.x, self.a, self.bound, key=self.key, **options)

    def partial(self, term):
        return jt.project_partial(self.x, self.a, self.bound, key=self.key, term=term)

    def bases(self, v):
        """The Sₖ = [Uₖ Ũₖ,₁] that `v` was projected with, after checking that they are such."""
        bases = [np.asarray(s) for s in v.base.factors]
        for s, r in zip(bases, self.bound, strict=True):
            assert_close(s.T @ s, np.eye(r))
        assert_close(ref.core_term(self.dense, bases), self.dense)
        return bases


_to_dense = jax.jit(lambda v: v.to_dense())


def dense(x):
    return ref.dense(x.core, x.factors) if isinstance(x, jt.TuckerTensor) else np.asarray(_to_dense(x))


def within(a, bound):
    return np.all(np.less_equal(ref.tucker_rank(a), bound))


@each_rank
def test_tangent_projection(rank):
    case = Case(rank)
    found = dense(jt.project_tangent(case.x, case.a))
    assert_close(found, ref.project_tangent(case.dense, case.a))
    assert_close(found, ref.project_tangent_by_least_squares(case.dense, case.a))


@each_rank
def test_approximate_projection(rank):
    case = Case(rank)
    v = case.cone()
    assert_close(dense(v), ref.project_cone(case.dense, case.a, case.bases(v)))


@pytest.mark.parametrize("rank", AT_THE_BOUND, ids=str)
def test_at_the_bound_the_cone_is_the_tangent_space(rank):
    case = Case(rank)
    assert_close(dense(case.cone()), ref.project_tangent(case.dense, case.a))


def test_a_point_narrower_than_the_bound(rng):
    case = Case((2, 2, 2))
    case.x = jt.TuckerTensor(*ref.random_parts(rng, case.shape, (2, 2, 2)))
    case.dense = dense(case.x)
    v = case.cone()
    assert_close(dense(v), ref.project_cone(case.dense, case.a, case.bases(v)))


def test_a_point_wider_than_its_dimensions(rng):
    x, a = jt.TuckerTensor(*ref.random_parts(rng, (5, 3), (4, 4))), rng.standard_normal((5, 3))
    assert_close(dense(jt.project_tangent(x, a)), a)


def test_the_cone_at_zero_is_the_variety():
    case = Case((1, 1, 1))
    case.x, case.dense = case.x * 0, case.dense * 0
    v = case.cone()
    assert_close(dense(v), ref.core_term(case.a, case.bases(v)))
    assert_close(dense(jt.retract(v)), dense(v))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_tangent_space_does_not_depend_on_scale(scale):
    case = Case((2, 2, 2))
    assert_close(dense(jt.project_tangent(case.x * scale, case.a)), ref.project_tangent(case.dense, case.a))


def test_the_key_chooses_the_spare_columns():
    case = Case((2, 2, 2))
    first, again = dense(case.cone()), dense(case.cone())
    case.key = jax.random.key(1)
    np.testing.assert_array_equal(first, again)
    assert norm(dense(case.cone()) - first) > 0.1 * norm(first)


@pytest.mark.parametrize("kind", ["tucker", "observations"])
def test_other_operands_stand_for_their_dense_form(rng, kind):
    case = Case((2, 3, 3))
    if kind == "tucker":
        case.a = jt.TuckerTensor(*ref.random_parts(rng, case.shape, (5, 4, 4)))
        a = dense(case.a)
    else:
        mask, weights = rng.random(case.shape) < 0.5, rng.random(case.shape)
        case.a, a = jt.Observations.from_dense(case.a, mask, weights=weights), case.a * mask * weights
    assert_close(dense(jt.project_tangent(case.x, case.a)), ref.project_tangent(case.dense, a))
    assert_close(dense(case.cone(sweeps=1)), ref.project_cone_exactly(case.dense, a, 0, case.bound[0]))


def test_projecting_a_vector_from_another_point_transports_it():
    here, v = Case((2, 2)), Case((4, 4), seed=1).cone()
    assert_close(dense(jt.project_tangent(here.x, v)), ref.project_tangent(here.dense, dense(v)))


def test_arithmetic_of_tangent_vectors(rng):
    case = Case((2, 2))
    v, w = (jt.project_tangent(case.x, a) for a in rng.standard_normal((2, *case.shape)))
    assert_close(dense(2 * v - w), 2 * dense(v) - dense(w))
    assert_close(v.inner(w), np.vdot(dense(v), dense(w)))


@pytest.mark.parametrize("order", VARIETIES)
@given(data=st.data(), seed=seeds)
def test_the_projection_is_orthogonal_to_what_it_leaves(order, data, seed):
    """⟨A, P̃A⟩ = ‖P̃A‖², and no less than in the tangent space."""
    case = Case(data.draw(st.sampled_from([r for r in RANKS if len(r) == order])), seed)
    v = case.cone()
    assert_close(np.vdot(case.a, dense(v)), norm(dense(v)) ** 2)
    assert_close(jax.jit(jt.TangentVector.norm)(v), norm(dense(v)))
    assert norm(dense(v)) >= (1 - 1e-12) * norm(ref.project_tangent(case.dense, case.a))


@pytest.mark.parametrize("rank", MORE_MODES_BELOW, ids=str)
@given(seed=seeds)
def test_no_sweep_lowers_the_norm(rank, seed):
    case = Case(rank, seed)
    vectors = [case.cone(sweeps=sweeps) for sweeps in range(4)]
    norms = [norm(dense(v)) for v in vectors]
    assert norms[1] > norms[0]
    assert all(after >= (1 - 1e-12) * before for before, after in itertools.pairwise(norms))
    assert_close(dense(vectors[-1]), ref.project_cone(case.dense, case.a, case.bases(vectors[-1])))


@pytest.mark.parametrize("rank", ONE_MODE_BELOW, ids=str)
def test_one_sweep_is_exact_for_one_mode_below_its_bound(rank):
    case = Case(rank)
    (mode,) = np.flatnonzero(np.less(rank, case.bound))
    assert_close(
        dense(case.cone(sweeps=1)), ref.project_cone_exactly(case.dense, case.a, mode, case.bound[mode])
    )


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_matrices_have_the_closed_forms(rank):
    case = Case((rank, rank))
    assert_close(dense(jt.project_tangent(case.x, case.a)), ref.project_matrix_cone(case.dense, case.a, rank))
    v = case.cone(sweeps=300)
    assert_close(dense(v), ref.project_matrix_cone(case.dense, case.a, 4), 1e-8)
    u, s, vt = np.linalg.svd(case.dense + dense(v))
    assert_close(dense(jt.retract(v, 1.0)), u[:, :4] * s[:4] @ vt[:4])


@each_rank
def test_partial_projections(rank):
    case = Case(rank)
    expected = ref.partial_projections(case.dense, case.a, case.bases(case.partial(0)))
    for term, part in enumerate(expected):
        np.testing.assert_allclose(dense(case.partial(term)), part, atol=1e-10)
    assert_close(dense(case.partial(None)), max(expected, key=norm))


@given(st.sampled_from(RANKS), seeds, st.floats(-10, 10))
def test_partial_projections_need_no_retraction(rank, seed, step):
    case = Case(rank, seed)
    for term in range(len(rank) + 1):
        v = dense(case.partial(term))
        assert within(case.dense + step * v, case.bound)
        assert np.vdot(case.a, v) == pytest.approx(norm(v) ** 2)
    assert norm(dense(case.partial(None))) >= norm(dense(case.cone())) / (len(rank) + 1) ** 0.5


@each_rank
def test_retraction_is_the_hosvd(rank):
    case = Case(rank)
    v = case.cone()
    y = jt.retract(v, 0.7)
    assert y.rank == case.bound
    assert_close(dense(y), ref.hosvd(case.dense + 0.7 * dense(v), case.bound))
    assert_close(dense(jt.retract(v, 0.0)), case.dense)


@each_rank
def test_retraction_agrees_with_the_line_to_first_order(rank):
    case = Case(rank)
    v = case.cone()
    coarse, fine = (norm(dense(jt.retract(v, s)) - case.dense - s * dense(v)) for s in (1e-4, 1e-5))
    assert fine < coarse / 80


@given(st.sampled_from(RANKS), seeds, st.floats(1e-3, 1e3))
def test_retraction_moves_a_bounded_distance(rank, seed, step):
    case, d = Case(rank, seed), len(rank)
    v = case.cone()
    assert norm(dense(jt.retract(v, step)) - case.dense) <= (1 + d / (d + 1) ** 0.5) * step * norm(dense(v))
