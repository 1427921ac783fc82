"""A factor whose levels are eliminated, against Newton's method on the dense matrix in NumPy."""

import functools
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import pgem
from pgem.inputs import Model, Source, read, tuning
from pgem.inputs.arrays.levels import longest_block

FEW, MANY = 130, 1100  # on either side of the size up to which a covariance is formed whole


@functools.cache
def table(levels, seed=0):
    """Every level has events and non-events."""
    rng = np.random.default_rng(seed)
    n = 8 * levels
    county = np.arange(n) % levels
    effect = rng.normal(0, 0.4, levels)[county]
    x, year = rng.normal(effect), rng.integers(2000, 2020, n)
    eta = 0.4 * x + 0.02 * (year - 2010) + effect
    y = (rng.logistic(eta) > 0).astype(int)
    y[:levels], y[levels : 2 * levels] = 0, 1
    count = rng.negative_binomial(3, 3 / (3 + 3 * np.exp(eta))) + (np.arange(n) < levels)
    return pd.DataFrame(
        {"x": x, "year": year, "county": [f"c{j:04}" for j in county], "y": y, "count": count}
        | {"id": county, "week": rng.integers(0, 20, n), "size": rng.normal(size=levels)[county]}
    )


def dummies(labels):
    return pd.get_dummies(labels, dtype=float).to_numpy()[:, 1:]


def matrix(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["year"], dummies(data["county"])])


def newton(Z, y, family, ridge=0.0):
    """The estimate, its covariance, and each row's score and curvature."""
    precision = np.diag(np.r_[0, np.full(Z.shape[1] - 1, ridge)])
    centre = np.eye(Z.shape[1])
    centre[0, 1:] = -Z[:, 1:].min(axis=0) * np.all(Z[:, 0] == 1)
    Z, theta = sparse.csr_array(Z @ centre), np.zeros(Z.shape[1])
    for _ in range(14):
        mean = np.exp(Z @ theta) if family == "poisson" else special.expit(Z @ theta)
        weights = mean if family == "poisson" else mean * (1 - mean)
        hessian = (Z.T @ (Z * weights[:, None])).toarray() + precision
        step = np.linalg.solve(hessian, Z.T @ (y - mean) - precision @ theta)
        theta += step / max(1, np.abs(Z @ step).max() / 3)
    return centre @ theta, centre @ np.linalg.inv(hessian) @ centre.T, y - mean, weights


@functools.cache
def oracle(levels):
    return newton(matrix(table(levels)), table(levels)["count"].to_numpy(), "poisson")


def fitted(levels, data=None, formula="count ~ x + year + county", **options):
    return pgem.fit(formula, table(levels) if data is None else data, family="poisson", **options)


def test_the_longest_block_is_found_in_random_patterns():
    rng = np.random.default_rng(0)
    for _ in range(200):
        pattern = rng.random((rng.integers(1, 6), 12)) < rng.uniform(0.02, 0.5)
        runs = [(a, b) for b in range(13) for a in range(b) if pattern[:, a:b].sum(1).max() <= 1]
        found = longest_block(sparse.csr_array(pattern.astype(float)))
        assert (found.start, found.stop) in runs and len(found) == max(b - a for a, b in runs)


@pytest.mark.parametrize("levels", [pytest.param(FEW, marks=pytest.mark.slow), MANY])
def test_estimates_and_the_whole_covariance(levels):
    fit, (theta, cov, *_) = fitted(levels), oracle(levels)
    assert fit.converged and fit.names[2] == "county[T.c0001]"
    np.testing.assert_allclose(fit.params.stacked, theta, atol=1e-5)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(cov.diagonal()[1:]), rtol=1e-5)
    np.testing.assert_allclose(np.asarray(fit.cov), cov, rtol=1e-4, atol=1e-8)
    for key in (np.s_[1:3, 2:6], (4, 4), 5, np.ix_([1, 7], [7, 9])):
        np.testing.assert_allclose(fit.cov[key], cov[key], rtol=1e-4, atol=1e-8)


def test_a_long_factor_s_fit_is_small_and_its_summary_short():
    fit = pickle.loads(pickle.dumps(fitted(MANY)))
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(fit)) < 20 * MANY
    summary = fit.summary()
    assert "county (1,099 lines)" in summary and len(summary.splitlines()) < 20
    assert len(summary.to_frame()) == MANY + 2 and "c0001" not in summary._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "kind", "clusters"),
    [
        (FEW, "sandwich", "week"),
        (MANY, "sandwich", "week"),
        (MANY, "HC3", None),
        (FEW, "HC0", None),
    ],
)
def test_robust_errors(levels, kind, clusters):
    data, (_, cov, scores, weights) = table(levels), oracle(levels)
    moves = matrix(data) @ cov
    if kind == "HC3":
        scores = scores / (1 - weights * np.sum(moves * matrix(data), axis=1))
    moves *= scores[:, None]
    if clusters:
        moves = pd.DataFrame(moves).groupby(data[clusters]).sum().to_numpy() * np.sqrt(20 / 19)
    fit = fitted(levels, covariance=kind, clusters=clusters)
    known = slice(None if levels == FEW else 2)
    np.testing.assert_allclose(
        fit.std_errors[known], np.linalg.norm(moves, axis=0)[1:][known], 1e-4
    )
    assert np.isnan(fit.std_errors[2:]).all() == (levels == MANY) == ("no robust" in fit.summary())
    assert pgem.contrast(fit, "x").std_error[0] == pytest.approx(fit.std_errors[0])


