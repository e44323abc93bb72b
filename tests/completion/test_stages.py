"""The stages of `complete` that run on the host, one by one. Nothing here compiles a solver."""

import datetime
import inspect

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.series import SHAPE, STEPS, lines, patterns, runs, walks

import jaxtucker as jt
from jaxtucker import adapters
from jaxtucker.adapters.coordinates import coordinate
from jaxtucker.completion import combine, inference
from jaxtucker.completion.describe import describe
from jaxtucker.completion.held import Held
from jaxtucker.completion.holdout import Gaps, find_gaps, hold_out
from jaxtucker.completion.imitation import imitate
from jaxtucker.completion.local.transform import Transform
from jaxtucker.completion.model import Model
from jaxtucker.completion.neighbours import beyond, interpolate
from jaxtucker.completion.options import check_options
from jaxtucker.completion.scale import Scale
from jaxtucker.sampling.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")


def sample(data, gap=False):
    seen = np.broadcast_to(~np.asarray(gap), data.shape)
    return Sample(np.argwhere(seen).astype(np.int32), data[seen], np.ones(seen.sum()), data.shape)


def choices(shape, declared=(np.nan, np.nan), **options):
    return check_options(
        shape, dict.fromkeys(inspect.signature(jt.complete).parameters) | options | {"declared": declared}
    )


def described(data, gap=False, **options):
    known = sample(data, gap)
    found = describe(known, {}, choices(data.shape, **options))
    return found.variables, list(found.positions), known.indices[found.outliers].tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("units", "levels"),
    [
        ([1e3, 1, 1e-3, 5], 0),
        ([1, 1, 1, 1], [0, 1000, 20, -50]),
        ([1e-6, 1e-2, 1e2, 1e6], 0),
        ([8, 20, 1, 8], 0),
    ],
)
def test_variables_and_time_are_found_in_any_mode(units, levels, seed):
    rng = np.random.default_rng(seed)
    data, axes = levels + units * (patterns(rng) + 0.1 * rng.normal(size=SHAPE)), rng.permutation(3).tolist()
    variables, ordered, wild = described(data.transpose(axes), runs(rng, 0.3, 1).transpose(axes))
    assert variables == axes.index(2) and axes.index(1) in ordered and not wild


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("shape", "rank"), [((30, 40), 1), ((10, 9, 12), 2), ((6, 50, 5), 1), ((60, 50), 3)])
def test_weak_slices_of_one_unit_are_no_variables_and_few_entries_are_suspect(shape, rank, seed):
    rng = np.random.default_rng(seed)
    data = Model(
        rng.normal(size=(rank,) * len(shape)), tuple(rng.normal(size=(n, rank)) for n in shape)
    ).dense()
    variables, _, wild = described(data / data.std() + 0.1 * rng.normal(size=shape), rng.random(shape) < 0.3)
    assert variables is None and len(wild) < 0.005 * data.size


def test_a_spectrum_is_ordered_and_what_is_said_holds(rng):
    bands = np.geomspace(1, 1e4, STEPS)[:, None] * (patterns(rng) + 0.05 * rng.normal(size=SHAPE))
    assert described(bands)[:2] == (None, [1])
    assert described(bands, variables=1)[:2] == (1, [])
    assert described(bands * [1, 1e3, 1e6, 1e9], variables=False, ordered=[0])[:2] == (None, [0])


def test_order_that_only_the_residuals_show(rng):
    assert described(10 * patterns(rng, smooth=False) + walks(rng))[1] == [1]


