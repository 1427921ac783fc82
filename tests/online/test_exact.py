"""Streams that are read until they give the in-memory fit, and streams too wide for a matrix."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import pgem
from tests.data import FAMILIES, covering, errors, sample, slow_but, stacked


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    monkeypatch.setattr(pgem.online.tuning, "MOST_SAMPLED_ROWS", 400)


def sorted_batches(X, y, **others):
    parts = np.array_split(np.argsort(y, kind="stable"), 9)
    return [{k: v[rows] for k, v in ({"X": X, "y": y} | others).items()} for rows in parts]


CASES = {
    "errors": {"covariance": "observed"},
    "sandwich": {"covariance": "sandwich", "penalty": pgem.Ridge(3.0), "standardize": True},
    "lasso": {"penalty": pgem.Lasso(30.0), "standardize": True},
    "groups": {"penalty": pgem.GroupLasso(30.0, [0, 1, 0, 1, 2])},
}


@pytest.mark.parametrize(
    ("family", "case"),
    slow_but(
        covering(FAMILIES, ["groups", "lasso", "errors", "sandwich"]),
        ("negbin_free_r", "errors"),
    ),
)
def test_sorted_rows_give_the_in_memory_fit(family, case):
    X, y = sample(family, n=2000)
    X, options = X * [1, 100, 1, 1] + [0, 0, 2000, 0], CASES[case]
    X = np.column_stack([X, X[:, 0] - X[:, 1] if case == "errors" else X[:, 0] ** 2])
    options = options | {"family": FAMILIES[family], "tol": 1e-5}
    streamed, whole = pgem.fit_stream(sorted_batches(X, y), **options), pgem.fit(X, y, **options)
    assert streamed.status == whole.status == pgem.Status.CONVERGED and streamed.n_iter <= 9
    assert_array_equal(streamed.aliased, whole.aliased)
    assert_allclose(stacked(streamed), stacked(whole), 1e-4, 1e-6)
    assert_allclose((streamed.aic, streamed.objective), (whole.aic, whole.objective), 1e-8)
    if "covariance" in options:
        assert_allclose(errors(streamed), errors(whole), 1e-4)
    if family == "negbin_free_r":
        assert_allclose(streamed.dispersion, whole.dispersion, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rare", "complete", "nearly", "poisson"])
def test_optima_at_infinity(kind):
    X, y = sample(n=2000)
    X[:, 3] = np.arange(2000) < 3
    y = np.where(X[:, 3], 1, X[:, 0] > 0 if kind == "complete" else y)
    y[0] = kind != "nearly"
    if kind == "poisson":
        fit = pgem.fit_stream(sorted_batches(X, y + 2), family=pgem.NegativeBinomial(), tol=1e-4)
        assert fit.status == pgem.Status.POISSON_LIMIT
    elif kind == "nearly":
        fit = pgem.fit_stream(sorted_batches(X, y), tol=1e-4)
        assert_allclose(fit.coef, pgem.fit(X, y).coef, atol=1e-6)
    else:
        with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
            pgem.fit_stream(sorted_batches(X, y), tol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "degree", "family", "covariance"),
    [
        (np.float64, 4, "binomial", "observed"),
        pytest.param(np.float32, 2, "negbin_free_r", "sandwich", marks=pytest.mark.slow),
    ],
)
def test_raw_powers_of_a_year_give_the_fit_of_centred_ones(dtype, degree, family, covariance):
    X, y = sample(family, n=2000)
    year = np.round(2005 + 5 * X[:, :1])
    powers = np.arange(1, degree + 1)
    options = {"family": FAMILIES[family], "covariance": covariance}
    batches = sorted_batches((year**powers).astype(dtype), y)
    streamed = pgem.fit_stream(batches, tol=1e-4 if dtype == np.float64 else 1e-2, **options)
    # The highest power has the same coefficient about any origin.
    centred = pgem.fit((year - 2005) ** powers, y, **options)
    assert streamed.status == pgem.Status.CONVERGED
    assert_allclose(streamed.coef[-1], centred.coef[-1], atol=0.01 * centred.std_errors[-1])
    assert_allclose(streamed.std_errors[-1], centred.std_errors[-1], 1e-3)


@pytest.mark.slow
def test_the_sandwich_of_a_weak_ridge_on_symmetric_classes():
    X, y = sample("symmetric", n=2100)
    X *= [1, 1000, 1, 1]
    options = {
        "family": FAMILIES["symmetric"],
        "penalty": pgem.Ridge(1.0),
        "covariance": "sandwich",
    }
    with warnings.catch_warnings(action="error"):  # the sample's weights are not the user's
        streamed = pgem.fit_stream(sorted_batches(X, y), tol=1e-5, **options)
    assert_allclose(errors(streamed), errors(pgem.fit(X, y, **options)), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "covariance"), [("multinomial", "quasi"), ("negbin", "survey")])
def test_errors_that_depend_on_counts_of_rows(family, covariance):
    X, y = sample(family, n=2000)
    weights = np.arange(2000) % 3.0
    options = {"family": FAMILIES[family], "covariance": covariance}
    streamed = pgem.fit_stream(sorted_batches(X, y, weights=weights), tol=1e-5, **options)
    assert_allclose(errors(streamed), errors(pgem.fit(X, y, weights=weights, **options)), 1e-5)


@pytest.mark.slow
def test_separation_that_rounding_hides_is_soon_given_up():
    X, y = sample(n=2000)
    year = np.round(2005 + 5 * X[:, 0])
    rare = np.arange(2000) < 3
    X = np.column_stack([year, year**2, rare]).astype(np.float32)
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED|NUMERICAL_FAILURE"):
        fit = pgem.fit_stream(sorted_batches(X, y * ~rare), tol=1e-2)
    assert fit.n_iter < 60  # in memory it takes 101 steps


@pytest.mark.slow
def test_an_infinite_factor_leaves_its_column_out():
    """The sample misses the rare column, so the start is a ridge's, which knows no factors."""
    X, y = sample(seed=2, n=2000)
    rare = np.arange(2000) < 3
    X, y = np.column_stack([X, rare]), np.where(rare, np.arange(2000) > 0, y)
    factors = np.array([1, 1, np.inf, 0, 0])
    options = {"standardize": True, "penalty": pgem.Lasso(10.0, factors=factors)}
    streamed = pgem.fit_stream(sorted_batches(X, y), tol=1e-5, **options)
    options["penalty"] = pgem.Lasso(10.0, factors=np.delete(factors, 2))
    without = pgem.fit(np.delete(X, 2, axis=1), y, **options)
    assert streamed.status == pgem.Status.CONVERGED
    assert_allclose(streamed.coef, np.insert(without.coef, 2, 0), atol=1e-6)


