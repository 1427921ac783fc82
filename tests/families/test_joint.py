"""Other links, ordered levels and excess zeros, against SciPy's distributions."""

import pickle
from types import SimpleNamespace

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from statsmodels.tools import numdiff

import pgem
from pgem.families.links import LINKS
from tests.compiling import jax_defaults
from tests.data import slow_but
from tests.families import oracle

N = 400
FAMILIES = {
    "probit": pgem.Binomial("probit"),
    "cloglog": pgem.Binomial("cloglog"),
    "ordinal": pgem.Ordinal(4),
    "ordinal cloglog": pgem.Ordinal(4, "cloglog"),
    "inflated": pgem.ZeroInflated(pgem.Poisson()),
    "inflated negbin": pgem.ZeroInflated(pgem.NegativeBinomial()),
    "hurdle": pgem.Hurdle(pgem.Poisson()),
    "hurdle of known r": pgem.Hurdle(pgem.NegativeBinomial(2.0)),
}


def sample(name, p=3):
    """X, y and the other arguments. A column of each part lies far from 0."""
    rng = np.random.default_rng(1)
    X, offset = rng.standard_normal((N, p)), 0.3 * rng.standard_normal(N)
    eta = X[:, :3] @ [0.7, -0.4, 0] + offset
    rows = {"offset": offset, "weights": 1.0 + np.arange(N) % 3}
    if FAMILIES[name].has_zero_part:
        y = rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, N))
        y *= rng.logistic(size=N) > X[:, 2] - 1
        rows["zero"] = X[:, 1:3] + np.array([0, 50])
    else:
        y = np.searchsorted([-1, 0, 1] if "ordinal" in name else [0], rng.logistic(eta))
    return X + 50 * (np.arange(p) == 1), y, rows


def parameters(fit):
    """In the order of `cov`, and then log r."""
    if fit.cutpoints is not None:
        return np.r_[fit.coef, fit.cutpoints]
    zero = [] if fit.zero is None else np.r_[fit.zero.intercept, fit.zero.coef]
    log_r = [np.log(fit.dispersion)] if fit.family.estimates_dispersion else []
    return np.r_[fit.intercept, fit.coef, zero, log_r].astype(float)


def at(fit, values):
    p, family = len(fit.coef), fit.family
    if fit.cutpoints is not None:
        return SimpleNamespace(family=family, intercept=0, coef=values[:p], cutpoints=values[p:])
    r = np.exp(values[-1]) if family.estimates_dispersion else fit.dispersion
    zero = fit.zero and SimpleNamespace(intercept=values[p + 1], coef=values[p + 2 : p + 4])
    own = {"intercept": values[0], "coef": values[1 : p + 1], "zero": zero, "dispersion": r}
    return SimpleNamespace(family=family, **own)


def row_scores(fit, X, y, weights, **rows):
    def log_probs(values):
        return oracle.log_probs(at(fit, values), X, y, **rows)

    return numdiff.approx_fprime(parameters(fit), log_probs, 1e-6, centered=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["probit", "cloglog"])
def test_a_links_tails_and_hazards_keep_their_digits(name, dtype):
    x = np.r_[-np.geomspace(30, 1e-3, 25), 0, np.geomspace(1e-3, 3, 25)].astype(dtype)

    def exact(x):
        rate = mpmath.exp(x)
        lower, upper = mpmath.ncdf(x), mpmath.ncdf(-x)
        if name == "cloglog":
            lower, upper = -mpmath.expm1(-rate), mpmath.exp(-rate)
        density = mpmath.npdf(x) if name == "probit" else rate * upper
        return mpmath.log(lower), mpmath.log(upper), density / lower, density / upper

    with mpmath.workdps(250):
        wanted = np.array([exact(mpmath.mpf(float(own))) for own in x], float).T
    found = jax.jit(lambda x: (*LINKS[name].log_tails(x), *LINKS[name].hazards(x)))(x)
    assert_allclose(found, wanted, 500 * np.finfo(dtype).eps, 1e-37)