@pytest.mark.parametrize(
    "signal", [patterns, walks, lambda rng: patterns(rng, smooth=False)], ids=["smooth", "walks", "rough"]
)
@pytest.mark.parametrize("fault", ["code", "stuck code", "spikes", "two codes in one variable"])
def test_wild_readings_are_found(signal, fault, rng):
    data, wild = 50 + signal(rng) + 0.05 * rng.normal(size=SHAPE), rng.random(SHAPE) < 0.01
    if fault == "stuck code":
        wild = np.zeros(SHAPE, bool)
        wild[1, 10:30] = wild[5, 100:, 2] = True
    elif fault.startswith("two"):
        wild &= np.arange(4) == 1
    spikes = data + rng.choice([-1, 1], SHAPE) * rng.uniform(15, 60, SHAPE)
    data = np.where(
        wild,
        {"code": 9999, "stuck code": -999, "spikes": spikes}.get(fault, rng.choice([0, 1e30], SHAPE)),
        data,
    )
    assert described(data)[2] == np.argwhere(wild).tolist()


@pytest.mark.parametrize(
    "where", [np.s_[2, 50:54, 0], np.s_[:, 70, 1], np.s_[1:4, 20:23]], ids=["hours", "everywhere", "both"]
)
def test_peaks_that_others_bear_out_are_not_wild(where, rng):
    data = patterns(rng) + 0.05 * rng.normal(size=SHAPE)
    data[where] += rng.uniform(20, 40, data[where].shape)
    assert described(data)[2] == []


def test_rare_rain_and_holidays_are_not_wild(rng):
    assert described(rng.exponential(size=SHAPE) * (rng.random(SHAPE) < 0.03))[2] == []
    assert described((50 + patterns(rng)) * (np.arange(STEPS) != 40)[:, None])[2] == []


def test_readings_outside_the_bounds_are_wild(rng):
    data = np.float32(rng.uniform(0, 0.1, SHAPE))
    data[0, 0, 0], data[1, 2, 3] = 0.1, 0.11
    assert described(data, bounds=(0, 0.1))[2] == [[1, 2, 3]]
    with pytest.raises(ValueError, match="outside the bounds"):
        described(data, bounds=(1, 2))
    with pytest.raises(ValueError, match="2 numbers on each side, but mode 2 has 4"):
        described(data, bounds=(0, [1, 2]), variables=2)


@pytest.mark.parametrize(
    "options",
    [{"bounds": 5}, {"bounds": (1, 0)}, {"bounds": ("a", 2)}, {"variables": [0, 1]}, {"variables": 3}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=r"bounds must|variables must|mode 3"):
        choices(SHAPE, **options)


@pytest.mark.parametrize(
    ("attrs", "encoding", "expected"),
    [
        ({"valid_range": [0, 100]}, {}, (0, 100)),
        ({"valid_max": 1.5}, {}, (np.nan, 1.5)),
        ({"valid_range": np.int16([-100, 100])}, {"scale_factor": 0.1, "add_offset": 5}, (-5, 15)),
        ({"valid_range": [0.0, 9.0]}, {"scale_factor": 0.1}, (0, 9)),
    ],
)
def test_declared_ranges(attrs, encoding, expected):
    array = xr.DataArray(np.ones((2, 2)), attrs=attrs)
    array.encoding = encoding
    declared = adapters.read(array, adapters.Request()).bounds
    np.testing.assert_allclose(declared, expected)
    assert choices((2, 2), declared, bounds=(None, 70)).high == 70


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: a.to_dataset(name="level")])
def test_a_lazy_array_with_a_range_is_computed_once(wrap):
    calls = []
    lazy = dask.array.from_delayed(dask.delayed(lambda: calls.append(1) or np.ones((2, 2)))(), (2, 2), float)
    reading = adapters.read(wrap(xr.DataArray(lazy, attrs={"valid_range": [0, 9]})), adapters.Request())
    assert (np.ravel(reading.bounds).tolist(), len(calls)) == ([0, 9], 1)


_DAYS = pd.DatetimeIndex(["2024-03-01", "2024-03-31", "2024-03-02"])