def test_a_dense_prior_holds_separated_data():
    X = sample(n=2000)[0][:, :1]
    options = {"penalty": pgem.Normal(covariance=np.array([[1e4]])), "intercept": False}
    fit = pgem.fit_stream(sorted_batches(X, X[:, 0] > 0), tol=1e-6, **options)
    assert fit.status == pgem.Status.CONVERGED
    pull = np.sum(np.abs(X) * special.expit(-np.abs(X) * float(fit.coef[0])))
    assert_allclose(pull, fit.coef[0] / 1e4, 1e-6)


@pytest.mark.slow
def test_a_start_that_overflows_on_a_row_outside_the_sample():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(20_000)
    y = rng.poisson(np.exp(x))
    x[0] = 1e4
    fit = pgem.fit_stream(sorted_batches(x[:, None], y), family="poisson", tol=1e-6)
    assert fit.status == pgem.Status.CONVERGED
    residuals = y - np.exp(float(fit.intercept) + float(fit.coef[0]) * x)
    assert_allclose([residuals.sum(), residuals @ x], 0, atol=1e-3)


def test_sources_must_give_the_same_rows_in_any_order():
    (X, y), rng = sample(n=2000), np.random.default_rng(0)
    batches = sorted_batches(X, y)
    shuffled = pgem.fit_stream(lambda: rng.permutation(batches), tol=1e-4)
    assert_allclose(shuffled.coef, pgem.fit(X, y).coef, atol=1e-7)
    once = iter(batches)
    for source, message in [
        (once, "only once"),
        (lambda: once, "used up"),
        (lambda: [(X + rng.random(X.shape) * 1e-9, y)], "other rows"),
        ([*batches, (X[:5], np.arange(5))], "Batch 9"),
    ]:
        with pytest.raises(ValueError, match=message):
            pgem.fit_stream(source, tol=1e-4)


@pytest.mark.parametrize("killed_at", [3, 22])
def test_a_killed_run_resumes_to_the_same_answer(tmp_path, killed_at):
    X, y = sample(n=2000)
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=np.where(y, "yes", "no"))
    chunks, calls = [table[i::9] for i in range(9)], iter(range(killed_at))

    def save(state):
        pgem.online.save(state, tmp_path / "state")
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pgem.fit_stream("y ~ .", chunks, tol=1e-4, penalty=pgem.Ridge(9.0), callback=save)
    resumed = pgem.fit_stream(chunks, tol=1e-4, state=pgem.online.load(tmp_path / "state"))
    whole = pgem.fit("y ~ .", table, penalty=pgem.Ridge(9.0))
    assert_allclose(pgem.predict(resumed, table), pgem.predict(whole, table), atol=1e-7)
    assert resumed.classes == ("no", "yes")


@pytest.mark.parametrize("classes", slow_but([2, 3], 2))
@pytest.mark.usefixtures("optimised")
def test_wide_streams(classes):
    rng, n, p = np.random.default_rng(0), 3000, 20_000
    words = rng.zipf(1.3, (n, 8)) % p
    X = sparse.csr_array((np.ones(words.size), (np.arange(n).repeat(8), words.ravel())), (n, p))
    chance = special.softmax(X @ (0.5 * rng.standard_normal((p, classes))), axis=1)
    y = (chance.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    family = pgem.Binomial() if classes == 2 else pgem.Multinomial(3, reference=False)
    batches, options = (
        [(X[i::6], y[i::6]) for i in range(6)],
        {"family": family, "penalty": pgem.Ridge(2.0)},
    )
    whole, one_pass = pgem.fit(X, y, **options), pgem.fit_stream(batches, **options)
    assert one_pass.status == pgem.Status.UNCHECKED
    assert np.corrcoef(one_pass.coef.ravel(), whole.coef.ravel())[0, 1] > 0.95
    exact = pgem.fit_stream(batches, tol=1e-3, **options)
    assert exact.converged
    assert_allclose(stacked(exact), stacked(whole), atol=1e-3)
    with pytest.raises(ValueError, match="the limit is"):
        pgem.fit_stream(batches, penalty=pgem.Lasso(1.0))
