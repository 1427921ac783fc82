"""The negative-binomial regressor."""

from typing import Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from pgem.families import NegativeBinomial
from pgem.inputs.arguments import Features, PerRow, Response
from pgem.sklearn.base import Estimator, penalty_of


class NegativeBinomialRegression(RegressorMixin, Estimator):
    """Counts with log(mu) = X·coef_ + intercept_ + offset and variance mu + mu²/r.

    `r=None` estimates r. The other parameters are `LogisticRegression`'s, but there is no penalty
    by default. Fitting sets `coef_` (p,), `intercept_`, `dispersion_`, `std_errors_`,
    `intercept_std_error_`, `n_iter_` and `result_`, the `pgem.Fit`.

    >>> model = NegativeBinomialRegression().fit([[0], [0], [1], [1]], [0, 8, 2, 30])
    >>> model.predict([[0], [1]]).round().tolist()
    [4.0, 16.0]
    """

    def __init__(
        self,
        r: float | None = None,
        *,
        C: float = np.inf,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        covariance: str | None = "auto",
        tol: float | None = None,
        max_iter: int = 500,
    ) -> None:
        self.r, self.C, self.l1_ratio, self.fit_intercept = r, C, l1_ratio, fit_intercept
        self.covariance, self.tol, self.max_iter = covariance, tol, max_iter

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self, X: Features, y: Response, sample_weight: PerRow = None, offset: PerRow = None
    ) -> Self:
        rows = self._rows(X, y, sample_weight, offset)
        fit = self._fit(rows, NegativeBinomial(self.r), penalty_of(self.C, self.l1_ratio))
        self.coef_, self.intercept_ = np.array(fit.coef), float(fit.intercept)
        self.std_errors_, self.intercept_std_error_ = fit.std_errors, fit.intercept_std_error
        self.dispersion_, self.n_iter_ = np.asarray(fit.dispersion).item(), int(fit.n_iter)
        return self

    def predict(self, X: Features, offset: PerRow = None) -> np.ndarray:
        """The mean count."""
        return np.exp(self._predictor(X, offset))
