import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import pgem
from benchmarks.workloads import appendix_a
from pgem.posterior import diagnostics
from tests.compiling import quick_jit
from tests.data import VAGUE, errors, sample, slow_but, stacked

KEY = jax.random.key(0)
PRIOR = pgem.Normal(0.3, 0.5)


def quadrature(X, y, family):
    """The grid, posterior masses and log evidence under `PRIOR`, in one or two dimensions."""
    axis = np.linspace(-6, 6, 301)
    dimensions = 2 if family == "multinomial" else X.shape[1]
    grid = np.stack(np.meshgrid(*[axis] * dimensions), -1).reshape(-1, dimensions)
    if family == "multinomial":
        logits = X[:, 0, None] * np.pad(grid, ((0, 0), (1, 0)))[:, None]
        rows = special.log_softmax(logits, axis=2)[:, np.arange(len(y)), y.astype(int)]
    elif family == "negbin":
        rows = stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(grid @ X.T)))
    else:
        rows = special.log_expit((2 * y - 1) * (grid @ X.T))
    joint = rows.sum(axis=1) + stats.norm.logpdf(grid, 0.3, 2**0.5).sum(axis=1)
    return grid, special.softmax(joint), special.logsumexp(joint) + dimensions * np.log(0.04)


def model(family):
    chosen = {"negbin": pgem.NegativeBinomial(3.0), "multinomial": pgem.Multinomial(3)}
    return {"family": chosen.get(family, pgem.Binomial()), "penalty": PRIOR, "intercept": False}


def test_louis_identity_and_the_missing_information():
    X, y = sample()
    observed, complete = (pgem.fit(X, y, covariance=kind) for kind in ("observed", "complete"))
    Z, psi = sm.add_constant(X), np.asarray(pgem.linear_predictor(observed, X))
    missing = Z.T * np.asarray(pgem.polya_gamma.variance(1.0, psi) * psi**2) @ Z
    assert_allclose(np.linalg.inv(complete.cov) - missing, np.linalg.inv(observed.cov), atol=1e-9)
    assert_allclose(
        complete.missing_information, 1 - (complete.std_errors / observed.std_errors) ** 2
    )
    assert "too small" in pgem.summary(complete)


@pytest.mark.slow
def test_clusters_under_jit_match_statsmodels_with_r_estimated():
    (X, y), groups = sample("negbin"), np.arange(120) % 17 * 5
    fit = quick_jit(
        lambda g: pgem.fit(X, y, family=pgem.NegativeBinomial(), covariance="sandwich", clusters=g)
    )(groups)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    peer = sm.NegativeBinomial(y, sm.add_constant(X)).fit(
        np.r_[stacked(fit), 0.5], "newton", disp=0, **robust
    )
    assert_allclose(errors(fit), peer.bse[:-1] * np.sqrt(17 / 16), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "p"), [("binomial", 1), ("negbin", 2)])
def test_the_variational_bound_rises_to_just_below_the_evidence(family, p):
    X, y = sample(family, n=30, p=p)
    grid, mass, evidence = quadrature(X, y, family)
    fit = pgem.fit_variational(X, y, **model(family))
    assert evidence - 0.4 < fit.lower_bound < evidence
    assert_allclose(fit.coef, mass @ grid, atol=0.05)
    with pytest.warns(pgem.ConvergenceWarning):
        bounds = [
            pgem.fit_variational(X, y, **model(family), max_iter=i, tol=0.0).lower_bound
            for i in range(1, 12)
        ]
    assert np.all(np.diff(bounds) > -1e-12) and bounds[-1] > bounds[0]


@pytest.mark.slow
def test_variational_bayes_is_a_fixed_point_and_vmaps_over_priors():
    (X, y), precisions = sample(), np.array([1e-3, 3.0, 1e3])
    fits = quick_jit(
        jax.vmap(
            lambda a: pgem.fit_variational(X + 5, y, penalty=pgem.Normal(precision=a), tol=1e-8)
        )
    )(precisions)
    assert fits.converged.all() and fits.lower_bound.argmax() == 1
    Z, mean, cov = sm.add_constant(X + 5), stacked(fits[1]), np.asarray(fits.cov[1])
    xi = np.sqrt((Z @ mean) ** 2 + np.sum(Z @ cov * Z, axis=1))
    assert_allclose(
        np.linalg.inv(Z.T * (np.tanh(xi / 2) / (2 * xi)) @ Z + np.diag([0, 3, 3, 3, 3])), cov, 1e-6
    )
    assert_allclose(cov @ Z.T @ (y - 0.5), mean, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "p"), slow_but([("binomial", 2), ("negbin", 2), ("multinomial", 1)], ("binomial", 2))
)
@pytest.mark.parametrize("method", ["hamiltonian", "gibbs"])
def test_the_sampler_matches_quadrature(family, p, method):
    X, y = sample(family, n=30, p=p)
    grid, mass, _ = quadrature(X, y, family)
    posterior = pgem.sample_posterior(KEY, X, y, draws=3000, thin=2, method=method, **model(family))
    assert posterior.converged and posterior.coef.shape[:3] == (4, 3000, p)
    assert all(draws.shape[:2] == (4, 3000) for draws in posterior.as_dict().values())
    draws, ess = (
        np.asarray(posterior.coef).reshape(12_000, -1)[:, -2:],
        np.ravel(posterior.ess.coef)[-2:],
    )
    mean, deviation = mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 4 * deviation / np.sqrt(ess))
    assert_allclose(draws.std(axis=0), deviation, 0.03)
    assert_allclose(pgem.summary(posterior).columns["Estimate"], draws.mean(axis=0))
    if family == "binomial":
        assert_allclose(
            pgem.posterior_predictive(posterior, X).mean,
            mass @ special.expit(grid @ X.T),
            atol=0.01,
        )