@pytest.mark.slow
def test_reports_use_the_levels_errors():
    data, fit, (theta, cov, _, weights) = table(MANY), fitted(MANY), oracle(MANY)
    Z = matrix(data)
    spread = np.sum(Z @ cov * Z, axis=1)
    errors = pgem.predict_intervals(fit, data, link=True).std_error
    np.testing.assert_allclose(errors, np.sqrt(spread), rtol=1e-4)
    np.testing.assert_allclose(pgem.diagnose(fit, data).leverage, weights * spread, rtol=1e-4)
    slope = theta[1] * weights @ Z / len(Z) + weights.mean() * np.eye(len(theta))[1]
    effect = pgem.marginal_effects(fit, data)
    assert effect.terms == ("x", "year") and "county" in effect.notes[0]
    assert effect.std_error[0] == pytest.approx(np.sqrt(slope @ cov @ slope), rel=1e-4)
    joint = theta[3:] @ np.linalg.solve(cov[3:, 3:], theta[3:])
    tests = pgem.wald_tests(fit)
    assert (tests.statistic[2], tests.df[2]) == (pytest.approx(joint, rel=1e-4), MANY - 1)
    smaller = fitted(MANY, formula="count ~ year + county")
    gain = 2 * float(fit.log_likelihood - smaller.log_likelihood)
    assert pgem.drop1(fit, data).statistic[0] == pytest.approx(gain, rel=1e-6)
    np.testing.assert_allclose(fit.draw(0, 2000).coef.std(axis=0), fit.std_errors, rtol=0.1)