@pytest.mark.parametrize("name", slow_but(list(FAMILIES), "probit", "ordinal", "inflated"))
def test_a_fit_is_the_optimum_and_its_covariance_the_inverse_curvature(name):
    X, y, rows = sample(name)
    fit = pgem.fit(X, y, family=FAMILIES[name], covariance="observed", **rows)
    assert fit.status == pgem.Status.CONVERGED
    assert_allclose(fit.log_likelihood, oracle.log_likelihood(fit, X, y, **rows), 1e-11)
    hessian = numdiff.approx_hess3(
        parameters(fit), lambda own: -oracle.log_likelihood(at(fit, own), X, y, **rows), 1e-4
    )
    cov, gradient = np.linalg.inv(hessian), rows["weights"] @ row_scores(fit, X, y, **rows)
    assert gradient @ cov @ gradient < 1e-7
    shown = len(fit.cov)
    assert_allclose(np.diag(fit.cov), np.diag(cov)[:shown], 0.01)
    if fit.cutpoints is not None:
        assert_allclose(fit.cutpoint_std_errors**2, np.diag(cov)[X.shape[1] :], 0.01)
    assert_allclose(fit.summary().columns["Estimate"], parameters(fit)[:shown])
    assert_allclose(pgem.log_prob(fit, X, y, **rows).sum(), fit.log_likelihood)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cloglog", "ordinal", "inflated negbin"])
