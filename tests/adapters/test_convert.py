"""Sparse tensors and Tucker tensors of SciPy, JAX, TensorLy and pyttb, through the real libraries."""

import sys

import numpy as np
import pytest
import pyttb
import scipy.sparse
import tensorly
from fixtures.small import CORE, FACTORS, GAPPY, KNOWN, RANK, SHAPE, TRUTH, complete, frame
from jax.experimental.sparse import BCOO, BCSR, COO, CSC, CSR
from reference import assert_close
from tensorly.decomposition import tucker

import jaxtucker as jt

INDICES, VALUES = np.argwhere(KNOWN), TRUTH[KNOWN]


def coo_array(indices, values):
    try:
        return scipy.sparse.coo_array((values, tuple(indices.T)), shape=SHAPE)
    except (TypeError, ValueError):
        pytest.skip("SciPy has sparse arrays of order 3 from version 1.15")


@pytest.fixture(params=["coo_array", "BCOO", "sptensor"])
def sparse(request):
    return {
        "coo_array": coo_array,
        "BCOO": lambda indices, values: BCOO((values, indices), shape=SHAPE),
        "sptensor": lambda indices, values: pyttb.sptensor(indices, values[:, None], SHAPE),
    }[request.param]


def with_gaps(obs):
    array = np.full(obs.shape, np.nan)
    array[tuple(np.asarray(obs.indices).T)] = obs.values
    return array


def test_stored_entries_are_the_known_ones_even_zeros(sparse):
    assert (VALUES == 0).any()
    np.testing.assert_array_equal(with_gaps(jt.as_observations(sparse(INDICES, VALUES))), GAPPY)


def test_a_stored_nan_is_missing(sparse):
    everything = sparse(np.argwhere(np.ones(SHAPE)), GAPPY.ravel())
    np.testing.assert_array_equal(with_gaps(jt.as_observations(everything)), GAPPY)


def test_repeats_are_refused_or_merged(sparse):
    twice = sparse(np.vstack([INDICES, INDICES]), np.r_[VALUES, 2 * VALUES])
    with pytest.raises(ValueError, match=r"duplicate index \(0, 0, 1\)"):
        jt.as_observations(twice)
    np.testing.assert_array_equal(with_gaps(jt.as_observations(twice, duplicates="sum")), 3 * GAPPY)


@pytest.mark.parametrize("guess", [jt.Observations.from_coo, jt.Observations.from_dense])
def test_the_constructors_point_to_as_observations(sparse, guess):
    with pytest.raises(TypeError, match="as_observations"):
        guess(sparse(INDICES, VALUES))


def test_complete_takes_sparse_tensors(sparse):
    assert_close(complete(sparse(INDICES, VALUES)).filled(), TRUTH, 1e-5)


MATRICES = {
    "csr_array": scipy.sparse.csr_array,
    "csc_matrix": scipy.sparse.csc_matrix,
    "dok_array": scipy.sparse.dok_array,
    "padded BCOO": lambda a: BCOO((np.r_[a[a != 0], 0], np.r_[np.argwhere(a), [a.shape]]), shape=a.shape),
    "batched BCOO": lambda a: BCOO(
        (np.c_[[2.0, 4], [0, 6]], np.array([[[1], [3]], [[0], [2]]])), shape=a.shape
    ),
    "BCSR": lambda a: BCSR((a[a != 0], np.nonzero(a)[1], np.array([0, 1, 3])), shape=a.shape),
}


@pytest.mark.parametrize("name", MATRICES)
def test_other_layouts(name):
    obs = jt.as_observations(MATRICES[name](np.array([[0.0, 2, 0], [4, 0, 6]])))
    np.testing.assert_array_equal(with_gaps(obs), [[np.nan, 2, np.nan], [4, np.nan, 6]])


STORED = scipy.sparse.coo_array(([1.0, 0, 2, 3], ([0, 1, 3, 2], [0, 2, 2, 3])), shape=(4, 4))


def listed(x):
    obs = jt.as_observations(x)
    return sorted(zip(map(tuple, obs.indices.tolist()), obs.values.tolist(), strict=True))


def padded(kind, *parts):
    """JAX's formats may have room after their last entry."""
    data, indices, pointers = parts
    return kind((np.r_[data, 0], np.r_[indices, 0].astype(np.int32), pointers), shape=STORED.shape)


