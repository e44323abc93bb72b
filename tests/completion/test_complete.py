"""`complete`, from the holdout to the result.

Each shape, count, precision, bound and set of ordered modes compiles anew. Nearly all tests therefore
share one mask, and leave further entries out by giving them weight 0.
"""

import jax
import numpy as np
import pytest
import reference as ref

import jaxtucker as jt
from jaxtucker.completion.basics.options import Gaps

pytestmark = pytest.mark.filterwarnings("error")

SHAPE, RANK, SIGMA = (10, 9, 12), (3, 3, 2), 0.05
_rng = np.random.default_rng(0)
MASK = _rng.random(SHAPE) < 0.6
NOISE = _rng.standard_normal(SHAPE)
# Three more slices along mode 0, to fold in.
CORE, FACTORS = ref.random_parts(_rng, (13, 9, 12), RANK)
_whole = ref.dense(CORE, FACTORS)
TRUTH, LATER = np.split(_whole / _whole.std(), [10])
NOISY = TRUTH + SIGMA * NOISE
_time = np.linspace(0, 2.5, 12)
SMOOTH = ref.dense(CORE, [FACTORS[0][:10], FACTORS[1], np.c_[np.cos(_time), np.sin(_time)]])
SMOOTH /= SMOOTH.std()
# Choices that leave little to search.
FIXED = {"penalty": 1e-3, "power": 0.0, "offsets": False}


def gappy(data):
    return np.where(MASK, data, np.nan)


def complete(data, **options):
    return jt.complete(gappy(data), **{"ordered": (), "progress": False} | options)


def error(fit, truth=TRUTH):
    """The root mean square error in the gaps."""
    return np.sqrt(np.mean((fit.filled() - truth)[~MASK] ** 2))


def assert_same(fit, other):
    np.testing.assert_array_equal(fit.tensor.to_dense(), other.tensor.to_dense())
    assert fit.path == other.path


@pytest.fixture
def rng():
    """Another stream than the one that drew the mask."""
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def exact():
    return jt.complete(gappy(TRUTH))


@pytest.fixture(scope="module")
def noisy():
    return complete(NOISY)


@pytest.fixture(scope="module")
def fixed():
    return complete(NOISY, **FIXED)


def test_noiseless_data_give_the_exact_rank(exact):
    assert exact.rank == RANK
    assert error(exact) < 1e-8 and exact.validation_error < 1e-8
    assert exact.settings["smoothness"] == {} and not exact.timed_out


def test_noise_is_removed_and_its_size_is_reported(noisy):
    assert noisy.rank == RANK
    assert error(noisy) < SIGMA / 2
    assert noisy.validation_error == pytest.approx(SIGMA / np.sqrt(np.mean(NOISY**2)), rel=0.25)
    assert noisy.path[-1].error == noisy.validation_error < noisy.path[0].error


def test_filled_keeps_the_observed_entries_and_predict_denoises_them(noisy):
    np.testing.assert_array_equal(noisy.filled()[MASK], NOISY[MASK])
    ref.assert_close(noisy.predict(np.argwhere(~MASK)), noisy.filled()[~MASK])
    assert np.std(noisy.predict(np.argwhere(MASK)) - TRUTH[MASK]) < SIGMA / 2


def test_summary(noisy):
    lines = {line[:11].strip(): line[12:] for line in noisy.summary().splitlines()}
    assert lines["data"].startswith(f"10×9×12, {MASK.sum()} entries known")
    assert lines["rank"] == "(3, 3, 2)" and lines["search"] == f"{len(noisy.path) - 1} fits"
    assert lines["validation"] == f"relative error {noisy.validation_error:.3g}, gaps scattered"
    assert "rank=(3, 3, 2)" in repr(noisy)


def test_the_plot_of_the_search(noisy):
    errors, ranks, _ = jt.plot.search_path(noisy).axes
    assert list(errors.lines[0].get_ydata()) == [trial.error for trial in noisy.path]
    assert tuple(line.get_ydata()[-1] for line in ranks.lines) == RANK


@pytest.mark.parametrize("kind", ["masked array", "mask", "Observations"])
def test_all_inputs_agree_whatever_is_under_the_mask(kind, fixed, rng):
    junk = np.where(MASK, NOISY, rng.choice([np.inf, np.nan, -1e300, 7], SHAPE))
    order = rng.permutation(MASK.sum())
    data = {
        "masked array": np.ma.array(junk, mask=~MASK),
        "mask": junk,
        "Observations": jt.Observations.from_coo(np.argwhere(MASK)[order], NOISY[MASK][order], SHAPE),
    }[kind]
    fit = jt.complete(data, mask=MASK if kind == "mask" else None, ordered=(), **FIXED)
    assert_same(fit, fixed)
    np.testing.assert_array_equal(fit.filled(), fixed.filled())


def test_the_key_decides_the_result(fixed):
    fit = complete(NOISY, key=5, **FIXED)
    assert_same(complete(NOISY, key=jax.random.key(5), **FIXED), fit)
    assert fit.validation_error != fixed.validation_error