def test_float32_under_jit_gives_the_answer_of_float64(name):
    X, y, rows = sample(name)
    call = jax.tree_util.Partial(pgem.fit, family=FAMILIES[name])
    double = call(X, y, covariance="observed", **rows)
    with jax_defaults():
        single = jax.jit(call, static_argnames="covariance")(X, y, covariance="observed", **rows)
    assert single.converged and single.coef.dtype == np.float32
    errors = np.sqrt(np.diag(double.cov))
    assert_allclose((parameters(single) - parameters(double))[: len(errors)] / errors, 0, atol=0.01)
    assert_allclose(np.sqrt(np.diag(single.cov)), errors, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ordinal", "hurdle"])
def test_the_sandwich_is_that_of_the_rows_scores(name):
    X, y, rows = sample(name)
    plain, robust = (
        pgem.fit(X, y, family=FAMILIES[name], covariance=kind, **rows)
        for kind in ("observed", "sandwich")
    )
    scores = row_scores(plain, X, y, **rows)
    meat = scores.T * rows["weights"] @ scores
    assert_allclose(np.diag(robust.cov), np.diag(plain.cov @ meat @ plain.cov), 1e-3)


def assert_kkt(fit, X, y, rows, lam, tol=1e-3):
    gradient = rows["weights"] @ row_scores(fit, X, y, **rows)
    first = int(fit.cutpoints is None)
    own, coef = gradient[first : first + X.shape[1]], np.asarray(fit.coef)
    assert_allclose(own[coef != 0], lam * np.sign(coef[coef != 0]), 2 * tol)
    assert np.all(np.abs(own[coef == 0]) <= lam * (1 + 2 * tol))
    assert_allclose(np.delete(gradient, slice(first, first + X.shape[1])), 0, atol=20 * tol * lam)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "p", "form"),
    [
        ("cloglog", 6, np.asarray),
        ("ordinal", 600, np.asarray),
        ("ordinal", 6, sparse.csr_matrix),
        ("inflated", 600, np.asarray),
    ],
)
def test_a_lasso_meets_the_kkt_conditions_and_spares_the_other_parameters(name, p, form):
    X, y, rows = sample(name, p)
    fit = pgem.fit(form(X), y, family=FAMILIES[name], penalty=pgem.Lasso(40.0), **rows)
    assert fit.converged and 0 < np.count_nonzero(fit.coef) < p
    assert_kkt(fit, X, y, rows, 40.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ordinal", "inflated"])
def test_cross_validation_follows_the_path_and_keeps_what_each_fold_predicts(name):
    (X, y, rows), folds = sample(name, 6), np.arange(N) % 3
    cv = pgem.cross_validate(X, y, family=FAMILIES[name], folds=folds, n_lams=8, keep=True, **rows)
    assert cv.path.converged.all() and not np.any(np.abs(cv.path.coef[0]) > 1e-3)
    assert_kkt(cv.path[3], X, y, rows, float(cv.lams[3]), 0.01)
    weights = rows.pop("weights")
    fitted = weights * (folds != 1)
    lasso = pgem.Lasso(cv.best_lam * fitted.sum() / weights.sum())
    own = pgem.fit(X, y, family=FAMILIES[name], penalty=lasso, weights=fitted, **rows)
    assert_allclose(cv.predictions[folds == 1], pgem.predict(own, X, **rows)[folds == 1], 0.01)
    held = np.average(oracle.log_probs(own, X, y, **rows), weights=weights - fitted)
    assert_allclose(cv.scores[1, cv.best_index], -2 * held, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["probit", "ordinal", "inflated negbin"])
def test_a_ridge_can_be_mapped_and_differentiated(name):
    X, y, rows = sample(name)

    def figure(lam):
        fit = pgem.fit(X, y, family=FAMILIES[name], penalty=pgem.Ridge(lam), tol=1e-9, **rows)
        return fit.coef[0] + (0 if fit.auxiliary is None else fit.auxiliary.coef[-1])

    values, slopes = jax.vmap(jax.value_and_grad(figure))(np.array([29.99, 30, 30.01]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, 1e-4)


@pytest.mark.parametrize(
    "name", slow_but(["ordinal cloglog", "inflated", "hurdle of known r"], "inflated")
)
def test_draws_and_predictions_follow_the_likelihood(name):
    X, y, rows = sample(name)
    fit = pgem.fit(X, y, family=FAMILIES[name], covariance="observed", **rows)
    new = {key: np.repeat(own[:1], 20_000, 0) for key, own in rows.items() if key != "weights"}
    first, values = np.repeat(X[:1], 20_000, 0), np.arange(200 if fit.zero else 4)

    def chances(own):
        given = {key: column[: len(values)] for key, column in new.items()}
        return np.exp(oracle.log_probs(at(fit, own), first[: len(values)], values, **given))

    def mean(own):
        return np.atleast_1d(values @ chances(own) if fit.zero else chances(own))

    drawn = np.asarray(pgem.simulate(0, fit.remarked(weighted=False), first, **new), int)
    assert_allclose(np.bincount(drawn)[:4] / 20_000, chances(parameters(fit))[:4], atol=0.012)
    found = pgem.predict_intervals(fit, X[:1], **{key: own[:1] for key, own in new.items()})
    slopes = np.atleast_2d(numdiff.approx_fprime(parameters(fit), mean, 1e-7, centered=True))
    assert_allclose(np.ravel(found.estimate), mean(parameters(fit)), 1e-6)
    assert_allclose(np.ravel(found.std_error), np.sqrt(np.diag(slopes @ fit.cov @ slopes.T)), 1e-3)


@pytest.mark.slow
def test_a_zero_part_and_an_overdispersion_that_vanish_leave_the_poisson_fit():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, 3))
    y = rng.binomial(6, special.expit(0.2 * X[:, 0] - 0.8))
    plain, fit = (
        pgem.fit(X, y, family=family, covariance="observed")
        for family in (pgem.Poisson(), FAMILIES["inflated negbin"])
    )
    assert fit.status == pgem.Status.NO_EXCESS_ZEROS and fit.converged and fit.dispersion == 1e18
    assert_allclose([fit.coef, fit.std_errors], [plain.coef, plain.std_errors], atol=1e-5)
    assert_allclose(fit.log_likelihood, plain.log_likelihood, atol=1e-6)
    assert np.isnan(fit.zero.intercept_std_error)
    assert np.isnan(pgem.contrast(fit, "zero: (Intercept)").p_value[0])
    wanted = pgem.predict_intervals(plain, X[:3]).std_error
    assert_allclose(pgem.predict_intervals(fit, X[:3]).std_error, wanted, 1e-4)


@pytest.mark.parametrize("name", slow_but(["probit", "cloglog", "ordinal", "inflated"], "ordinal"))
def test_a_column_that_separates_is_named(name):
    X, y, rows = sample(name)
    X[:, 2] = (y == 0) & (X[:, 2] > 0) if "zero" in rows else (y == y.max()) & (X[:, 2] > 0)
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED.*'x2'"):
        pgem.fit(X, y, family=FAMILIES[name], covariance="observed", **rows)


