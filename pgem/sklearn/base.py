"""What the estimators share."""

import math
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Tags
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data

from pgem import results
from pgem.families import Family
from pgem.fitting import fit
from pgem.inputs.arguments import Features, PerRow, Response
from pgem.inputs.arrays.matrices import Matrix, is_scipy
from pgem.inputs.reading import per_row
from pgem.inputs.tables.columns import read_column
from pgem.inputs.tables.table import warn_if_misaligned
from pgem.penalties import ElasticNet, Ridge, WeightedPenalty
from pgem.reports import Summary, summary
from pgem.results import Fit, Params, warn
from pgem.results.status import CATEGORY
from pgem.solvers import Solver

FORMATS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_THEIR_SOLVERS: tuple[str, ...] = ("auto", "lbfgs", "liblinear", "sag", "saga")
_THEIR_SOLVERS += ("newton-cg", "newton-cholesky", "newton-cd", "newton-cd-gram")
# Up to this many parameters, covariance="auto" gives standard errors.
_AUTOMATIC_ERRORS = 1024
# A sparse X of up to this many cells is fitted as a dense one. It then shares those programs, and
# rounds as they do however many of its rows are repeated.
_TINY = 2**12


class ConvergenceWarning(results.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What the estimators warn with, so that a filter for either library's class catches it.

    >>> issubclass(ConvergenceWarning, pgem.ConvergenceWarning)
    True
    """


class Rows(NamedTuple):
    X: Matrix
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None


def penalty_of(C: object, l1_ratio: object) -> WeightedPenalty | None:
    if not (isinstance(C, Real) and float(C) > 0):
        raise ValueError(f"C must be positive, or np.inf for no penalty, not {C!r}.")
    if not (isinstance(l1_ratio, Real) and 0 <= float(l1_ratio) <= 1):
        raise ValueError(f"l1_ratio must lie in [0, 1], not {l1_ratio!r}.")
    if math.isinf(C):
        return None
    return Ridge(1 / float(C)) if l1_ratio == 0 else ElasticNet(1 / float(C), float(l1_ratio))


def as_weights(sample_weight: PerRow, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = np.asarray(
        per_row(read_column("sample_weight", np.asarray(sample_weight)), (n,)), float
    )
    if not weights.any():
        raise ValueError("sample_weight is zero in every row.")
    return weights


def _as_offset(offset: PerRow, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(per_row(read_column("offset", np.asarray(offset)), shape))


class Estimator(BaseEstimator):
    """Subclasses are dataclasses with `fit_intercept`, `covariance`, `tol` and `max_iter`.

    A parameter that an older pickle lacks is read from the class, which holds its default.
    """

    _had_offset = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Features, y: Response, sample_weight: PerRow, offset: PerRow) -> Rows:
        warn_if_misaligned({"X": X, "y": y, "sample_weight": sample_weight, "offset": offset})
        X, y = validate_data(self, X, y, y_numeric=is_regressor(self), **FORMATS)
        X = X.toarray() if is_scipy(X) and math.prod(X.shape) <= _TINY else X
        self._had_offset = offset is not None
        offset = None if offset is None else np.asarray(offset)
        return Rows(X, y, as_weights(sample_weight, len(y)), offset)

    def _call(self, fitter: Callable[..., Fit], rows: Rows, **options: object) -> Fit:
        """`fit` or `fit_path`, with this estimator's settings and its class of warning."""
        solver = getattr(self, "solver", None)
        if not (solver is None or isinstance(solver, Solver) or solver in _THEIR_SOLVERS):
            raise ValueError(
                f"solver must be one of pgem's, or one of {_THEIR_SOLVERS}, not {solver!r}."
            )
        token = CATEGORY.set(ConvergenceWarning)
        try:
            return fitter(
                rows.X,
                rows.y,
                solver=solver if isinstance(solver, Solver) else None,
                weights=rows.weights,
                offset=rows.offset,
                intercept=self.fit_intercept,
                tol=self.tol,
                max_iter=self.max_iter,
                progress=bool(getattr(self, "verbose", 0)),
                **options,
            )
        finally:
            CATEGORY.reset(token)

    def _fit(
        self,
        rows: Rows,
        family: Family,
        penalty: WeightedPenalty | None,
        start: Params | None = None,
    ) -> Fit:
        """Set `result_`, in NumPy arrays and with the names that scikit-learn took off the data."""
        covariance = self.covariance
        if covariance == "auto":
            small = (rows.X.shape[1] + 1) * math.prod(family.class_shape) <= _AUTOMATIC_ERRORS
            covariance = "observed" if small and not (penalty and penalty.is_sparse) else None
        result = self._call(
            fit, rows, family=family, penalty=penalty, start=start, covariance=covariance
        )
        names = getattr(self, "feature_names_in_", None)
        classes = getattr(self, "classes_", None)
        self.result_ = jax.tree.map(np.array, result).replace(
            names=None if names is None else tuple(names),
            classes=None if classes is None else tuple(classes.tolist()),
        )
        return self.result_

    def _predictor(self, X: Features, offset: PerRow) -> np.ndarray:
        """In NumPy, which has nothing to compile."""
        check_is_fitted(self, "coef_")
        warn_if_misaligned({"X": X, "offset": offset})
        if offset is None and self._had_offset:
            warn(
                "The fit had an offset, but this prediction has none. Pass offset=, which may be 0."
            )
        return self._linear(validate_data(self, X, reset=False, **FORMATS), offset)

    def _linear(self, X: Matrix, offset: ArrayLike | None) -> np.ndarray:
        eta = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        eta = eta[:, 0] if eta.shape[1:] == (1,) else eta
        return eta if offset is None else eta + _as_offset(offset, eta.shape).astype(eta.dtype)

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficient table of `pgem.summary`."""
        check_is_fitted(self, "result_")
        names = getattr(self, "feature_names_in_", None)
        classes = getattr(self, "classes_", None)
        return summary(self.result_, names, level=level, classes=classes)
