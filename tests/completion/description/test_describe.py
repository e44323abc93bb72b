"""Finding the variables, the ordered modes, the outliers, and the gaps that nothing determines."""

import numpy as np
import pytest
from fixtures.series import SHAPE, STEPS, patterns, runs, walks
from fixtures.stages import choices, sample
from scipy.ndimage import gaussian_filter

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.description.codes import find_codes
from jaxtucker.completion.description.describe import describe
from jaxtucker.completion.description.undetermined import undetermined, warn_undetermined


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
    data = HostTucker(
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
@pytest.mark.parametrize(
    "fault", ["code", "stuck code", "stuck reading", "spikes", "two codes in one variable"]
)
def test_wild_readings_are_found(signal, fault, rng):
    data, wild = 50 + signal(rng) + 0.05 * rng.normal(size=SHAPE), rng.random(SHAPE) < 0.01
    if fault.startswith("stuck"):
        wild = np.zeros(SHAPE, bool)
        wild[1, 10:30] = wild[5, 100:, 2] = True
    elif fault.startswith("two"):
        wild &= np.arange(4) == 1
    spikes = data + rng.choice([-1, 1], SHAPE) * rng.uniform(15, 60, SHAPE)
    faults = {"code": 9999, "stuck code": -999, "stuck reading": 5000, "spikes": spikes}
    data = np.where(wild, faults.get(fault, rng.choice([0, 1e30], SHAPE)), data)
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


@pytest.mark.parametrize("shape", [(6, 8), (6, 8, 3)])
def test_blocks_with_no_overlap_are_named(shape):
    gap = np.zeros(shape, bool)
    gap[:3, 4:] = gap[3:, :4] = True
    known = sample(np.ones(shape), gap)
    with pytest.warns(UserWarning, match="modes 0 and 1 fall into 2 blocks"):
        warn_undetermined(known, {})
    np.testing.assert_array_equal(undetermined(known, {}, np.argwhere(np.ones(shape))), gap.ravel())
    gap[0, 7] = False
    warn_undetermined(sample(np.ones(shape), gap), {})


@pytest.mark.parametrize("units", [1, np.array([1e-2, 1, 1, 1e3])])
@pytest.mark.parametrize(("share", "codes"), [(0.1, [-9999]), (0.7, [-9999]), (0.3, [-999, -9999, 1e20])])
def test_codes_are_found_however_common(share, codes, units, rng):
    data = (30 + walks(rng)) * units
    is_code = (rng.random(SHAPE) < share) & (np.arange(4) < 3)
    found = describe(sample(np.where(is_code, rng.choice(codes, SHAPE), data)), {}, choices(SHAPE))
    assert found.outliers[is_code.ravel()].all() and found.outliers.sum() <= is_code.sum() + 2


@pytest.mark.parametrize("values", [[1000], [0, 1000], [1, 10, 100, 1000], [2000, 3000]], ids=str)
def test_a_column_of_few_values_holds_no_codes(values, rng):
    table = np.column_stack([rng.normal(size=(100, 5)), rng.choice(values, 100)])
    assert not describe(sample(table), {}, choices(table.shape)).outliers.any()


@pytest.mark.parametrize("seed", range(6))
def test_both_sides_of_a_small_image_with_few_pixels_are_ordered_unless_shuffled(seed):
    rng = np.random.default_rng(seed)
    image = gaussian_filter(rng.normal(size=(48, 40)), 4)[..., None] * [1, 0.9, 1.1]
    gap = np.broadcast_to(rng.random((48, 40, 1)) < 0.9, image.shape)
    for rows, ordered in (np.arange(48), [0, 1]), (rng.permutation(48), [1]):
        assert list(describe(sample(image[rows], gap), {}, choices(image.shape)).positions) == ordered


def test_the_steps_of_series_that_nearly_agree_are_no_variables(rng):
    table = rng.normal(size=(200, 1)).cumsum(axis=0) + 0.1 * rng.normal(size=(200, 12))
    found = describe(sample(table), {}, choices(table.shape))
    assert found.variables is None and 0 in found.positions


@pytest.mark.parametrize(
    ("code", "is_code"),
    [(999, True), (-1, True), (-99.9, True), (32767, True), (1e9, True), (2000, False), (230, False)],
)
def test_a_code_must_look_like_one(code, is_code, rng):
    """A voltage of 230 or a heater's 2000 is a state, though it is as far from the other readings."""
    table, is_set = rng.uniform(5, 20, size=(100, 6)), rng.random((100, 6)) < 0.4
    found = find_codes(sample(np.where(is_set, code, table).astype(np.float32)), None)
    np.testing.assert_array_equal(found, is_set.ravel() & is_code)


def test_a_column_of_yes_or_no_among_measurements_makes_them_variables(rng):
    table = rng.normal(size=(200, 1)) + 0.4 * rng.normal(size=(200, 8))
    assert describe(sample(table), {}, choices(table.shape)).variables is None
    table[:, 0] = table[:, 0] > 0
    assert describe(sample(table), {}, choices(table.shape)).variables == 1