@pytest.mark.parametrize(
    "family",
    ["poisson", pytest.param("binomial", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("empty", [("c0005", "c0700"), ("c0000", "c0700")])
def test_a_level_with_no_event_is_named_and_spoils_nothing(family, empty):
    data = table(MANY).copy()
    name = "count" if family == "poisson" else "y"
    data.loc[data["county"] == empty[0], name] = 0
    data.loc[data["county"] == empty[1], name] = int(family == "binomial")
    with pytest.warns(pgem.ConvergenceWarning, match=f"{empty[0]}.*{empty[1]}.*In 2 levels"):
        fit = pgem.fit(f"{name} ~ x + year + county", data, family=family)
    rest = data[~data["county"].isin(empty)]
    theta, cov, *_ = newton(matrix(rest), rest[name].to_numpy(), family)
    assert fit.status == pgem.Status.SEPARATED and not fit.aliased.any()
    np.testing.assert_allclose(fit.coef[:2], theta[1:3], atol=1e-6)
    np.testing.assert_allclose(fit.std_errors[:2], np.sqrt(cov.diagonal()[1:3]), rtol=1e-5)
    means = np.asarray(pgem.predict(fit, data))
    np.testing.assert_allclose(np.delete(means - data[name].to_numpy(), rest.index), 0, atol=1e-9)
    eta = pgem.predict_intervals(fit, rest, link=True).estimate
    np.testing.assert_allclose(eta, matrix(rest) @ theta, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "options"),
    [(FEW, {"covariance": "quasi"}), (MANY, {"covariance": "HC1", "clusters": "id"})],
)
def test_levels_with_no_event_count_in_no_error_and_no_mean(levels, options):
    data = table(levels).assign(count=lambda rows: rows["count"] * (rows["id"] % 10 != 0))
    formula = "count ~ x + factor(week) + county"
    with pytest.warns(pgem.ConvergenceWarning, match="county.c0000"):
        fit = fitted(levels, data, formula, **options)
    rest = fitted(levels, data[data["id"] % 10 != 0], formula, **options)
    np.testing.assert_allclose(fit.std_errors[:20], rest.std_errors[:20], rtol=1e-5)
    assert np.isnan(fit.std_errors[20:]).all() and np.isnan(fit.cov[0, 1])
    assert np.isnan(pgem.wald_tests(fit).statistic).tolist() == [False, False, True]
    assert np.isnan(pgem.marginal_means(fit, data, "week").estimate).all()
    assert len(pgem.plot.forest(fit).get_yticks()) == 20


@pytest.mark.slow
def test_levels_within_their_clusters_have_no_errors():
    fit = fitted(FEW, covariance="sandwich", clusters="county")
    assert np.isnan(fit.std_errors[2:]).all() and np.isnan(fit.intercept_std_error)
    assert np.isnan(pgem.wald_tests(fit).statistic).tolist() == [False, False, True]
    effects = pgem.marginal_effects(fit, table(FEW))
    assert np.isnan(effects.std_error).all() and "within the clusters" in str(effects)


@pytest.mark.slow
def test_a_column_that_is_constant_within_levels_is_aliased():
    fit = fitted(MANY, formula="count ~ size + x + year + county")
    assert np.flatnonzero(fit.aliased).tolist() == [0] and np.isnan(fit.std_errors[0])
    np.testing.assert_allclose(fit.coef[1:], oracle(MANY)[0][1:], atol=1e-5)
    new = table(MANY)[:3].assign(size=lambda rows: rows["size"] + [0, 1, 0])
    with pytest.warns(UserWarning, match="not estimable"):
        assert np.isnan(pgem.predict(fit, new)).tolist() == [False, True, False]
    assert pgem.wald_tests(fit).df.tolist() == [0, 1, 1, MANY - 2]


@pytest.mark.slow
def test_another_column_that_separates_is_named():
    data = table(MANY).assign(never=lambda rows: 1.0 * (rows["count"] == 0) * (rows["week"] == 3))
    with pytest.warns(pgem.ConvergenceWarning, match="of 'never' run off"):
        fit = fitted(MANY, data, "count ~ x + never + county")
    assert fit.status == pgem.Status.SEPARATED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sparse_matrix_with_every_level_loses_its_last(dtype):
    data = table(FEW)
    X = np.column_stack([pd.get_dummies(data["county"], dtype=float), data["x"], data["year"]])
    options = {"family": "poisson", "covariance": "observed"}
    fit = pgem.fit(sparse.csr_array(X.astype(dtype)), data["count"], **options)
    theta, cov, *_ = oracle(FEW)
    assert fit.converged and np.flatnonzero(fit.aliased).tolist() == [FEW - 1]
    np.testing.assert_allclose(fit.coef[-2:], theta[1:3], atol=1e-4)
    np.testing.assert_allclose(fit.std_errors[-2:], np.sqrt(cov.diagonal()[1:3]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + factor(week) + factor(id)", {"family": "poisson"}),
        ("count ~ 0 + county + x", {"family": "negative_binomial", "covariance": "HC1"}),
        ("y ~ county", {"family": pgem.Binomial(link="probit"), "weights": "count"}),
        ("y ~ x + county", {"penalty": pgem.Ridge(0.5), "standardize": True, "offset": "size"}),
        ("count ~ county + gappy", {"family": "poisson", "missing": "drop", "covariance": "quasi"}),
    ],
)
def test_other_models_match_the_fit_of_the_whole_matrix(formula, options):
    data = table(FEW).assign(gappy=lambda rows: rows["x"].mask(rows["week"] == 0))
    data = data.assign(count=data["count"] + 1) if "weights" in options else data
    options = {"covariance": "observed"} | options
    fit = pgem.fit(formula, data, **options)
    whole = pgem.fit(formula, data, solver=pgem.AcceleratedEM(), **options)
    assert fit.converged and whole.converged
    for name in ("coef", "std_errors", "log_likelihood", "null_deviance", "n_params"):
        np.testing.assert_allclose(getattr(fit, name), getattr(whole, name), 1e-4, 1e-4)


@pytest.mark.parametrize(
    "right",
    [
        "x + county",
        "0 + county + x",
        "C(id) + factor(week):x",
        "factor(county) + log(year)",
        "factor(day) + factor(size)",
    ],
)
def test_a_long_factor_is_coded_as_formulaic_codes_it(right, monkeypatch):
    data = table(FEW).assign(day=pd.to_datetime(table(FEW)["id"], unit="D", utc=True))

    def encoded():
        with warnings.catch_warnings(action="error"):
            return read(Source(f"y ~ {right}", data), Model(pgem.Binomial()))

    own = encoded()
    assert own.schema.encoder.long_factors
    monkeypatch.setattr(tuning, "FEWEST_LEVELS", 10**6)
    theirs = encoded()
    assert (own.schema.names, own.terms) == (theirs.schema.names, theirs.terms)
    assert own.schema.encoder.levels == theirs.schema.encoder.levels
    assert sparse.issparse(own.X) == sparse.issparse(theirs.X) and abs(own.X - theirs.X).max() == 0


def test_too_many_pairs_are_refused_at_once():
    with pytest.raises(ValueError, match="604,450 pairs"):
        pgem.pairwise(fitted(MANY), table(MANY), "county")


def test_a_new_level_is_refused_by_name():
    with pytest.raises(ValueError, match="'county' is 'elsewhere' at row 0"):
        pgem.predict(fitted(MANY), table(MANY)[:2].assign(county="elsewhere"))
