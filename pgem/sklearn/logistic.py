"""The classifiers."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from pgem.families import Binomial, Family, Multinomial
from pgem.path import fit_path
from pgem.results import Fit
from pgem.sklearn.base import FORMATS, Estimator, as_weights, penalty_of
from pgem.solvers import Solver


def _by_class(values: Any) -> Any:
    """pgem's (p,) or (p, K) as scikit-learn's (1, p) or (K, p)."""
    return None if values is None else np.array(np.transpose(values), ndmin=2)


def _inverse(name: str, strengths: Any, rival: str, given: Any, default: float) -> np.ndarray:
    """The C of each alpha, provided that its `rival` was left at its `default`."""
    if np.ndim(given) or given != default:
        raise ValueError(f"Set {name} or {rival}, not both.")
    if np.asarray(strengths).dtype.kind not in "iuf" or not np.all(np.greater_equal(strengths, 0)):
        raise ValueError(f"{name} must be 0 or more, not {strengths!r}.")
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(strengths, float)


class _Classifier(ClassifierMixin, Estimator):
    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, offset: Any
    ) -> tuple[Any, dict[str, Any], Family]:
        X, y = validate_data(self, X, y, **FORMATS)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if (k := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}: at least two are needed.")
        weights = as_weights(sample_weight, len(y))
        by_class = compute_class_weight(
            self.class_weight, classes=self.classes_, y=y, sample_weight=weights
        )
        rows = {"y": labels, "weights": weights * np.nan_to_num(by_class)[labels], "offset": offset}
        return X, rows, Binomial() if k == 2 else Multinomial(k, reference=False)

    def _keep(self, fit: Fit) -> Self:
        self.coef_, self.intercept_ = _by_class(fit.coef), np.array(fit.intercept, ndmin=1)
        self.std_errors_, error = _by_class(fit.std_errors), fit.intercept_std_error
        self.intercept_std_error_ = None if error is None else np.array(error, ndmin=1)
        self.n_iter_ = np.array(fit.n_iter, ndmin=1)
        return self

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """(n,) log odds of the second class, or (n, K) logits."""
        return self._predictor(X, offset)

    def _logits(self, X: Any, offset: Any) -> np.ndarray:
        eta = self._predictor(X, offset)
        return np.column_stack([np.zeros_like(eta), eta]) if eta.ndim == 1 else eta

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        likeliest = self._logits(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        return special.softmax(self._logits(X, offset), axis=1)

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        return special.log_softmax(self._logits(X, offset), axis=1)


class LogisticRegression(_Classifier):
    """scikit-learn's model, C·loss + l1_ratio·|w|₁ + (1 - l1_ratio)·|w|²/2, binary or multinomial.

    `C`, `l1_ratio`, `fit_intercept`, `class_weight`, `warm_start` and the older `penalty` mean what
    they do there, and so does `alpha` = 1 / C, which replaces `C` from scikit-learn 1.10 on.
    `tol`, `max_iter` and `covariance` are `pgem.fit`'s; "auto" gives observed standard errors if
    `l1_ratio` is 0 and there are at most 1,024 parameters. `solver` may be one of pgem's. The name
    of one of scikit-learn's is accepted and has no effect, like `random_state`, `n_jobs` and
    `verbose`.

    Beside the usual attributes, fitting sets `std_errors_`, `intercept_std_error_` and `result_`,
    the `pgem.Fit`.

    >>> LogisticRegression().fit([[-1.0], [1.0]], ["no", "yes"]).predict([[2.0]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        penalty: str | None = "auto",
        *,
        C: float = 1.0,
        alpha: float | None = None,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        covariance: str | None = "auto",
        tol: float | None = None,
        max_iter: int = 500,
        warm_start: bool = False,
        solver: Solver | str | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.penalty, self.C, self.alpha, self.l1_ratio = penalty, C, alpha, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.covariance, self.tol, self.max_iter = covariance, tol, max_iter
        self.warm_start, self.solver = warm_start, solver
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        ratios = {
            "auto": self.l1_ratio or 0,
            "elasticnet": self.l1_ratio,
            "l1": 1,
            "l2": 0,
            None: 0,
        }
        if self.penalty not in ratios:
            raise ValueError(f"penalty must be one of {list(ratios)}, not {self.penalty!r}.")
        C = self.C if self.alpha is None else float(_inverse("alpha", self.alpha, "C", self.C, 1))
        penalty = penalty_of(np.inf if self.penalty is None else C, ratios[self.penalty])
        X, rows, family = self._prepare(X, y, sample_weight, offset)
        start = getattr(self, "result_", None) if self.warm_start else None
        solver = None if isinstance(self.solver, str) else self.solver
        return self._keep(self._fit(X, rows, family, penalty, start=start, solver=solver))


class LogisticRegressionCV(_Classifier):
    """`LogisticRegression` at the `C` and `l1_ratio` that score best, by one path for each fold.

    `Cs`, or else `alphas`, is a list or a count of values from 1e-4 to 1e4. `cv` and `scoring` (by
    default accuracy) are scikit-learn's. Fitting also sets `C_`, `alpha_`, `l1_ratio_`, `Cs_`,
    `l1_ratios_` and `scores_`, of shape (folds, l1_ratios, Cs).

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> LogisticRegressionCV(Cs=[0.1, 10], scoring="neg_log_loss").fit(X, y).C_
    10.0
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        alphas: Any = None,
        l1_ratios: Any = None,
        cv: Any = None,
        scoring: Any = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        covariance: str | None = "auto",
        tol: float | None = None,
        max_iter: int = 500,
        solver: str | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.Cs, self.alphas, self.l1_ratios = Cs, alphas, l1_ratios
        self.cv, self.scoring = cv, scoring
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.covariance, self.tol, self.max_iter = covariance, tol, max_iter
        self.solver, self.random_state, self.n_jobs = solver, random_state, n_jobs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        X, rows, family = self._prepare(X, y, sample_weight, offset)
        Cs = self.Cs
        if self.alphas is not None:
            inverse = _inverse("alphas", self.alphas, "Cs", self.Cs, 10)
            Cs = inverse if inverse.ndim else self.alphas
        self.Cs_ = np.logspace(-4, 4, Cs) if np.ndim(Cs) == 0 else np.array(Cs, float)
        self.l1_ratios_ = np.array([0] if self.l1_ratios is None else self.l1_ratios, float)
        if not (self.Cs_ > 0).all():
            raise ValueError(f"Cs must be positive, not {self.Cs!r}.")
        labels, weights = self.classes_[rows["y"]], as_weights(sample_weight, X.shape[0])

        def scores(train: np.ndarray, test: np.ndarray, ratio: float) -> list[float]:
            training = rows | {
                "weights": rows["weights"] * np.bincount(train, minlength=len(labels))
            }
            penalty: Any = penalty_of(1, ratio)
            path = self._call(
                fit_path,
                X,
                training,
                family=family,
                penalty=penalty.replace(lam=None),
                lams=1 / self.Cs_,
            )
            scorer, held = check_scoring(self, self.scoring), X[test]
            weighted = {} if sample_weight is None else {"sample_weight": weights[test]}
            shift = None if offset is None else np.asarray(offset)[test]
            return [
                scorer(_OnHeldRows(self, path[i], shift), held, labels[test], **weighted)
                for i in range(len(self.Cs_))
            ]

        splits = check_cv(self.cv, labels, classifier=True).split(X, labels, groups)
        self.scores_ = np.array(
            [[scores(train, test, ratio) for ratio in self.l1_ratios_] for train, test in splits]
        )
        mean = self.scores_.mean(axis=0)
        if np.isnan(mean).all():
            raise ValueError("No setting has a score in every fold: use fewer folds.")
        i, j = np.unravel_index(np.nanargmax(mean), mean.shape)
        self.l1_ratio_, self.C_ = float(self.l1_ratios_[i]), float(self.Cs_[j])
        self.alpha_ = 1 / self.C_
        return self._keep(self._fit(X, rows, family, penalty_of(self.C_, self.l1_ratio_)))


class _OnHeldRows(_Classifier):
    """One fit of a path, for a scorer, which knows nothing of offsets."""

    def __init__(self, model: _Classifier, member: Fit, offset: Any) -> None:
        self.model, self.member, self.offset = model, member, offset
        self.classes_ = model.classes_
        self._keep(member)

    def _predictor(self, X: Any, offset: Any) -> np.ndarray:
        return self._linear(X, self.offset)
