"""Hamiltonian moves, an unknown r and the lasso's prior."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import pgem
from benchmarks import workloads
from tests.data import VAGUE, sample, slow_but


def assert_matches(draws, sizes, grid, log_density):
    """Means within 4.5 Monte Carlo errors of quadrature's, and deviations within 7%."""
    mass = special.softmax(log_density)
    for drawn, size, values in zip(draws, sizes, grid, strict=True):
        mean = np.sum(mass * values)
        deviation = np.sqrt(np.sum(mass * (values - mean) ** 2))
        assert abs(np.mean(drawn) - mean) < 4.5 * deviation / np.sqrt(size)
        assert abs(np.std(drawn) / deviation - 1) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hamiltonian", "gibbs"])
def test_the_lassos_prior_matches_quadrature(method):
    X, y = sample(n=30, p=2)
    options = {"penalty": pgem.Lasso(2.0), "intercept": False, "draws": 3000, "method": method}
    posterior = pgem.sample_posterior(0, X, y, **options)
    grid = np.array(np.meshgrid(*2 * [np.linspace(-3, 3, 301)]))
    eta = np.einsum("nj,jab->abn", X, grid)
    density = np.sum(y * eta - np.logaddexp(0, eta), axis=-1) - 2 * np.abs(grid).sum(axis=0)
    assert_matches(np.moveaxis(posterior.coef, 2, 0), posterior.ess.coef, grid, density)


@pytest.mark.slow
@pytest.mark.parametrize("spread", ["wide", "narrow"])
def test_an_unknown_r_matches_quadrature(spread):
    y = sample("negbin", n=40)[1] if spread == "wide" else 2.0 + np.arange(40) % 3
    options = {"family": pgem.NegativeBinomial(), "intercept": False, "draws": 4000}
    posterior = pgem.sample_posterior(0, np.ones((40, 1)), y, **options)
    b, log_r = np.meshgrid(np.linspace(0, 3, 200), np.linspace(-4, 24, 500))
    r, mu = np.exp(log_r)[..., None], np.exp(b)[..., None]
    density = stats.nbinom.logpmf(y, r, r / (r + mu)).sum(axis=-1) - np.exp(-log_r / 2) - log_r / 2
    # In 1/sqrt(r), because log r has a tail too long for its deviation to settle.
    draws, grid = (posterior.coef, posterior.dispersion**-0.5), (b, np.exp(-log_r / 2))
    assert_matches(draws, (posterior.ess.coef[0], posterior.dispersion_ess), grid, density)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("case", ["lasso", "unknown r"])
def test_simulation_based_calibration(case):
    rng, X, count = np.random.default_rng(0), sample(n=25, p=2)[0], 300
    truth = (rng.laplace if case == "lasso" else rng.normal)(0, 0.5, (count, 2))
    eta, r = truth @ X.T, rng.exponential(size=(count, 1)) ** -2
    ys = rng.logistic(eta) > 0
    options = {
        "penalty": pgem.Lasso(2.0) if case == "lasso" else pgem.Ridge(4.0),
        "intercept": False,
    }
    if case == "unknown r":
        ys, options["family"] = (
            rng.poisson(np.exp(eta) * rng.gamma(r, 1 / r, eta.shape)),
            pgem.NegativeBinomial(),
        )
    posteriors = jax.vmap(
        lambda key, y: pgem.sample_posterior(key, X, y, draws=19, chains=1, thin=8, **options)
    )(jax.random.split(jax.random.key(0), count), ys.astype(float))
    kept = np.asarray(posteriors.mode.converged)  # leaving out by the data alone biases no rank
    ranks = list(np.sum(posteriors.coef[:, 0] < truth[:, None], axis=1).T)
    if case == "unknown r":
        ranks.append(np.sum(posteriors.dispersion[:, 0] < r, axis=1))
    assert kept.mean() > 0.9
    for rank in ranks:
        assert stats.chisquare(np.bincount(rank[kept] // 2, minlength=10)).pvalue > 0.002


@pytest.mark.parametrize("data", slow_but(["appendix A", "rare events"], "appendix A"))
def test_a_tenth_of_the_draws_are_effective(data):
    if data == "appendix A":
        posterior = pgem.sample_posterior(
            0, *workloads.appendix_a(), penalty=VAGUE, intercept=False
        )
    else:
        posterior = pgem.sample_posterior(0, sample(n=3000)[0], np.arange(3000) < 6)
    assert np.nanmin(posterior.ess.stacked) > 400
