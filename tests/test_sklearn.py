"""`TuckerImputer`."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from jaxtucker.sklearn import TuckerImputer
from jaxtucker.sklearn.rows import Rows

_rng = np.random.default_rng(0)
UNITS = np.array([1e-3, 1, 1, 10, 100, 1e6] * 2)
CAUSES = _rng.normal(size=(300, 2)).cumsum(axis=0)
TRUTH = (CAUSES @ _rng.normal(size=(2, 12)) + 0.3 * _rng.normal(size=(300, 12))) * UNITS
GAP = _rng.random(TRUTH.shape) < 0.25
TABLE = pd.DataFrame(np.where(GAP, np.nan, TRUTH), columns=list("abcdefghijkl"))
OLD, NEW = slice(None, None, 2), slice(1, None, 2)


def error(filled, rows):
    return np.sqrt(np.mean(((np.asarray(filled) - TRUTH[rows]) / UNITS)[GAP[rows]] ** 2))


@pytest.fixture(scope="module")
def imputer():
    return TuckerImputer().fit(TABLE[OLD])


@estimator_checks.parametrize_with_checks([TuckerImputer()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
    ],
)
def test_its_checks_of_names(name):
    getattr(estimator_checks, name)("TuckerImputer", TuckerImputer())


def test_new_rows_are_filled_nearly_down_to_the_noise_without_a_refit(imputer, compiled):
    filled = imputer.transform(TABLE[NEW])
    assert compiled() == []
    np.testing.assert_array_equal(filled[~GAP[NEW]], TRUTH[NEW][~GAP[NEW]])
    neighbours = KNNImputer().fit(TABLE[OLD] / UNITS).transform(TABLE[NEW] / UNITS) * UNITS
    assert error(filled, NEW) < 1.35 * 0.3 < error(neighbours, NEW)


def test_a_row_does_not_depend_on_the_others_and_survives_pickling(imputer):
    alone = pickle.loads(pickle.dumps(imputer)).transform(TABLE[NEW][7:8])
    np.testing.assert_allclose(alone[0], imputer.transform(TABLE[NEW])[7], rtol=1e-10)
    nothing = imputer.transform(TABLE[:1] * np.nan)[0]
    np.testing.assert_allclose(nothing / UNITS, TRUTH[OLD].mean(axis=0) / UNITS, atol=0.1)


def test_a_pipeline_with_tables_beats_the_mean():
    scores = []
    for first in (TuckerImputer(), SimpleImputer()):
        pipeline = make_pipeline(first, Ridge(1e-9, solver="svd")).set_output(transform="pandas")
        scores.append(pipeline.fit(TABLE[OLD], CAUSES[OLD, 0]).score(TABLE[NEW], CAUSES[NEW, 0]))
        filled = pipeline[0].transform(TABLE[NEW])
        assert filled.index.equals(TABLE[NEW].index) and filled.columns.equals(TABLE.columns)
    assert 1 - scores[0] < (1 - scores[1]) / 10


def test_rows_in_time_as_a_tensor():
    imputer = TuckerImputer(feature_shape=(2, 6), ordered=True, max_rank=4)
    first = imputer.fit_transform(TABLE[:280])
    assert imputer.completion_.tensor.shape == (280, 2, 6)
    assert error(first, slice(280)) < 0.45 and error(imputer.transform(TABLE[280:]), slice(280, None)) < 0.5


def test_a_column_of_zeros_spoils_nothing():
    imputer = TuckerImputer().fit(np.outer(np.arange(20.0), [1, 2, 0]))
    np.testing.assert_allclose(imputer.transform([[np.nan, 6, 50]]), [[3, 6, 50]], 1e-6)


def test_given_bounds_hold_and_guessed_ones_give_way():
    line, asked = np.outer(np.arange(20.0), [1, 2, -1]), [[np.nan, -4, 2], [np.nan, 100, np.nan]]
    np.testing.assert_allclose(
        TuckerImputer().fit(line).transform(asked), [[-2, -4, 2], [50, 100, -50]], 1e-6
    )
    assert TuckerImputer(bounds=(-5, 30)).fit(line).transform(asked)[1].tolist() == [30, 100, -5]


@pytest.mark.parametrize("rank", [2, None])
def test_a_fill_is_the_conditional_mean(rank, rng):
    table = rng.normal(size=(30, 7)) @ rng.normal(size=(7, 7))
    rows, gap = dataclasses.replace(Rows.of(table, rank), noises=rng.random(7)), np.arange(7) < 4
    covariance = rows.loadings @ rows.loadings.T + np.diag(rows.noises)
    mean = covariance[gap][:, ~gap] @ np.linalg.solve(
        covariance[~gap][:, ~gap], (table[0] - rows.centre)[~gap]
    )
    np.testing.assert_allclose((rows.filled(np.where(gap, np.nan, table[:1]))[0] - rows.centre)[gap], mean)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feature_shape": (5, 2)}, "does not hold the table's 12"),
        ({"max_rank": 0}, "max_rank must be"),
        ({"bounds": (0, [1, 2])}, "or 12, not 2"),
    ],
)
def test_bad_parameters(options, cause):
    with pytest.raises(ValueError, match=cause):
        TuckerImputer(**options).fit(TRUTH)


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import jaxtucker.sklearn"
    assert (
        '".[sklearn]"' in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


@pytest.mark.filterwarnings("ignore:.*no observed entry")
def test_a_feature_that_was_empty_in_training_misleads_no_other(rng):
    truth = np.outer(rng.standard_normal(28), rng.uniform(1, 2, 22))
    training, row = truth.copy(), truth[:1].copy()
    training[:, 0], row[0, :2] = np.nan, (1e4, np.nan)
    np.testing.assert_allclose(
        TuckerImputer().fit(training).transform(row)[0, :2], [1e4, truth[0, 1]], atol=0.01
    )


def two_causes(rng):
    """Training rows with gaps, new rows, and gaps for all of their columns but the last."""
    rows = rng.normal(size=(190, 2)) @ rng.normal(size=(2, 12)) + 0.05 * rng.normal(size=(190, 12))
    gaps = (rng.random((40, 12)) < 0.3) & (np.arange(12) < 11)
    return np.where(rng.random((150, 12)) < 0.2, np.nan, rows[:150]), rows[150:], gaps


@pytest.mark.parametrize(
    "case", ["rounding", "nearly constant", "one value", "twelve values", "code", "new code"]
)
def test_an_odd_column_spoils_no_other(case, rng):
    training, new, gaps = two_causes(rng)
    if case in ("rounding", "nearly constant"):
        training[:, -1], new[:, -1] = 1 + (1e-16 if case == "rounding" else 1e-4) * rng.normal(size=150), 0.99
    elif case.endswith("code"):
        training[::2, -1], new[::2, -1] = -999 if case == "code" else training[::2, -1], -999
    else:
        training[0, -1], training[1 if case == "one value" else 12 :, -1] = 0.3, np.nan
    filled = TuckerImputer().fit(training).transform(np.where(gaps, np.nan, new))
    assert np.sqrt(np.mean((filled - new)[gaps] ** 2)) < 0.15


def test_a_common_bound_gives_way_to_a_row_beyond_it_and_a_near_code_is_ignored(rng):
    rows = rng.normal(size=(150, 1)) + 0.05 * rng.normal(size=(150, 12))
    asked = np.full((2, 12), [[1.8], [0]])
    asked[:, 0], asked[1, 1] = np.nan, -9.9
    filled = TuckerImputer().fit(rows.clip(None, 1.2)).transform(asked)
    np.testing.assert_allclose(filled[:, 0], [1.8, 0], atol=0.1)


def test_a_part_follows_from_its_total_in_new_rows(rng):
    rows = rng.normal(size=(190, 12)) * np.arange(1, 13)
    rows[:, 3] = rows[:, :3].sum(axis=1)
    imputer = TuckerImputer().fit(np.where(rng.random((150, 12)) < 0.15, np.nan, rows[:150]))
    np.testing.assert_allclose(
        imputer.transform(np.where(np.arange(12) == 1, np.nan, rows[150:])), rows[150:]
    )
    assert abs(imputer.transform([[-9999, np.nan, *rows[0, 2:]]])[0, 1]) < 10


@pytest.mark.parametrize("ordered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_temperatures_are_followed_below_zero_but_rain_is_not(ordered, rng):
    rows = (17 - 0.11 * np.arange(190))[:, None] + 0.1 * np.arange(12) + 0.05 * rng.normal(size=(190, 12))
    rows[:, -1], gaps = (rows[:, -1] - 5).clip(0), rng.random((40, 12)) < 0.3
    filled = TuckerImputer(ordered=ordered).fit(rows[:150]).transform(np.where(gaps, np.nan, rows[150:]))
    assert (
        np.sqrt(np.mean((filled - rows[150:])[:, :-1][gaps[:, :-1]] ** 2)) < 0.3 and filled[:, -1].min() == 0
    )
