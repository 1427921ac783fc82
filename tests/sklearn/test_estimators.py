import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import exceptions, linear_model, metrics
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pgem
from pgem.sklearn import LogisticRegression, LogisticRegressionCV, NegativeBinomialRegression
from tests.data import sample


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        LogisticRegression(),
        pytest.param(LogisticRegressionCV(Cs=3, cv=2), marks=pytest.mark.exhaustive),
        pytest.param(NegativeBinomialRegression(), marks=pytest.mark.exhaustive),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]


def wide_and_sparse(X):
    return sparse.csr_array(np.pad(X, ((0, 0), (0, 40))))


@pytest.mark.parametrize(
    ("family", "container", "options"),
    [
        ("binomial", np.asarray, {"C": 0.1, "class_weight": "balanced"}),
        ("binomial", wide_and_sparse, {"C": 0.2, "l1_ratio": 1.0, "fit_intercept": False}),
        ("multinomial", np.asarray, {"C": 0.1, "l1_ratio": 0.5, "class_weight": {"a": 3}}),
        ("multinomial", np.asarray, {"C": np.inf}),
    ],
)
def test_changing_the_import_gives_the_same_model(family, container, options):
    X, y = sample(family)
    data = container(X), np.array(["b", "a", "c"])[y.astype(int)], 1 + np.arange(120) % 3
    peer = linear_model.LogisticRegression(
        solver="saga", tol=1e-11, max_iter=100_000, random_state=0, **options
    ).fit(*data)
    with jax.enable_x64(False):
        model = pickle.loads(pickle.dumps(LogisticRegression(**options).fit(*data)))
        assert model.coef_.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_allclose(model.coef_, peer.coef_, atol=1e-5)
    assert_allclose(model.intercept_, peer.intercept_, atol=1e-5)
    assert_allclose(model.predict_log_proba(data[0]), peer.predict_log_proba(data[0]), atol=1e-4)
    assert np.array_equal(model.predict(data[0]), peer.predict(data[0]))


def test_alpha_is_the_inverse_of_c():
    X, y = sample()
    has_alpha = "alpha" in linear_model.LogisticRegression().get_params()
    strength = {"alpha": 4.0} if has_alpha else {"C": 0.25}
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12, **strength).fit(
        X, y
    )
    assert_allclose(LogisticRegression(alpha=4).fit(X, y).coef_, peer.coef_, atol=1e-6)
    with pytest.raises(ValueError, match="alpha or C, not both"):
        LogisticRegression(alpha=4, C=2).fit(X, y)
    with pytest.raises(ValueError, match="alphas must be 0 or more"):
        LogisticRegressionCV(alphas=[1, -1]).fit(X, y)


@pytest.mark.slow
def test_the_cv_estimator_chooses_as_a_grid_search_does():
    (X, y), Cs = sample(), [0.01, 0.3, 100]
    pipeline = make_pipeline(StandardScaler(with_std=False), LogisticRegression())
    search = GridSearchCV(pipeline, {"logisticregression__C": Cs}, scoring="neg_log_loss").fit(X, y)
    model = LogisticRegressionCV(Cs=Cs, scoring="neg_log_loss").fit(X, y)
    assert_allclose(model.scores_.mean(axis=0)[0], search.cv_results_["mean_test_score"], 1e-6)
    assert search.best_params_["logisticregression__C"] == model.C_
    by_alpha = LogisticRegressionCV(alphas=np.reciprocal(Cs), scoring="neg_log_loss").fit(X, y)
    assert_allclose(by_alpha.alpha_, 1 / model.C_)


@pytest.mark.slow
def test_offsets_errors_and_summary():
    X, y = sample("negbin")
    frame, offset = pd.DataFrame(X, columns=list("abcd")), X[:, 0] ** 2 / 4
    model = NegativeBinomialRegression().fit(frame, y, offset=offset)
    fit = pgem.fit(frame, y, offset=offset, family=pgem.NegativeBinomial(), covariance="observed")
    assert_allclose(model.predict(frame, offset), pgem.predict(fit, X, offset), 1e-7)
    assert_allclose(model.std_errors_, fit.std_errors, 1e-7)
    assert model.summary() == pgem.summary(fit)


