import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import pgem
from tests.certificate import Case
from tests.data import errors, sample, stacked

FREE_R = {"family": pgem.NegativeBinomial(), "covariance": "observed"}


@pytest.mark.parametrize(("kind", "peer_kind"), [("observed", "nonrobust"), ("sandwich", "HC0")])
def test_joint_errors_match_statsmodels(kind, peer_kind):
    X, y = sample("negbin")
    fit = pgem.fit(X, y, family=pgem.NegativeBinomial(), covariance=kind, tol=1e-9)
    start = np.r_[stacked(fit), 1 / fit.dispersion] + 0.01
    peer = sm.NegativeBinomial(y, sm.add_constant(X)).fit(
        start, "newton", disp=0, cov_type=peer_kind
    )
    assert_allclose(np.r_[stacked(fit), 1 / fit.dispersion], peer.params, 1e-6)
    assert_allclose(
        np.r_[errors(fit), fit.dispersion_std_error / fit.dispersion**2], peer.bse, 1e-5
    )
    assert_allclose(fit.log_likelihood, peer.llf)


@pytest.mark.parametrize(
    ("dtype", "solver"), [(np.float64, None), (np.float32, None), (np.float64, pgem.EM())]
)
@pytest.mark.slow
def test_underdispersed_counts_give_the_poisson_fit(dtype, solver):
    X = sample()[0]
    y = np.round(np.exp(2 + X[:, 0] / 2))
    fit = pgem.fit(X.astype(dtype), y, solver=solver, **FREE_R)
    peer = sm.Poisson(y, sm.add_constant(X)).fit(disp=0)
    assert fit.status == pgem.Status.POISSON_LIMIT and fit.converged and np.isfinite(fit.dispersion)
    assert_allclose(stacked(fit), peer.params, atol=1e-5)
    assert_allclose(errors(fit), peer.bse, 1e-4)
    assert_allclose(fit.log_likelihood, peer.llf, 1e-5)


@pytest.mark.slow
def test_extreme_counts_take_few_iterations():
    X, rng = sample()[0], np.random.default_rng(0)
    exposure = rng.uniform(15, 30, 120)
    spikes = np.zeros(120)
    spikes[::10] = 10 ** rng.uniform(0, 9, 12) // 1
    for y, offset in (
        (rng.poisson(np.exp(exposure - 15) * rng.gamma(2, 0.5, 120)), exposure),
        (rng.poisson(np.exp(8 + 4 * X[:, 0]) * rng.gamma(2, 0.5, 120)), np.zeros(120)),
        (spikes, np.zeros(120)),
    ):
        fit, case = pgem.fit(X, y, offset=offset, **FREE_R), Case(X, y, "negbin", offset=offset)
        assert fit.status == pgem.Status.CONVERGED and fit.n_iter < 40
        assert case.decrement(fit) < 2e-4 and case.gain_from_r(fit) < 0


def test_a_group_of_zeros_is_separated():
    X, y = sample("negbin")
    X[:, 0] = np.arange(120) < 10
    with pytest.warns(pgem.ConvergenceWarning, match="counts are all zero"):
        fit = pgem.fit(X, y * (1 - X[:, 0]), **FREE_R)
    assert np.isfinite(stacked(fit)).all()


def test_two_classes_are_the_binomial():
    X, y = sample()
    two, binomial = (
        pgem.fit(X, y, family=f, covariance="sandwich")
        for f in (pgem.Multinomial(2), pgem.Binomial())
    )
    assert_allclose(stacked(two)[:, 1], stacked(binomial), 1e-7)
    assert_allclose(errors(two)[:, 1], errors(binomial), 1e-7)
    assert_allclose(two.objective, binomial.objective)


@pytest.mark.slow
def test_multinomial_sandwich_matches_statsmodels():
    X, y = sample("multinomial")
    fit = pgem.fit(X, y, family=pgem.Multinomial(3), covariance="sandwich")
    assert_allclose(
        errors(fit)[:, 1:], sm.MNLogit(y, sm.add_constant(X)).fit(disp=0, cov_type="HC0").bse, 1e-6
    )


def test_no_reference_matches_scikit_learn():
    X, y = sample("multinomial")
    fit = pgem.fit(X + 3, y, family=pgem.Multinomial(3, reference=False), penalty=pgem.Ridge(2.0))
    peer = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(X + 3, y)
    assert_allclose(stacked(fit), np.vstack([peer.intercept_, peer.coef_.T]), atol=1e-6)
    assert_allclose(pgem.predict(fit, X), peer.predict_proba(X), atol=1e-6)


@pytest.mark.slow
def test_a_matrix_of_counts_is_weighted_labels():
    X, counts = sample(n=40)[0], np.random.default_rng(0).poisson(1.0, (40, 3))
    family = pgem.Multinomial(3)
    fit = pgem.fit(X, counts, family=family)
    long = pgem.fit(
        X.repeat(3, 0), np.tile(np.arange(3), 40), weights=counts.ravel(), family=family
    )
    assert_allclose(stacked(fit), stacked(long), 1e-7)
    p = np.asarray(pgem.predict(fit, X))
    assert_allclose(fit.log_likelihood, stats.multinomial.logpmf(counts, counts.sum(1), p).sum())


def test_absent_and_dominant_classes_and_huge_logits():
    X, y = sample("multinomial")
    options = {"family": pgem.Multinomial(3), "penalty": pgem.Ridge(1.0)}
    offset = np.zeros((120, 3))
    with pytest.warns(pgem.ConvergenceWarning, match="lacks a class"):
        pgem.fit(X, y, weights=1.0 * (y != 1), offset=offset, **options)
    weights = np.where(y == 2, 1e8, 1)
    offset[:5] = 1000 * np.eye(3)[[0, 1, 2, 0, 1]]
    fit = pgem.fit(X, y, weights=weights, offset=offset, **options)
    assert Case(X, y, "multinomial", weights, offset, classes=3, l2=1.0).decrement(fit) < 1e-4


@pytest.mark.slow
def test_many_classes():
    X, y = sample(n=400)[0], np.arange(400) % 80
    fit = pgem.fit(X, y, family=pgem.Multinomial(80, reference=False), penalty=pgem.Ridge(1.0))
    assert Case(X, y, "multinomial", classes=80, reference=False, l2=1.0).violation(fit) < 1e-4


@pytest.mark.parametrize("solver", [None, pgem.EM()])
def test_the_program_does_not_grow_with_the_classes(solver):
    def length(k):
        fit = jax.jit(lambda X, y: pgem.fit(X, y, family=pgem.Multinomial(k), solver=solver))
        return fit.lower(*sample("multinomial")).as_text().count("\n")

    assert length(160) < 1.1 * length(80)


def test_the_deviance_of_many_rows_is_right_for_labels_and_proportions_side_by_side():
    rng = np.random.default_rng(0)
    eta = rng.standard_normal(40_000)
    labels = 1.0 * (rng.random(40_000) < 0.5)
    ys = np.stack([labels, np.r_[0.3, labels[1:]]])
    p = special.expit(eta)
    expected = 2 * (special.rel_entr(ys, p) + special.rel_entr(1 - ys, 1 - p))

    def deviances(y):
        return pgem.Binomial().bind(y, None, jnp.ones_like(y)).deviances(eta)

    for found in jax.lax.map(deviances, ys), jax.vmap(deviances)(ys):
        assert_allclose(found, expected, atol=1e-12)