def test_what_has_weight_zero_has_no_effect(rng):
    weights = 1.0 * (rng.random(SHAPE) < 0.9)
    options = FIXED | {"weights": weights, "offsets": True}
    fit, other = (complete(np.where(weights, NOISY, junk), **options) for junk in (0, 1e300))
    assert_same(fit, other)
    np.testing.assert_array_equal(fit.filled(), other.filled())
    np.testing.assert_array_equal(fit.fold_in(LATER, 0).filled(), other.fold_in(LATER, 0).filled())


def test_weights_discount_bad_entries(rng):
    sigma = np.where(rng.random(SHAPE) < 0.3, 1, SIGMA)
    plain, weighted = (complete(TRUTH + sigma * NOISE, weights=w, power=0) for w in (None, sigma**-2))
    assert error(weighted) < min(SIGMA, error(plain) / 3)


def test_fixed_choices_are_honoured():
    choices = {"rank": RANK, "penalty": (1e-3, 0, 2e-3), "power": 0.5, "offsets": False, "flat": ()}
    fit = complete(NOISY, **choices, gaps=("runs", 2, 3), validation=0.2)
    assert fit.settings == choices | {"smoothness": {}}
    assert fit.rank == RANK and fit.gaps == Gaps("runs", 2, 3) and error(fit) < SIGMA
    assert {(trial.bound, trial.power) for trial in fit.path} == {(RANK, 0.5)}


def test_rank_is_kept_and_max_rank_is_a_cap():
    lower = ref.dense(CORE[:2, :2], [FACTORS[0][:10, :2], FACTORS[1][:, :2], FACTORS[2]])
    assert complete(lower, max_rank=RANK).rank == (2, 2, 2)
    assert complete(lower + SIGMA * NOISE, rank=RANK, penalty=0, offsets=False).rank == RANK
    assert {trial.bound for trial in complete(NOISE, max_rank=RANK, **FIXED).path} == {RANK}


def test_too_few_entries_for_a_fixed_rank():
    weights = np.zeros(SHAPE)
    weights[tuple(np.argwhere(MASK)[::10].T)] = 1
    with pytest.warns(UserWarning, match=f"77 free parameters, but only {weights.sum():.0f} entries"):
        complete(NOISY, rank=RANK, weights=weights, penalty=0, offsets=False)


def test_settings_repeat_the_fit(noisy):
    again = jt.complete(gappy(NOISY), **noisy.settings)
    assert again.settings == noisy.settings and len(again.path) < len(noisy.path)
    ref.assert_close(again.filled(), noisy.filled(), 1e-3)


def test_ordered_modes_are_found(rng):
    data = SMOOTH + SIGMA * NOISE
    assert list(complete(data, ordered=None, **FIXED).settings["smoothness"]) == [2]
    assert complete(data[..., rng.permutation(12)], ordered=None, **FIXED).settings["smoothness"] == {}


def test_smoothing_helps_along_a_mode_that_is_said_to_be_ordered():
    told, plain = (complete(SMOOTH + 0.7 * NOISE, ordered=k, power=0, offsets=False) for k in ([2], ()))
    assert told.settings["smoothness"][2] > 0 and "along mode 2" in told.summary()
    assert error(told, SMOOTH) < error(plain, SMOOTH)


def test_a_fixed_smoothness_is_honoured(fixed):
    fit = complete(NOISY, smoothness={-1: 30.0}, **FIXED)
    assert all(trial.smoothness == {2: 30.0} for trial in fit.path)
    assert np.diff(fit.tensor.to_dense()).std() < np.diff(fixed.tensor.to_dense()).std() / 10


def test_offsets_are_folded_into_the_tensor(rng):
    truth = TRUTH + 100 + sum(np.ix_(*(5 * rng.standard_normal(n) for n in SHAPE)))
    fit = complete(truth + SIGMA * NOISE, offsets=True)
    assert all(trial.offsets for trial in fit.path)
    assert np.std(fit.tensor.to_dense() - truth) < 2 * SIGMA


def test_a_flat_mode_varies_only_by_its_offsets(rng):
    truth = TRUTH[..., :1] + rng.standard_normal(12)
    fit = complete(truth + SIGMA * NOISE, flat=[2], offsets=True, power=0)
    assert fit.settings["flat"] == (2,) and fit.settings["rank"][2] == 1
    assert np.diff(fit.tensor.to_dense()).std(axis=(0, 1)).max() < 1e-10
    assert error(fit, truth) < 2 * SIGMA


def test_an_empty_slice_is_named_and_gets_the_mean():
    seen = ~np.isin(np.arange(9), [1, 4])
    with pytest.warns(UserWarning, match="slices 1, 4 of mode 1 have no observed entry") as caught:
        filled = np.asarray(complete(NOISY, weights=1.0 * seen[:, None], **FIXED).tensor.to_dense())
    assert caught[0].filename == __file__
    ref.assert_close(filled[:, 4], filled[:, seen].mean(axis=1))


