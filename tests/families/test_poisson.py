import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model

import pgem
from pgem.sklearn import PoissonRegressor
from tests.data import errors, sample, stacked


def test_a_fit_and_its_errors_are_statsmodels():
    X, y = sample("negbin")
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=X[:, 0] ** 2 / 9).fit(
        scale="X2", tol=1e-12
    )
    fit = pgem.fit(X, y, family=pgem.Poisson(), offset=X[:, 0] ** 2 / 9, covariance="quasi")
    assert_allclose(stacked(fit), peer.params, 1e-6)
    assert_allclose(errors(fit), peer.bse, 1e-6)
    assert_allclose([fit.deviance, fit.null_deviance], [peer.deviance, peer.null_deviance], 1e-7)


def test_the_estimator_is_scikit_learns():
    (X, y), weights = sample("negbin"), 1 + np.arange(120) % 3
    peer = linear_model.PoissonRegressor(alpha=0.3, tol=1e-10).fit(X, y, weights)
    model = PoissonRegressor(alpha=0.3).fit(X, y, weights)
    assert_allclose(model.coef_, peer.coef_, 1e-5)
    assert_allclose(model.score(X, y), peer.score(X, y), 1e-5)


@pytest.mark.parametrize(
    "method",
    [pgem.fit_variational, lambda *rows, **options: pgem.fit(*rows, solver=pgem.EM(), **options)],
)
def test_what_needs_omega_is_refused(method):
    with pytest.raises(ValueError, match="no Polya-Gamma form"):
        method(*sample("negbin"), family=pgem.Poisson())


def test_a_group_of_zeros_is_separated():
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        pgem.fit(np.eye(2)[[0, 0, 1, 1], 1:], [1, 3, 0, 0], family=pgem.Poisson())