EXACT = {
    **{f: lambda a, f=f: a.asformat(f) for f in ("coo", "csr", "csc", "dok", "lil")},
    "bsr of single entries": lambda a: a.tobsr((1, 1)),
    "JAX's CSR": lambda a: padded(CSR, *(getattr(a.tocsr(), p) for p in ("data", "indices", "indptr"))),
    "JAX's CSC": lambda a: padded(CSC, *(getattr(a.tocsc(), p) for p in ("data", "indices", "indptr"))),
    "BCSR": lambda a: padded(BCSR, *(getattr(a.tocsr(), p) for p in ("data", "indices", "indptr"))),
    "JAX's COO": lambda a: COO((a.data, a.row, a.col), shape=a.shape),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", EXACT)
def test_every_format_of_single_entries_keeps_a_stored_zero(name):
    assert listed(EXACT[name](STORED)) == [((0, 0), 1), ((1, 2), 0), ((2, 3), 3), ((3, 2), 2)]


PADDING = {
    "bsr": lambda a: a.tobsr((2, 2)),
    "dia": lambda a: a.todia(),
    "BCOO of dense rows": lambda a: BCOO((a.toarray(), np.arange(4)[:, None]), shape=a.shape),
    "JAX's COO": lambda a: COO.fromdense(a.toarray(), nse=5),
}


@pytest.mark.parametrize("name", PADDING)
def test_padding_is_no_observation(name):
    with pytest.warns(UserWarning, match="pads with zeros, so its .* stored zeros count as gaps"):
        assert listed(PADDING[name](STORED)) == [((0, 0), 1), ((2, 3), 3), ((3, 2), 2)]


def test_a_sparse_tensor_without_entries_is_refused():
    for empty in (pyttb.sptensor(shape=SHAPE), scipy.sparse.coo_array((3, 3))):
        with pytest.raises(ValueError, match="no observed entries"):
            jt.as_observations(empty)


def test_dense_input():
    obs = jt.as_observations(GAPPY)
    assert jt.as_observations(obs) is obs
    np.testing.assert_array_equal(with_gaps(obs), GAPPY)
    np.testing.assert_array_equal(with_gaps(jt.as_observations(pyttb.tensor(GAPPY))), GAPPY)
    assert_close(complete(pyttb.tensor(GAPPY)).filled(), TRUTH, 1e-5)


def test_to_tensorly_and_back():
    theirs = jt.to_tensorly(jt.TuckerTensor(CORE, FACTORS))
    assert (theirs.shape, theirs.rank) == (SHAPE, RANK)
    assert_close(tensorly.tucker_to_tensor(theirs), TRUTH)
    assert_close(jt.as_tucker(theirs).to_dense(), TRUTH)
    theirs.core *= 2  # It is a copy that can be written to.


def test_to_pyttb_and_back():
    theirs = jt.to_pyttb(jt.TuckerTensor(np.float32(CORE), [np.float32(u) for u in FACTORS]))
    assert_close(theirs.full().data, TRUTH)
    assert_close(jt.as_tucker(theirs).to_dense(), TRUTH)


@pytest.mark.parametrize(
    "decompose",
    [
        pytest.param(lambda: tucker(TRUTH, RANK), id="TensorLy"),
        pytest.param(lambda: pyttb.hosvd(pyttb.tensor(TRUTH), 1e-6, verbosity=0), id="pyttb"),
        pytest.param(
            lambda: pyttb.ttensor(pyttb.tensor(CORE).to_sptensor(), [np.asfortranarray(u) for u in FACTORS]),
            id="sparse core",
        ),
        pytest.param(lambda: (CORE, FACTORS), id="pair"),
    ],
)
def test_their_decompositions_become_ours(decompose):
    x = jt.as_tucker(decompose())
    assert x.rank == RANK
    assert_close(x.to_dense(), TRUTH)


def test_wrong_types_are_told_where_to_go():
    with pytest.raises(TypeError, match="use hosvd"):
        jt.as_tucker(TRUTH)
    with pytest.raises(TypeError, match="pass a DataFrame to complete"):
        jt.as_observations(frame())
    for convert in (jt.to_tensorly, jt.to_pyttb):
        with pytest.raises(TypeError, match="expected a TuckerTensor"):
            convert(TRUTH)


@pytest.mark.parametrize("name", ["tensorly", "pyttb"])
def test_a_missing_library_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf"\.\[{name}\]"):
        getattr(jt, f"to_{name}")(jt.TuckerTensor(CORE, FACTORS))
