import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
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
    [LogisticRegression(), LogisticRegressionCV(), NegativeBinomialRegression()],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]


@pytest.mark.parametrize(
    ("family", "container", "options"),
    [
        ("binomial", np.asarray, {"C": 0.1, "class_weight": "balanced"}),
        ("binomial", sparse.csr_array, {"C": 0.2, "l1_ratio": 1.0, "fit_intercept": False}),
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
