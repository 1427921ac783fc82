"""Densities for larger models: `log_prob`, `log_evidence` and the variational fit's derivative."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pgem
from tests.compiling import quick_jit
from tests.data import FAMILIES, sample, slow_but


def test_log_prob_is_scipys():
    X, counts = sample("negbin")
    params, trials = pgem.Params([0.3, -0.2, 0.1, 0], 0.5), counts + 3
    eta = 0.5 + X @ params.coef
    mu = np.exp(eta)
    cases = [
        (pgem.Binomial(), {"trials": trials}, stats.binom(trials, special.expit(eta))),
        (pgem.Poisson(), {}, stats.poisson(mu)),
        (pgem.NegativeBinomial(2.5), {}, stats.nbinom(2.5, 2.5 / (2.5 + mu))),
    ]
    for family, rows, peer in cases:
        assert_allclose(
            pgem.log_prob(params, X, counts, family=family, **rows), peer.logpmf(counts)
        )
    with pytest.raises(ValueError, match="row 0"):
        pgem.log_prob(params, X, counts - 100, family=pgem.Poisson())


@pytest.mark.slow
def test_log_prob_of_a_path_sums_to_its_log_likelihood():
    X, y = sample("negbin")
    path = pgem.fit_path(X, y, family=pgem.NegativeBinomial(), n_lams=3)
    assert_allclose(pgem.log_prob(path, X, y).sum(axis=1), path.log_likelihood)


@pytest.mark.parametrize(
    "family", slow_but(["binomial", "negbin", "multinomial"], "binomial", "multinomial")
)
def test_the_evidence_is_near_quadrature(family):
    X, y = sample(family, n=400, p=1)
    classes = family == "multinomial"
    options = {
        "family": FAMILIES[family],
        "penalty": pgem.Normal(0.3, 2.0),
        "intercept": not classes,
    }
    fit = pgem.fit(X, y, **options)
    centre = fit.coef[0, 1:] if classes else fit.params.stacked
    steps = np.linspace(-1, 1, 81)
    a, b = (grid.reshape(-1, 1) for grid in np.meshgrid(centre[0] + steps, centre[1] + steps))
    prior = stats.norm(0.3, 2**-0.5).logpdf
    if classes:
        logs = special.log_softmax(np.stack([0 * a * X.T, a * X.T, b * X.T]), axis=0)
        rows = logs[y.astype(int), :, np.arange(400)].T
    elif family == "binomial":
        rows = stats.bernoulli.logpmf(y, special.expit(a + b * X.T))
    else:
        rows = stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(a + b * X.T)))
    joint = rows.sum(axis=1) + (prior(b) + classes * prior(a)).ravel()
    assert_allclose(
        pgem.log_evidence(X, y, **options), special.logsumexp(joint) + 2 * np.log(0.025), atol=0.02
    )


def test_a_singular_precision_leaves_a_flat_direction_of_density_1():
    X, y = sample()
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4))).Q
    diagonal = np.array([0, 1, 2, 3.0])
    turned = pgem.Normal(precision=rotation.T * diagonal @ rotation)
    expected = pgem.log_evidence(X, y, penalty=pgem.Normal(precision=diagonal))
    assert_allclose(pgem.log_evidence(X @ rotation, y, penalty=turned), expected, 1e-7)


def variational(X, y, **options):
    fit = pgem.fit_variational(X, y, **options)
    return fit.lower_bound + fit.coef.sum() + 10 * fit.std_errors.sum()


@pytest.mark.slow
@pytest.mark.parametrize("function", [pgem.log_evidence, variational])
def test_reverse_mode_matches_finite_differences(function):
    X, y = sample()

    def of(t):
        return function(X + t * X[::-1], y, penalty=pgem.Ridge(2 + 5 * t), tol=1e-10)

    both = quick_jit(jax.value_and_grad(of))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, 1e-5)
