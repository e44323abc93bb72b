"""`TuckerImputer`: scikit-learn's interface to `complete` and to the model of a table's rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from jaxtucker._process import one_blas_thread
from jaxtucker.completion.basics.options import parse_bounds
from jaxtucker.completion.complete import complete
from jaxtucker.completion.description.codes import find_codes
from jaxtucker.sampling.gaps import with_nan
from jaxtucker.sampling.sample import Sample
from jaxtucker.sklearn.table import TableModel, Training


class TuckerImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills NaN with a low-rank model of the training table, with nothing to tune.

    `fit` runs `complete` on the table, and keeps the mean and the principal components of its rows.
    `transform` gives each new row its most likely values under those, whatever the other rows are, and
    without a refit. Known values stay as they are.

    >>> table = np.outer(np.arange(1.0, 30), [1, 2, 30])
    >>> TuckerImputer().fit(table).transform([[2.5, np.nan, 75]]).round(3)
    array([[ 2.5,  5. , 75. ]])

    Args:
        max_rank: The largest rank in each mode.
        feature_shape: The shape that each row has as an array, such as (sites, variables). The table is
            then completed as a tensor. Each slice of the last mode has its own units.
        ordered: Whether the rows are consecutive steps in time. Fills then follow neighbouring rows too:
            `fit_transform` is the fill of `complete`, and `transform` takes the steps that come next.
        bounds: `(low, high)` for the fills: each `None`, a number, or one for each slice of the last mode.
            By default a variable that is never negative stays so, until new readings show otherwise.
        random_state: For the entries that are held out, as elsewhere in scikit-learn.

    Attributes:
        completion_: The `Completion` of the training table, with its summary and its error bars. It is
            `None` if the table is not ordered and had no gap.
    """

    def __init__(
        self,
        *,
        max_rank: int | None = None,
        feature_shape: Sequence[int] | None = None,
        ordered: bool = False,
        bounds: tuple[Any, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.max_rank = max_rank
        self.feature_shape = feature_shape
        self.ordered = ordered
        self.bounds = bounds
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "TuckerImputer":
        """Learn from a table with NaN in its gaps. `y` is ignored."""
        table = self._validated(X, reset=True)
        array = self._as_tensor(table)
        seed = int(check_random_state(self.random_state).randint(2**31))
        if self.max_rank is not None and not (
            isinstance(self.max_rank, int | np.integer) and self.max_rank > 0
        ):
            raise ValueError(f"max_rank must be a positive integer or None, not {self.max_rank!r}")
        low, high = parse_bounds(self.bounds)
        if low.size not in (1, array.shape[-1]):
            raise ValueError(f"bounds needs one number on each side, or {array.shape[-1]}, not {low.size}")
        is_code = np.zeros(array.shape, bool)
        is_code[~np.isnan(array)] = find_codes(Sample.of(array), array.ndim - 1)
        readings, errors = np.where(is_code, np.nan, array), np.zeros(array.shape[-1])
        self.completion_, filled = None, array.astype(float)
        if self.ordered or np.isnan(readings).any():
            options: dict[str, Any] = {
                "max_rank": self.max_rank,
                "bounds": self.bounds,
                "ordered": [0] * self.ordered,
            }
            self.completion_ = fit = complete(array, key=seed, variables=-1, **options)
            filled, wild = fit.filled().astype(float), tuple(fit.wild.T)
            filled[wild], readings[wild] = fit.predict(fit.wild), np.nan
            errors = errors if fit._fitted.assessment is None else fit._fitted.assessment.errors["model"]
        with one_blas_thread():
            training = Training(readings, filled, errors, array * np.where(is_code, 1, np.nan))
            self.model_ = TableModel.of(training, (low, high), self.max_rank, np.random.default_rng(seed))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of `X` with its gaps filled."""
        check_is_fitted(self, "model_")
        table = self._validated(X, reset=False)
        if self.ordered and self.completion_ is not None:
            trusted = self._as_tensor(self.model_.trusted(table))
            fills = self.completion_.fold_in(trusted, 0).filled()[-len(table) :].reshape(table.shape)
        else:
            fills = self.model_.filled(table)
        return np.where(np.isnan(table), fills.astype(table.dtype), table)

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Learn from `X`, and fill it."""
        fit = self.fit(X).completion_
        if not self.ordered or fit is None:
            return self.transform(X)
        return np.asarray(fit.filled()).reshape(-1, self.n_features_in_)

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        X = with_nan(X) if np.ma.isMaskedArray(X) else X
        options = {"dtype": (np.float64, np.float32), "order": "C", "ensure_all_finite": "allow-nan"}
        return np.asarray(validate_data(self, X, reset=reset, **options))

    def _as_tensor(self, table: np.ndarray) -> np.ndarray:
        shape = table.shape[1:] if self.feature_shape is None else tuple(self.feature_shape)
        if math.prod(shape) != table.shape[1]:
            raise ValueError(f"feature_shape {shape} does not hold the table's {table.shape[1]} features")
        return table.reshape(len(table), *shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