def test_diagnostics_on_chains_of_known_autocorrelation():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000)))
    assert_allclose(jax.jit(diagnostics.effective_size)(chains), 80_000 * 0.2 / 1.8, 0.1)
    r_hat = jax.jit(diagnostics.r_hat)
    assert r_hat(chains) < 1.01 and r_hat(chains + np.arange(4)[:, None]) > 1.1


@pytest.mark.slow
def test_slow_mixing_and_separation_are_reported():
    X = sample(n=3000, p=1)[0]
    with pytest.warns(pgem.ConvergenceWarning, match="not mixed"):
        pgem.sample_posterior(KEY, X, np.arange(3000) < 2, draws=50, burn_in=0, method="gibbs")
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        assert np.isnan(pgem.sample_posterior(KEY, X, X[:, 0] > 0, draws=50, burn_in=0).coef).all()


@pytest.mark.slow
def test_appendix_a():
    data, options = appendix_a(), {"intercept": False, "penalty": VAGUE}
    truth = np.asarray(pgem.sample_posterior(KEY, *data, draws=1500, **options).coef).std(
        axis=(0, 1)
    )
    em, qnem = (
        pgem.fit(*data, covariance=kind, **options).std_errors
        for kind in ("complete", "quasi_newton")
    )
    assert_allclose(pgem.fit_variational(*data, **options).std_errors, em, 0.08)
    assert np.all(em < 0.7 * truth)
    assert_allclose(qnem, truth, 0.2)


@pytest.mark.parametrize("family", ["binomial", "negbin", "multinomial"])
@pytest.mark.slow
def test_normal_predictions_match_gauss_hermite(family):
    X, y = sample(family, n=30, p=1)
    fit = pgem.fit(X, y, covariance="observed", **model(family))
    nodes, weights = hermegauss(40)
    if family == "multinomial":
        scores = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
        coef = np.pad(
            fit.coef[:1, 1:] + scores @ np.linalg.cholesky(fit.cov[1:, 1:]).T, ((0, 0), (1, 0))
        )
        values, weights = (
            special.softmax(X[None] * coef[:, None], axis=2),
            np.outer(weights, weights).ravel(),
        )
    else:
        values = np.asarray(fit.family.mean(np.outer(fit.coef + nodes * fit.std_errors, X)))
    found = pgem.posterior_predictive(fit, X)
    assert_allclose(
        found.mean,
        np.tensordot(weights, values, 1) / weights.sum(),
        2e-2 if family == "multinomial" else 1e-6,
    )
    assert np.all(found.lower < found.mean) and np.all(found.mean < found.upper)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, pgem.EM()])
def test_firth_minimises_its_objective_on_separated_data(solver):
    X = sample(n=30, p=2)[0]
    Z = sm.add_constant(X)
    for y in (1.0 * (X[:, 0] > 0), np.zeros(30)):

        def objective(beta, y=y):
            p = special.expit(Z @ beta)
            return (
                -stats.bernoulli.logpmf(y, p).sum()
                - np.linalg.slogdet(Z.T * (p * (1 - p)) @ Z)[1] / 2
            )

        fit = pgem.fit(X, y, penalty=pgem.Firth(), solver=solver)
        best = optimize.minimize(objective, 0.9 * stacked(fit), method="Nelder-Mead", tol=1e-9)
        assert_allclose(stacked(fit), best.x, atol=2e-4)
        assert_allclose(fit.objective, best.fun, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *d: pgem.fit_variational(*d, family=pgem.Multinomial(2)), "does not carry over"),
        (lambda *d: pgem.fit_variational(*d, penalty=pgem.Lasso(1.0)), "normal prior"),
        (
            lambda *d: pgem.sample_posterior(
                KEY, *d, family=pgem.NegativeBinomial(), method="gibbs"
            ),
            "known r",
        ),
        (lambda *d: pgem.fit(*d, family=pgem.Multinomial(2), covariance="complete"), "carry over"),
        (lambda *d: pgem.fit(*d, covariance="quasi_newton", solver=pgem.EM()), "QNEM"),
        (lambda *d: pgem.fit(*d, family=pgem.Multinomial(2), penalty=pgem.Firth()), "binomial"),
        (lambda *d: pgem.fit(*d, clusters=np.arange(120)), "sandwich"),
        (lambda *d: pgem.online.init(4, penalty=pgem.Firth()), "all rows at once"),
    ],
)
def test_what_does_not_carry_over_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(*sample())


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_draws_go_into_arviz():
    import arviz

    X, y = sample(n=30, p=2)
    posterior = pgem.sample_posterior(KEY, pd.DataFrame(X, columns=["a", "b"]), y, penalty=PRIOR)
    data = posterior.to_arviz()
    assert_allclose(data.posterior["coef"].sel(column="b"), posterior.coef[:, :, 1])
    assert_allclose(arviz.ess(data, method="mean")["coef"], posterior.ess.coef, 0.1)
