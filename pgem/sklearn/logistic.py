"""The classifier, and what it shares with its cross-validated form."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from pgem.families import Binomial, Family, Multinomial
from pgem.inputs.arguments import Features, PerRow, Response
from pgem.inputs.arrays.matrices import as_dense
from pgem.results import Fit, Params
from pgem.sklearn.base import Estimator, Rows, penalty_of
from pgem.solvers import Solver

ClassWeight = dict[Any, float] | str | None


def _by_class(values: ArrayLike | None) -> Any:
    """pgem's (p,) or (p, K) as scikit-learn's (1, p) or (K, p)."""
    return None if values is None else np.array(np.transpose(values), ndmin=2)


def inverse(name: str, strengths: Any, rival: str, given: Any, default: float) -> np.ndarray:
    """The C of each alpha, provided that its `rival` was left at its `default`."""
    if np.ndim(given) or given != default:
        raise ValueError(f"Set {name} or {rival}, not both.")
    if np.asarray(strengths).dtype.kind not in "iuf" or not np.all(np.greater_equal(strengths, 0)):
        raise ValueError(f"{name} must be 0 or more, not {strengths!r}.")
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(strengths, float)


def l1_ratio_of(penalty: str | None, given: Any) -> Any:
    """What the older `penalty` makes of the `given` ratio or ratios."""
    if penalty in ("auto", "deprecated"):
        return 0 if given is None else given
    ratios = {"elasticnet": given, "l1": 1, "l2": 0, None: 0}
    if penalty not in ratios:
        raise ValueError(f"penalty must be one of {['auto', *ratios]}, not {penalty!r}.")
    return ratios[penalty]


class Classifier(ClassifierMixin, Estimator):
    coef_: Any  # an array, or after `sparsify` a sparse matrix

    def _prepare(
        self, X: Features, y: Response, sample_weight: PerRow, offset: PerRow
    ) -> tuple[Rows, Family]:
        """The rows with y as 0..K-1, and with the classes' weights."""
        rows = self._rows(X, y, sample_weight, offset)
        check_classification_targets(rows.y)
        self.classes_, labels = np.unique(rows.y, return_inverse=True)
        if (k := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}: at least two are needed.")
        weights = rows.weights
        if self.class_weight is not None:
            by_class = compute_class_weight(
                self.class_weight, classes=self.classes_, y=rows.y, sample_weight=weights
            )
            weights = (1 if weights is None else weights) * np.nan_to_num(by_class)[labels]
        family = Binomial() if k == 2 else Multinomial(k, reference=False)
        return rows._replace(y=labels, weights=weights), family

    def sparsify(self) -> Self:
        """Hold `coef_` as a sparse matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Hold `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = np.asarray(as_dense(self.coef_))
        return self

    def _keep(self, fit: Fit) -> Self:
        self.coef_ = _by_class(fit.coef)
        self.intercept_ = np.array(fit.intercept, ndmin=1)
        self.std_errors_ = _by_class(fit.std_errors)
        error = fit.intercept_std_error
        self.intercept_std_error_ = None if error is None else np.array(error, ndmin=1)
        self.n_iter_ = np.array(fit.n_iter, ndmin=1)
        return self

    def decision_function(self, X: Features, offset: PerRow = None) -> np.ndarray:
        """(n,) log odds of the second class, or (n, K) logits."""
        return self._predictor(X, offset)

    def _logits(self, X: Features, offset: PerRow) -> np.ndarray:
        eta = self._predictor(X, offset)
        return np.column_stack([np.zeros_like(eta), eta]) if eta.ndim == 1 else eta

    def predict(self, X: Features, offset: PerRow = None) -> np.ndarray:
        likeliest = self._logits(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Features, offset: PerRow = None) -> np.ndarray:
        return special.softmax(self._logits(X, offset), axis=1)

    def predict_log_proba(self, X: Features, offset: PerRow = None) -> np.ndarray:
        return special.log_softmax(self._logits(X, offset), axis=1)


@dataclass(eq=False, repr=False)
class LogisticRegression(Classifier):
    """scikit-learn's model, C·loss + l1_ratio·|w|₁ + (1 - l1_ratio)·|w|²/2, binary or multinomial.

    `C`, `l1_ratio`, `fit_intercept`, `class_weight`, `warm_start` and the older `penalty` mean what
    they do there, and so does `alpha` = 1 / C, which replaces `C` from scikit-learn 1.10 on.
    `tol`, `max_iter` and `covariance` are `pgem.fit`'s; "auto" gives observed standard errors if
    `l1_ratio` is 0 and there are at most 1,024 parameters. `solver` may be one of pgem's. The name
    of one of scikit-learn's is accepted and has no effect, like `random_state`, `n_jobs`, `dual`
    and `intercept_scaling`. `verbose` shows a progress bar.

    Beside the usual attributes, fitting sets `std_errors_`, `intercept_std_error_` and `result_`,
    the `pgem.Fit`.

    >>> LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"]).predict([[2.0]]).tolist()
    ['yes']
    """

    penalty: str | None = "auto"
    _: KW_ONLY
    C: float = 1.0
    alpha: float | None = None
    l1_ratio: float | None = 0.0
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    covariance: str | None = "auto"
    tol: float | None = None
    max_iter: int = 500
    warm_start: bool = False
    solver: Solver | str | None = None
    random_state: object = None
    n_jobs: int | None = None
    verbose: int = 0
    dual: bool = False
    intercept_scaling: float = 1

    def fit(
        self, X: Features, y: Response, sample_weight: PerRow = None, offset: PerRow = None
    ) -> Self:
        C = self.C if self.alpha is None else float(inverse("alpha", self.alpha, "C", self.C, 1))
        ratio = l1_ratio_of(self.penalty, self.l1_ratio)
        penalty = penalty_of(np.inf if self.penalty is None else C, ratio)
        rows, family = self._prepare(X, y, sample_weight, offset)
        return self._keep(self._fit(rows, family, penalty, self._start()))

    def _start(self) -> Params | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        coef = np.atleast_2d(as_dense(self.coef_)).T
        intercept = np.broadcast_to(getattr(self, "intercept_", 0.0), coef.shape[1:])
        return Params(coef[:, 0], intercept[0]) if coef.shape[1] == 1 else Params(coef, intercept)
