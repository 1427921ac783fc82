"""`pgem.simulate` against the moments of each family."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pgem
from tests.data import sample, slow_but

ROWS = 40_000


@pytest.mark.parametrize(
    "kind", slow_but(["labels", "trials", "poisson", "huge", "negbin", "classes"], "trials")
)
def test_draws_have_the_mean_and_variance_of_the_family(kind):
    family = {"poisson": "poisson", "huge": "poisson", "negbin": "negative_binomial"}.get(kind)
    family = family or ("multinomial" if kind == "classes" else "binomial")
    X, y = sample({"binomial": "binomial", "multinomial": "multinomial"}.get(family, "negbin"))
    trials = {"trials": 7} if kind == "trials" else {}
    fit = pgem.fit(X, y * (1e7 if kind == "huge" else 1), family=family, **trials)
    rows = np.repeat(X[:1], ROWS, 0)
    draws = np.asarray(pgem.simulate(0, fit, rows, **trials))
    draws = draws[:, None] == np.arange(3) if kind == "classes" else draws
    mean = np.asarray(pgem.predict(fit, X[:1])[0])
    variance = mean * (
        1 - mean if fit.family.has_labels else 1 + mean / float(fit.dispersion or np.inf)
    )
    mean, variance = np.array([mean, variance]) * trials.get("trials", 1)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / ROWS))
    assert_allclose(draws.var(axis=0), variance, 0.06)


def test_trials_are_not_forgotten():
    X, y = sample()
    with pytest.raises(ValueError, match="pass trials="):
        pgem.simulate(0, pgem.fit(X, y, trials=7), X)


@pytest.mark.slow
def test_a_table_counts_the_trials_and_a_posterior_adds_its_spread():
    table = {"dead": [40, 60, 55], "alive": [60, 40, 45], "x": [0, 1, None]}
    posterior = pgem.sample_posterior(0, "cbind(dead, alive) ~ x", table, missing="drop")
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.vmap(lambda key: pgem.simulate(key, posterior, table))(keys))
    assert np.isnan(draws[:, 2]).all()
    assert_allclose(draws[:, 0].var(), 2 * 24, 0.1)  # a beta-binomial


@pytest.mark.filterwarnings("ignore::pgem.ConvergenceWarning")
def test_each_draw_of_a_posterior_has_its_own_r():
    X, y = sample("negbin", n=12, p=1)
    posterior = pgem.sample_posterior(0, X, y, family=pgem.NegativeBinomial(), draws=50)
    # Far from the mode's r, and up to the sizes at which the counts are Poisson's.
    r = np.geomspace(1e-3, 1e12, posterior.dispersion.size).reshape(posterior.dispersion.shape)
    posterior = posterior.replace(dispersion=r)
    draws = np.asarray(posterior.stacked)
    mean, r = np.exp(draws[:, :1] + draws[:, 1:] @ X.T), r.reshape(-1, 1)
    peer = stats.nbinom(r, r / (r + mean))
    assert_allclose(np.exp(pgem.log_prob(posterior, X, y)), peer.pmf(y).mean(axis=0), 1e-4)
    keys = jax.random.split(jax.random.key(0), 4000)
    counts = np.asarray(jax.vmap(lambda key: pgem.simulate(key, posterior, X))(keys))
    assert_allclose(np.mean(counts == 0), peer.pmf(0).mean(), atol=0.02)