def test_an_empty_level_is_a_status_unless_the_levels_are_left_to_the_data():
    X, y, rows = sample("ordinal")
    with pytest.warns(pgem.ConvergenceWarning, match="EMPTY_LEVEL"):
        pgem.fit(X, np.where(y == 1, 0, y), family=pgem.Ordinal(4), covariance="observed", **rows)
    order = ["none", "low", "unused", "mid", "high"]
    labels = pd.Categorical.from_codes(y + (y > 1), order, ordered=True)
    by_name, by_number = (
        pgem.fit(X, own, family="ordinal", covariance="observed", **rows) for own in (labels, y / 2)
    )
    assert by_name.classes == ("none", "low", "mid", "high")
    assert_allclose(by_name.cutpoints, by_number.cutpoints)


@pytest.mark.slow
def test_a_zero_formula_drops_missing_rows_and_aliased_columns_as_the_main_one_does():
    X, y, _ = sample("hurdle")
    table = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 2], "twice": 2 * X[:, 2]})
    table.loc[::7, "b"] = np.nan
    family = FAMILIES["hurdle"]
    fit = pgem.fit("y ~ a", table, family=family, zero="~ b + twice", missing="drop")
    of_zeros = pgem.fit("I(y == 0) ~ b", table.dropna())
    assert fit.zero.names == ("b", "twice") and fit.zero.aliased.tolist() == [False, True]
    assert_allclose(fit.zero.coef[0], of_zeros.coef[0], 1e-6)
    assert_allclose(fit.zero.std_errors[0], of_zeros.std_errors[0], 1e-6)
    assert np.isnan(pgem.predict(fit, table[:2])).tolist() == [True, False]
    with pytest.warns(UserWarning, match="not estimable.*zero: twice"):
        assert np.isnan(pgem.predict(fit, table[1:2].assign(twice=9.0))).all()


TABLE = {"y": [0, 1, 2, 3], "x": [0.0, 2, 1, 3], "text": list("abab")}
COUNTS = {"family": pgem.ZeroInflated(pgem.Poisson())}


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("text with no order", lambda: pgem.fit("text ~ x", TABLE, family="ordinal")),
        ("stand in for the intercept", lambda: pgem.fit("y ~ 0 + x", TABLE, family="ordinal")),
        ("limit is 256", lambda: pgem.fit(np.zeros((300, 1)), np.arange(300), family="ordinal")),
        ("link must be", lambda: pgem.Binomial("cauchit")),
        ("Poisson\\(\\) or Neg", lambda: pgem.Hurdle(pgem.Binomial())),
        ("zero= is for", lambda: pgem.fit("y ~ x", TABLE, family="poisson", zero="~ x")),
        ("tilde", lambda: pgem.fit("y ~ x", TABLE, zero="x", **COUNTS)),
        ("main formula", lambda: pgem.fit("y ~ x", TABLE, zero="~ (1 | text)", **COUNTS)),
        ("zero has 3 rows", lambda: pgem.fit(np.eye(4), TABLE["y"], zero=np.eye(3), **COUNTS)),
        ("default solver", lambda: pgem.fit("y ~ x", TABLE, solver=pgem.EM(), **COUNTS)),
        ("Problem does not take", lambda: pgem.Problem("y ~ x", TABLE, **COUNTS)),
        ("Online EM does not take", lambda: pgem.online.init(2, family=pgem.Ordinal(3))),
        ("fit_stream does not take", lambda: pgem.fit_stream([TABLE], formula="y ~ x", **COUNTS)),
        ("sample_posterior does not", lambda: pgem.sample_posterior(0, "y ~ x", TABLE, **COUNTS)),
        (
            "probit link has no Polya-Gamma",
            lambda: pgem.fit("text ~ x", TABLE, family=FAMILIES["probit"], solver=pgem.EM()),
        ),
        (
            "for the logit link",
            lambda: pgem.fit("text ~ x", TABLE, family=FAMILIES["probit"], penalty=pgem.Firth()),
        ),
    ],
)
def test_what_a_family_cannot_offer_is_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_stream_keeps_its_link_through_a_checkpoint(tmp_path):
    (X, y, _), family = sample("probit"), FAMILIES["probit"]
    pgem.online.save(pgem.online.init(3, family=family), tmp_path / "state")
    assert pgem.online.load(tmp_path / "state").family == family
    streamed = pgem.fit_stream([(X[:200], y[:200]), (X[200:], y[200:])], family=family, tol=1e-5)
    assert_allclose(streamed.coef, pgem.fit(X, y, family=family).coef, atol=1e-5)