def both(X, y, *rows, **options):
    """Ours and scikit-learn's cross-validated classifier."""
    options = {"Cs": [0.1, 0.5, 10], "cv": 3, "scoring": "neg_log_loss"} | options
    exact = {"solver": "saga" if "l1_ratios" in options else "newton-cg", "tol": 1e-9}
    peer = linear_model.LogisticRegressionCV(**options, **exact, max_iter=9999)
    return LogisticRegressionCV(**options).fit(X, y, *rows), peer.fit(X, y, *rows)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        pytest.param("binomial", {"l1_ratios": np.array([0.2, 1.0])}, marks=pytest.mark.slow),
        ("multinomial", {"refit": False}),
    ],
)
def test_cv_attributes_are_scikit_learns(family, options):
    X, y = sample(family)
    model, peer = both(X, y, 1 + np.arange(120) % 3, use_legacy_attributes=False, **options)
    for name in ("C_", "l1_ratio_", "scores_", "coefs_paths_", "coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(peer, name)), name
        assert_allclose(getattr(model, name), getattr(peer, name), atol=5e-3, err_msg=name)
    assert model.n_iter_.shape == peer.n_iter_.shape
    assert_allclose(model.score(X, y), -metrics.log_loss(y, model.predict_proba(X)))
    legacy = model.set_params(use_legacy_attributes=True).fit(X, y)
    shape, k = ((3, 3, 2), 1) if family == "binomial" else ((3, 3), 3)
    assert (legacy.scores_[1].shape, legacy.coefs_paths_[1].shape) == (shape, (*shape, 5))
    assert (legacy.C_.shape, legacy.n_iter_.shape) == ((k,), (1, *shape))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The least populated")
def test_cv_copes_with_a_class_that_a_fold_lacks_and_breaks_ties_as_scikit_learn():
    X, y = sample()
    model = LogisticRegressionCV(Cs=3, cv=3, scoring="neg_log_loss").fit(X, np.r_[2, y[1:]])
    assert np.isfinite(model.scores_).all() and model.coef_.shape == (3, 4)
    scores = iter(np.tile([0, 1, 0, 1, 0, 0], 6))

    def tied(*_):
        return next(scores)

    model, peer = both(X, y, l1_ratios=[0.2, 1.0], scoring=tied, use_legacy_attributes=False)
    assert (model.C_, model.l1_ratio_) == (peer.C_, peer.l1_ratio_) == (0.1, 1.0)


def test_cv_routes_metadata():
    (X, y), groups, weights = sample(), np.arange(120) // 10, 1.0 + np.arange(120) % 3
    options = {"Cs": 2, "cv": GroupKFold(3), "scoring": "neg_log_loss"}
    plain = LogisticRegressionCV(**options).fit(X, y, weights, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        options["scoring"] = metrics.get_scorer("neg_log_loss").set_score_request(sample_weight="w")
        model = LogisticRegressionCV(**options).set_fit_request(sample_weight=True)
        make_pipeline(model).fit(X, y, sample_weight=weights, w=weights, groups=groups)
    assert_allclose(model.scores_, plain.scores_)


def test_the_rest_of_scikit_learns_interface():
    X, y = sample()
    model = LogisticRegression(warm_start=True).fit(X, y)
    expected, cold = model.predict_proba(X), model.n_iter_
    assert sparse.issparse(model.sparsify().coef_)
    assert_allclose(model.predict_proba(X), expected)
    warm = LogisticRegression(warm_start=True)
    warm.coef_, warm.intercept_ = model.densify().coef_, model.intercept_
    assert warm.fit(X, y).n_iter_ == 1 < cold
    with pytest.raises(ValueError, match="'lbgfs'"):
        LogisticRegression(solver="lbgfs").fit(X, y)
    with pytest.warns(exceptions.ConvergenceWarning) as caught:
        LogisticRegression(max_iter=1).fit(X, y)
    assert issubclass(caught[0].category, pgem.ConvergenceWarning)
    with pytest.warns(UserWarning, match="had an offset"):
        model.fit(X, y, offset=X[:, 0]).predict(X)
