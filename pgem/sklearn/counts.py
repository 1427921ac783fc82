"""The regressors of counts."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from pgem.families import NegativeBinomial, Poisson
from pgem.inputs.arguments import Features, PerRow, Response
from pgem.results import Fit, Params
from pgem.sklearn.base import Estimator, penalty_of
from pgem.solvers import Solver


class CountRegressor(RegressorMixin, Estimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _keep(self, fit: Fit) -> Self:
        self.coef_ = np.array(fit.coef)
        self.intercept_ = float(fit.intercept)
        self.std_errors_ = fit.std_errors
        self.intercept_std_error_ = fit.intercept_std_error
        self.n_iter_ = int(fit.n_iter)
        return self

    def predict(self, X: Features, offset: PerRow = None) -> np.ndarray:
        """The mean count."""
        return np.exp(self._predictor(X, offset))


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(CountRegressor):
    """scikit-learn's model: half the mean Poisson deviance, plus alpha·|w|²/2.

    `l1_ratio` mixes in a lasso, and `score` is the share of the deviance that is explained. The
    other parameters are `LogisticRegression`'s, and the attributes `NegativeBinomialRegression`'s.

    >>> model = PoissonRegressor(alpha=0).fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.predict([[0], [1]]).round().tolist()
    [2.0, 6.0]
    """

    alpha: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    covariance: str | None = "auto"
    tol: float | None = None
    max_iter: int = 500
    warm_start: bool = False
    solver: Solver | str | None = None
    verbose: int = 0

    def fit(
        self, X: Features, y: Response, sample_weight: PerRow = None, offset: PerRow = None
    ) -> Self:
        if not (isinstance(self.alpha, Real) and 0 <= self.alpha < np.inf):
            raise ValueError(f"alpha must be 0 or more, not {self.alpha!r}.")
        rows = self._rows(X, y, sample_weight, offset)
        lam = self.alpha * (len(rows.y) if rows.weights is None else rows.weights.sum())
        warm = self.warm_start and hasattr(self, "coef_")
        start = Params(self.coef_, self.intercept_) if warm else None
        penalty = penalty_of(1 / lam if lam else np.inf, self.l1_ratio)
        return self._keep(self._fit(rows, Poisson(), penalty, start))

    def score(self, X: Features, y: Response, sample_weight: PerRow = None) -> float:
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)


@dataclass(eq=False, repr=False)
class NegativeBinomialRegression(CountRegressor):
    """Counts with log(mu) = X·coef_ + intercept_ + offset and variance mu + mu²/r.

    `r=None` estimates r. The other parameters are `LogisticRegression`'s, but there is no penalty
    by default. Fitting sets `coef_` (p,), `intercept_`, `dispersion_`, `std_errors_`,
    `intercept_std_error_`, `n_iter_` and `result_`, the `pgem.Fit`.

    >>> model = NegativeBinomialRegression().fit([[0], [0], [1], [1]], [0, 8, 2, 30])
    >>> model.predict([[0], [1]]).round().tolist()
    [4.0, 16.0]
    """

    r: float | None = None
    _: KW_ONLY
    C: float = np.inf
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    covariance: str | None = "auto"
    tol: float | None = None
    max_iter: int = 500

    def fit(
        self, X: Features, y: Response, sample_weight: PerRow = None, offset: PerRow = None
    ) -> Self:
        rows = self._rows(X, y, sample_weight, offset)
        fit = self._fit(rows, NegativeBinomial(self.r), penalty_of(self.C, self.l1_ratio))
        self.dispersion_ = np.asarray(fit.dispersion).item()
        return self._keep(fit)