@pytest.mark.parametrize(
    "axis",
    [
        _DAYS,
        _DAYS.tz_localize("UTC"),
        _DAYS.to_period("D"),
        _DAYS.date,
        pd.Categorical(_DAYS),
        _DAYS - _DAYS[2],
        [1.0, 31, 2],
    ],
    ids=["times", "zoned", "periods", "dates", "categories", "durations", "numbers"],
)
def test_coordinates_keep_their_spacing(axis):
    places, is_time = coordinate(pd.Index(axis))
    assert (places[1] - places[0]) / (places[2] - places[0]) == pytest.approx(30)
    assert is_time != isinstance(axis, list)


@pytest.mark.parametrize(
    "axis", [["a", "b"], [1, 1], [0, np.inf], [datetime.date.today(), 1], [(1, 2), (3, 4)]], ids=str
)
def test_other_labels_are_no_coordinates(axis):
    assert coordinate(pd.Index(axis)) is None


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


def held_zeros(pieces):
    zeros, ones = np.zeros(len(pieces)), np.ones(len(pieces))
    return Held(zeros[:, None], zeros, ones, ones, pieces, 0 * pieces, None, np.array([False]), 0.0)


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
    held, old = held_zeros(np.arange(1000) % pieces), rng.normal(size=1000)
    assert tuple(held.better(ratio * old, old, clearly) for clearly in (False, True)) == verdicts
    assert held.better(old, ratio * old) == np.isnan(ratio)


def test_chance_is_seldom_clearly_better(rng):
    held = held_zeros(np.arange(1000))
    assert np.mean([held.better(*rng.normal(size=(2, 1000)), True) for _ in range(300)]) < 0.05


def test_each_group_gets_the_candidate_that_suits_it(rng):
    """The first is exact but for a few entries, on which it is so far off that it loses overall."""
    ends, zeros = np.arange(60) < 12, np.zeros(60, int)
    predictions = np.c_[5.0 * ends, rng.normal(size=60) / 10]
    held = held_zeros(np.arange(60))
    shares = combine.stack(held, predictions, np.stack([1 * ends, zeros]), (2, 2))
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
    held = held_zeros(np.arange(600) % pieces)
    shares = combine.stack(held, predictions, zeros[None], (2,))
    shares = combine.tempered(shares, np.array([1.0, 0.0]), held, predictions, zeros[None])
    assert least - 1e-4 <= shares[0, 1] <= most + 1e-4
    np.testing.assert_allclose(shares[1], shares[0], atol=1e-6)
    np.testing.assert_allclose(shares.sum(axis=1), 1)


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


@pytest.mark.parametrize("count", [5, 3000])
def test_a_model_on_the_host(count, rng):
    array, cells = rng.normal(size=(7, 3, 30)), rng.integers((7, 3, 30), size=(count, 3))
    model = Model.of(array)
    assert model.core.shape == (7, 3, 21)
    np.testing.assert_allclose((model + model).compressed().at(cells), 2 * array[tuple(cells.T)])
    assert 0 < np.linalg.norm(model.compressed(8.0).dense() - array) <= 8.0


@pytest.mark.parametrize("shape", [(6, 8), (6, 8, 3)])
def test_blocks_with_no_overlap_are_named(shape):
    gap = np.zeros(shape, bool)
    gap[:3, 4:] = gap[3:, :4] = True
    known = sample(np.ones(shape), gap)
    with pytest.warns(UserWarning, match="modes 0 and 1 fall into 2 blocks"):
        inference.warn_undetermined(known, {})
    np.testing.assert_array_equal(inference.undetermined(known, {}, np.argwhere(np.ones(shape))), gap.ravel())
    gap[0, 7] = False
    inference.warn_undetermined(sample(np.ones(shape), gap), {})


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
        ((20, 24, 6), Gaps("runs", 2, pytest.approx(15, abs=5))),
    ],
)
def test_gaps_are_recognized(draws, expected, rng):
    known = sample(np.ones((20, 24, 60)), blocky(rng, *draws))
    holdout = imitate(known, {}, None, rng)
    assert find_gaps(known) == expected == holdout.gaps[np.argmax(holdout.shares)]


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
