"""The classifier that chooses its own strength."""

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from pgem.families import Family, Multinomial
from pgem.inputs.arguments import Features, PerRow, Response
from pgem.paths import fit_path
from pgem.sklearn.base import Rows, as_weights, penalty_of
from pgem.sklearn.logistic import Classifier, ClassWeight, inverse, l1_ratio_of
from pgem.solvers import Solver

# The intercept of a class that a fold lacks. Its optimum is -inf, which is no number to average.
_ABSENT = -50.0

Scorer = Callable[..., float]


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(Classifier):
    """`LogisticRegression` at the `C` and `l1_ratio` that score best, by one path for each fold.

    `Cs`, or else `alphas`, is a list or a count of values from 1e-4 to 1e4. `cv`, `scoring` (by
    default accuracy), `refit` and `penalty` are scikit-learn's. Fitting also sets `C_`, `alpha_`,
    `l1_ratio_`, `Cs_`, `alphas_`, `l1_ratios_`, `scores_` of shape (folds, l1_ratios, Cs), and
    `coefs_paths_`, which has two more axes: classes, and columns with the intercept last. Set
    `use_legacy_attributes` to True or False for the shapes that scikit-learn then gives.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> LogisticRegressionCV(Cs=[0.1, 10], scoring="neg_log_loss").fit(X, y).C_
    10.0
    """

    # These go to the splitter and the scorer, which say for themselves whether they want them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": False}

    Cs: Any = 10
    alphas: Any = None
    l1_ratios: ArrayLike | None = None
    cv: object = None
    scoring: str | Scorer | None = None
    fit_intercept: bool = True
    class_weight: ClassWeight = None
    covariance: str | None = "auto"
    tol: float | None = None
    max_iter: int = 500
    solver: Solver | str | None = None
    random_state: object = None
    n_jobs: int | None = None
    penalty: str = "auto"
    refit: bool = True
    verbose: int = 0
    use_legacy_attributes: bool | None = None
    dual: bool = False
    intercept_scaling: float = 1

    def fit(
        self,
        X: Features,
        y: Response,
        sample_weight: PerRow = None,
        offset: PerRow = None,
        groups: PerRow = None,
        **params: object,
    ) -> Self:
        rows, family = self._prepare(X, y, sample_weight, offset)
        self._set_grid()
        labels = self.classes_[rows.y]
        n = len(rows.y)
        to_splitter, to_scorer = self._routed(as_weights(sample_weight, n), groups, params)
        scorer = self._knowing_classes(self._scorer())
        paths = []
        scores = []
        iterations = []
        folds = np.clip(np.bincount(rows.y).max(), 2, 5) if self.cv is None else self.cv
        splits = check_cv(folds, labels, classifier=True).split(rows.X, labels, **to_splitter)
        for train, test in splits:
            shares = np.bincount(np.arange(n)[train], minlength=n)
            weights = shares * (1 if rows.weights is None else rows.weights)
            held = {name: _of_rows(value, test, n) for name, value in to_scorer.items()}
            shift = _of_rows(rows.offset, test, n)
            for ratio in self.l1_ratios_:
                path, n_iter = self._path(rows._replace(weights=weights), family, ratio)
                models = (_OnHeldRows(self.classes_, at[:, :-1], at[:, -1], shift) for at in path)
                scores.append([scorer(m, rows.X[test], labels[test], **held) for m in models])
                paths.append(path)
                iterations.append(n_iter)

        shape = (-1, len(self.l1_ratios_), len(self.Cs_))
        self.scores_: Any = np.reshape(scores, shape)
        stacked = np.reshape(paths, (*shape, *paths[0].shape[1:]))
        self.coefs_paths_: Any = stacked if self.fit_intercept else stacked[..., :-1]
        self._choose(rows, family, stacked)
        self._reshape_attributes(np.reshape(iterations, shape))
        return self

    def _set_grid(self) -> None:
        Cs = self.Cs
        if self.alphas is not None:
            inverses = inverse("alphas", self.alphas, "Cs", self.Cs, 10)
            Cs = inverses if inverses.ndim else self.alphas
        self.Cs_ = np.logspace(-4, 4, Cs) if np.ndim(Cs) == 0 else np.array(Cs, float)
        if not (self.Cs_ > 0).all():
            raise ValueError(f"Cs must be positive, not {self.Cs!r}.")
        if self.penalty is None or (self.penalty == "elasticnet" and self.l1_ratios is None):
            raise ValueError("penalty must be 'l1', 'l2', or 'elasticnet' with l1_ratios.")
        self.alphas_ = 1 / self.Cs_
        self.l1_ratios_ = np.array(l1_ratio_of(self.penalty, self.l1_ratios), float, ndmin=1)

    def _path(self, rows: Rows, family: Family, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """(Cs, classes, columns + 1) with the intercept last, and the iterations for each C."""
        present = np.bincount(rows.y, rows.weights, len(self.classes_)) > 0
        stacked = np.zeros((len(self.Cs_), math.prod(family.class_shape), rows.X.shape[1] + 1))
        columns: slice | np.ndarray = slice(None)
        if self.fit_intercept and not present.all():
            stacked[:, :, -1] = _ABSENT * (~present if family.class_shape else present[0] * 2 - 1)
            if present.sum() < 2:
                return stacked, np.zeros(len(self.Cs_), int)
            columns = present
            family = Multinomial(int(present.sum()), reference=False)
            rows = rows._replace(y=np.maximum(np.cumsum(present) - 1, 0)[rows.y])
            if rows.offset is not None and rows.offset.ndim == 2:
                rows = rows._replace(offset=rows.offset[:, present])
        penalty = penalty_of(1, ratio)
        assert penalty is not None
        unit = penalty.replace(lam=None)
        path = self._call(fit_path, rows, family=family, penalty=unit, lams=self.alphas_)
        path = jax.device_get(path)
        found = np.concatenate([path.coef, path.intercept[:, None]], axis=1)
        stacked[:, columns] = found.reshape(*found.shape[:2], -1).swapaxes(1, 2)
        return stacked, np.asarray(path.n_iter)

    def _choose(self, rows: Rows, family: Family, stacked: np.ndarray) -> None:
        """Of equal scores, the first C wins and then the first ratio, as in scikit-learn."""
        by_fold = self.scores_.swapaxes(1, 2).reshape(len(stacked), -1)
        judged = by_fold.sum(axis=0, keepdims=True) if self.refit else by_fold
        if np.isnan(judged).all(axis=1).any():
            raise ValueError("No setting has a score in every fold: use fewer folds.")
        j, i = np.divmod(np.nanargmax(judged, axis=1), len(self.l1_ratios_))
        self.C_: Any = float(self.Cs_[j].mean())
        self.l1_ratio_: Any = float(self.l1_ratios_[i].mean())
        self.alpha_ = 1 / self.C_
        if self.refit:
            penalty = penalty_of(self.C_, self.l1_ratio_)
            self._keep(self._fit(rows, family, penalty))
            return
        mean = stacked[np.arange(len(stacked)), i, j].mean(axis=0)
        self.coef_ = mean[:, :-1]
        self.intercept_ = mean[:, -1]
        self.std_errors_ = None
        self.intercept_std_error_ = None
        self.n_iter_ = np.zeros(1, int)
        self.__dict__.pop("result_", None)

    def _reshape_attributes(self, iterations: np.ndarray) -> None:
        if self.use_legacy_attributes is not None:
            self.n_iter_ = iterations
        if not self.use_legacy_attributes:
            return

        def legacy(values: np.ndarray) -> np.ndarray:
            return values[:, 0] if self.l1_ratios is None else values.swapaxes(1, 2)

        classes = self.classes_[-len(self.coef_) :]
        self.n_iter_ = legacy(iterations)[None]
        self.scores_ = {label: legacy(self.scores_) for label in classes}
        self.coefs_paths_ = {
            label: legacy(self.coefs_paths_[:, :, :, k]) for k, label in enumerate(classes)
        }
        self.C_, self.l1_ratio_ = (np.full(len(classes), v) for v in (self.C_, self.l1_ratio_))

    def score(
        self, X: Features, y: Response, sample_weight: PerRow = None, **params: object
    ) -> float:
        """By `scoring`."""
        params = _given(sample_weight=sample_weight) | params
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "score", **params).scorer.score
        return self._scorer()(self, X, y, **params)

    def get_metadata_routing(self) -> MetadataRouter:
        to_scorer = (
            MethodMapping().add(caller="score", callee="score").add(caller="fit", callee="score")
        )
        return (
            MetadataRouter(owner=self)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
            .add(scorer=self._scorer(), method_mapping=to_scorer)
        )

    def _routed(
        self, weights: np.ndarray | None, groups: PerRow, params: dict[str, object]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the splitter gets, and what the scorer gets."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"{min(params)}= needs sklearn.set_config(enable_metadata_routing=True)."
                )
            return _given(groups=groups), _given(sample_weight=weights)
        routed = process_routing(
            self, "fit", **_given(sample_weight=weights, groups=groups), **params
        )
        return routed.splitter.split, routed.scorer.score

    def _scorer(self) -> Scorer:
        return get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)

    def _knowing_classes(self, scorer: Any) -> Scorer:
        """A metric that takes `labels` gets them all, since the held rows may lack some."""
        takes = inspect.signature(getattr(scorer, "_score_func", lambda: None)).parameters
        if "labels" not in takes:
            return scorer
        known = {"labels": self.classes_}
        if "pos_label" in takes and len(self.classes_) == 2:
            known["pos_label"] = self.classes_[-1]
        scorer = copy.copy(scorer)
        scorer._kwargs = known | scorer._kwargs
        return scorer


def _of_rows(value: Any, rows: np.ndarray, n: int) -> Any:
    """These `rows` of it if it has a value for each of `n` rows, and otherwise all of it."""
    return np.asarray(value)[rows] if np.shape(value)[:1] == (n,) else value


def _given(**arguments: object) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if value is not None}


@dataclass(eq=False, repr=False)
class _OnHeldRows(Classifier):
    """One fit of a path, for a scorer, which knows nothing of offsets."""

    classes_: np.ndarray
    coef_: np.ndarray
    intercept_: np.ndarray
    offset: np.ndarray | None

    def _predictor(self, X: Features, offset: PerRow) -> np.ndarray:
        return self._linear(X, self.offset)
