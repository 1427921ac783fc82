"""What the estimators share."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from pgem.families import Family
from pgem.fitting import fit
from pgem.inputs import as_rows
from pgem.penalties import ElasticNet, Ridge, SparsePenalty, WeightedPenalty
from pgem.results import Fit
from pgem.summaries import Summary, summary

FORMATS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
# Up to this many parameters, covariance="auto" gives standard errors.
_AUTOMATIC_ERRORS = 1024
# Data of fewer entries are padded to a few lengths, so that folds share a compiled program.
_PADDED = 2**18


def penalty_of(C: Any, l1_ratio: Any) -> WeightedPenalty | None:
    if not (isinstance(C, Real) and float(C) > 0):
        raise ValueError(f"C must be positive, or np.inf for no penalty, not {C!r}.")
    if not (isinstance(l1_ratio, Real) and 0 <= float(l1_ratio) <= 1):
        raise ValueError(f"l1_ratio must lie in [0, 1], not {l1_ratio!r}.")
    if math.isinf(C):
        return None
    return Ridge(1 / float(C)) if l1_ratio == 0 else ElasticNet(1 / float(C), float(l1_ratio))


def as_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    weights = as_rows("sample_weight", weights, (n,), float)
    if not weights.any():
        raise ValueError("sample_weight is zero in every row.")
    return weights


class Estimator(BaseEstimator):
    """Subclasses have the parameters `fit_intercept`, `covariance`, `tol` and `max_iter`."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _call(
        self, function: Callable[..., Fit], X: Any, rows: dict[str, Any], **options: Any
    ) -> Fit:
        """A function of the core, in X's precision whatever JAX's setting, as NumPy arrays."""
        n = X.shape[0]
        if rows["offset"] is not None:
            shape = (n, *options["family"].class_shape)
            rows = rows | {"offset": as_rows("offset", np.asarray(rows["offset"]), shape, X.dtype)}
        if isinstance(X, np.ndarray) and X.size <= _PADDED:
            extra = max(64, 1 << (n - 1).bit_length()) - n
            X, rows = jax.tree.map(
                lambda a: np.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), (X, rows)
            )
        limits = {"tol": self.tol, "max_iter": self.max_iter}
        with jax.enable_x64(True):
            return jax.device_get(
                function(X, **rows, intercept=self.fit_intercept, **limits, **options)
            )

    def _fit(
        self, X: Any, rows: dict[str, Any], family: Family, penalty: Any, **options: Any
    ) -> Fit:
        covariance = self.covariance
        if covariance == "auto":
            small = (X.shape[1] + 1) * math.prod(family.class_shape) <= _AUTOMATIC_ERRORS
            covariance = "observed" if small and not isinstance(penalty, SparsePenalty) else None
        self.result_ = self._call(
            fit, X, rows, family=family, penalty=penalty, covariance=covariance, **options
        )
        return self.result_

    def _predictor(self, X: Any, offset: Any) -> np.ndarray:
        """In NumPy, which has nothing to compile for each new number of rows."""
        check_is_fitted(self, "coef_")
        return self._linear(validate_data(self, X, reset=False, **FORMATS), offset)

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        eta = X @ self.coef_.T + self.intercept_
        eta = eta[:, 0] if eta.shape[1:] == (1,) else eta
        return (
            eta
            if offset is None
            else eta + as_rows("offset", np.asarray(offset), eta.shape, eta.dtype)
        )

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficient table of `pgem.summary`."""
        check_is_fitted(self, "result_")
        names, classes = getattr(self, "feature_names_in_", None), getattr(self, "classes_", None)
        with jax.enable_x64(True):
            return summary(self.result_, names, level=level, classes=classes)