def test_an_empty_slice_of_an_ordered_mode_is_interpolated():
    with pytest.warns(UserWarning, match="slice 5 of mode 2 has .* its neighbours"):
        fit = complete(SMOOTH, weights=1.0 * (np.arange(12) != 5), ordered=[2], **FIXED)
    assert list(fit.settings["smoothness"]) == [2]
    ref.assert_close(fit.filled()[..., 5], SMOOTH[..., 5], 0.05)


def test_fold_in(exact, noisy, rng):
    seen = rng.random(LATER.shape) < 0.3
    new = np.where(seen, LATER, np.nan)
    grown = exact.fold_in(new, 0)
    ref.assert_close(grown.filled(), np.concatenate([TRUTH, LATER]), 1e-8)
    np.testing.assert_array_equal(grown.filled()[10:][seen], LATER[seen])
    ref.assert_close(exact.fold_in(new[0], 0).filled(), grown.filled()[:11])
    ref.assert_close(exact.fold_in(jt.Observations.from_dense(new), 0).filled(), grown.filled())
    ref.assert_close(exact.fold_in(gappy(TRUTH)[..., 3], -1).filled()[..., -1], TRUTH[..., 3], 1e-8)
    assert np.std(noisy.fold_in(new + SIGMA * NOISE[:3], 0).tensor.to_dense()[10:] - LATER) < SIGMA


def test_fold_in_of_an_empty_or_misshapen_slice(exact):
    with pytest.warns(UserWarning, match="slice 10 of mode 0 has"):
        ref.assert_close(exact.fold_in(np.full((9, 12), np.nan), 0).filled()[10], TRUTH.mean(axis=0), 1e-8)
    with pytest.raises(ValueError, match="do not fit"):
        exact.fold_in(LATER, 1)


def test_a_spent_budget_still_gives_a_model(noisy):
    fit = complete(NOISY, max_seconds=0)
    assert fit.timed_out and "timed out" in fit.summary()
    assert [trial.stage for trial in fit.path] == ["start", "choice"]
    assert error(noisy) < error(fit) < TRUTH.std() / 2


@pytest.mark.parametrize("show", [True, False])
def test_progress_bar(show, capsys):
    fit = complete(NOISY, progress=show, **FIXED)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert f"complete: {len(fit.path)} fits" in printed.err if show else printed.err == ""


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_that_was_not_asked_for_needs_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr("jaxtucker._progress._LONG_RUN", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    complete(NOISY, progress=None, **FIXED)
    assert bool(capsys.readouterr().err) == terminal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 2, "max_rank": 3}, "not both"),
        ({"rank": 11}, "rank"),
        ({"max_rank": 0}, "max_rank"),
        ({"penalty": -1}, "penalty"),
        ({"penalty": (1, 1)}, "each of 3 modes"),
        ({"power": 3}, "power"),
        ({"power": -np.inf}, "power"),
        ({"ordered": [3]}, "mode"),
        ({"smoothness": {0: -1}}, "smoothness"),
        ({"flat": [3]}, "mode"),
        ({"gaps": "fibres"}, "gaps must be"),
        ({"gaps": ()}, "gaps must be"),
        ({"validation": 1}, "validation"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"weights": 0}, "no observed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        complete(NOISY, **options)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(jt.complete)(NOISY)


@pytest.mark.parametrize("value", [0.0, -3.5])
def test_constant_data(value):
    fit = jt.complete(gappy(np.full(SHAPE, value)))
    assert fit.rank == (1, 1, 1)
    np.testing.assert_allclose(fit.filled(), value, rtol=1e-8)


def test_a_huge_mean():
    assert error(complete(1e9 + NOISY), 1e9 + TRUTH) < 2 * SIGMA


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales_in_float32(scale):
    fit = complete(np.float32(scale * NOISY), power=0)
    assert fit.tensor.dtype == fit.filled().dtype == np.float32
    assert error(fit, scale * TRUTH) < scale * SIGMA / 2


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales_in_float64(scale):
    fit = complete(scale * NOISY, **FIXED | {"offsets": True}).fold_in(scale * LATER, 0)
    assert np.std(np.asarray(fit.tensor.to_dense()) / scale - np.concatenate([TRUTH, LATER])) < 2 * SIGMA


@pytest.mark.parametrize("values", [[2.5], [2.0, 3.0]])
def test_one_or_two_entries(values):
    data, weights, where = NOISY.copy(), np.zeros(SHAPE), tuple(np.argwhere(MASK)[[0, -1][: len(values)]].T)
    data[where], weights[where] = values, 1
    with pytest.warns(UserWarning, match="no observed entry"):
        fit = complete(data, weights=weights)
    assert np.abs(fit.filled() - 2.5).max() < 1
    assert (fit.validation_error is None) == (len(values) == 1)
    assert f"{len(values)} entries known" in fit.summary()


def test_nothing_missing_and_a_dimension_of_one():
    data = TRUTH[:, :1]
    fit = jt.complete(data)
    assert fit.rank == (2, 1, 2)
    np.testing.assert_array_equal(fit.filled(), data)
    ref.assert_close(fit.tensor.to_dense(), data, 1e-8)
