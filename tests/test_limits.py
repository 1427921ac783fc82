"""What needs a matrix of all parameters is refused by name when that is too large."""

import numpy as np
import pytest
from scipy import sparse, special

import pgem

COLUMNS = 200_000  # a matrix of these would take 320 GB
rng = np.random.default_rng(0)
X = sparse.random_array((300, COLUMNS), density=1e-4, rng=rng).tocsr()
y = rng.random(300) < 0.5
RIDGE = {"penalty": pgem.Ridge(1.0)}

REQUESTS = {
    "covariance": lambda: pgem.fit(X, y, covariance="observed", **RIDGE),
    "Firth": lambda: pgem.fit(X, y, penalty=pgem.Firth()),
    "Cholesky": lambda: pgem.fit(X, y, solver=pgem.EM(), **RIDGE),
    "QNEM": lambda: pgem.fit(X, y, solver=pgem.QNEM(), **RIDGE),
    "sampler": lambda: pgem.sample_posterior(0, X, y, **RIDGE),
    "Variational": lambda: pgem.fit_variational(X, y, **RIDGE),
    "log_evidence": lambda: pgem.log_evidence(X, y, **RIDGE),
    "Online EM": lambda: pgem.online.init(COLUMNS),
    "loo": lambda: pgem.cross_validate(X, y, penalty=pgem.Ridge(), folds="loo"),
    "stream": lambda: pgem.fit_stream([(X, y)], covariance="observed", **RIDGE),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_refusal_names_the_request_its_size_and_the_limit(name, monkeypatch):
    monkeypatch.delattr(pgem.solvers.driver, "finish")  # it must come before any fit has ended
    with pytest.raises(ValueError, match=f"{name}.* 200,001 .*the limit is 16,384"):
        REQUESTS[name]()


def test_reports_on_a_wide_fit_refuse_or_need_no_matrix():
    fit = pgem.fit(X, y, **RIDGE)
    for report in (pgem.diagnose, pgem.profile_intervals):
        with pytest.raises(ValueError, match="the limit is 16,384"):
            report(fit, X, y)
    p = special.expit(X @ np.asarray(fit.coef) + float(fit.intercept))
    expected = np.mean(p * (1 - p)) * np.asarray(fit.coef)
    np.testing.assert_allclose(pgem.marginal_effects(fit, X).estimate, expected, atol=1e-12)


def test_too_many_classes_or_coefficients_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit is 100,000"):
        pgem.Multinomial(10**6)
    with pytest.raises(ValueError, match="the limit is 268,435,456"):
        pgem.fit(sparse.csr_array((300, 10**10)), y, **RIDGE)
