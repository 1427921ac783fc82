"""Every report has the fit's own notion of weights, trials, levels and what is estimable."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special

import pgem

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": rng.normal(size=240), "z": rng.normal(size=240), "n": rng.integers(1, 6, 240)}
)
DATA = DATA.assign(g=list("abc") * 80, h=rng.choice(list("pq"), 240), u=rng.integers(0, 2, 240))
DATA["y"] = (rng.logistic(DATA.x + (DATA.g == "b")) > 0) * 1
DATA["s"] = rng.binomial(DATA.n, special.expit(DATA.x))
DATA["w"] = np.where(DATA.h == "q", 4, 1)


def glm(formula, data=DATA, **options):
    return smf.glm(formula, data, family=sm.families.Binomial(), **options).fit(tol=1e-12)


def mean(fit, **changes):
    return np.mean(np.asarray(pgem.predict(fit, DATA.assign(**changes))))


@pytest.mark.parametrize("response", ["cbind(s, n - s)", "s"])
def test_averages_are_those_of_the_rows_written_out(response):
    rows = DATA.loc[DATA.index.repeat(DATA.n)]
    rows = rows.assign(y=rows.groupby(level=0).cumcount() < rows.s).reset_index()
    rows = rows.loc[rows.index.repeat(rows.w)]
    roles = {"trials": "n"} if response == "s" else {}
    short = pgem.fit(f"{response} ~ x + g * h", DATA, weights="w", **roles)
    long = pgem.fit("y ~ x + g * h", rows)
    for report in (pgem.marginal_effects, lambda fit, data: pgem.pairwise(fit, data, "g")):
        assert_allclose(report(short, DATA).to_frame(), report(long, rows).to_frame(), 1e-3, 1e-6)
    with pytest.raises(ValueError, match="pass trials="):
        pgem.marginal_effects(short, DATA.drop(columns="n"))


def test_bands_indicators_and_references_have_differences():
    bands = "cut(x, c(-9, 0, 1, 9))"
    fit = pgem.fit(f"y ~ {bands} + u + I(z > 0) + C(g, contr.treatment(base='c'))", DATA)
    found = pgem.marginal_effects(fit, DATA).to_frame().estimate
    wanted = {
        f"{bands}[T.(0,1]]": mean(fit, x=0.5) - mean(fit, x=-1),
        f"{bands}[T.(1,9]]": mean(fit, x=2) - mean(fit, x=-1),
        "u": mean(fit, u=1) - mean(fit, u=0),
        "I(z > 0)[T.True]": mean(fit, z=1) - mean(fit, z=-1),
        "g[T.a]": mean(fit, g="a") - mean(fit, g="c"),
        "g[T.b]": mean(fit, g="b") - mean(fit, g="c"),
    }
    assert found.to_dict() == pytest.approx(wanted)
    some = DATA.assign(u=1)  # an indicator is one by the rows that were fitted
    assert_allclose(pgem.marginal_effects(fit, some).estimate[2], wanted["u"])
    assert_allclose(pgem.pairwise(fit, DATA, bands).estimate[:2], -fit.coef[:2])


def test_what_an_empty_cell_hides_is_nan_with_its_reason():
    rows = DATA[(DATA.g != "a") | (DATA.h != "q")]
    fit = pgem.fit("y ~ g * h", rows)
    odds = special.logit(rows.groupby(["g", "h"]).y.mean())
    pairs = pgem.pairwise(fit, rows, "g")
    assert np.isnan(pairs.estimate[:2]).all() and np.isnan(pairs.p_value[:2]).all()
    assert_allclose(pairs.estimate[2], rows.h.map(odds["b"] - odds["c"]).mean(), 1e-5)
    assert "not estimable" in str(pairs) and pairs.joint_df == 1
    assert "not estimable" in str(effects := pgem.marginal_effects(fit, rows))
    assert np.isnan(effects.estimate).all()


def test_columns_that_move_together_have_no_slopes_or_tests_of_their_own():
    table = DATA.assign(twice=2 * DATA.x + 7, town=DATA.g + DATA.h)
    fit = pgem.fit("y ~ x + twice + z + g + town", table)
    assert np.isnan(pgem.marginal_effects(fit, table).estimate[:3]).tolist() == [True, True, False]
    tests = pgem.wald_tests(fit)
    assert tests.df.tolist() == pgem.drop1(fit, table).df.tolist() == [0, 0, 1, 0, 3]
    within = pgem.fit("y ~ x + z + g + g:h", table)
    assert_allclose(tests.statistic[-1], pgem.wald_tests(within).statistic[-1], 1e-5)
    assert np.isnan(tests.p_value[3]) and "no test of its own" in str(tests)


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ("x", "poly(x, 3)", True),
        ("I(x + z)", "x + z", True),
        ("g", "town", True),
        ("offset(x)", "x", True),
        ("z", "x + u", False),
        ("ns(x, 3)", "ns(x, 4)", False),
        ("I(x^2)", "x + z", False),
    ],
)
@pytest.mark.filterwarnings("ignore:A fit and the one before are not nested")
def test_anova_tests_only_what_is_nested(small, large, nested):
    table = DATA.assign(town=DATA.g + DATA.h)
    tests = pgem.anova(*(pgem.fit(f"y ~ {terms}", table) for terms in (small, large)))
    assert np.isfinite(tests.p_value[1]) == nested and ("not nested" in str(tests)) != nested


@pytest.mark.filterwarnings("ignore:A fit and the one before are not nested")
def test_nesting_is_checked_for_arrays_too():
    X = DATA[["z", "x", "u"]].to_numpy()
    small, *others = (pgem.fit(own, DATA.y) for own in (X[:, :1], X[:, :2], X[:, 1:]))
    assert [np.isfinite(pgem.anova(small, own).p_value[1]) for own in others] == [True, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pgem.ConvergenceWarning")
def test_a_separated_fit_is_tested_by_the_limit_of_its_likelihood():
    table = DATA.assign(y=DATA.y * (DATA.g != "a"))
    others = table[table.g != "a"]
    wanted = [glm("y ~ g", others).deviance, glm("y ~ x", table).deviance]
    found = pgem.drop1(pgem.fit("y ~ x + g", table), table).statistic
    assert_allclose(found, wanted - glm("y ~ x + g", others).deviance, atol=1e-3)
    table = DATA.assign(y=(DATA.x > 0) * 1)
    found = pgem.drop1(pgem.fit("y ~ x + z", table), table).statistic
    assert_allclose(found, [glm("y ~ z", table).deviance, 0], atol=1e-3)


@pytest.mark.parametrize(
    "covariance",
    [
        "observed",
        pytest.param("quasi", marks=pytest.mark.slow),
        pytest.param("HC3", marks=pytest.mark.slow),
    ],
)
def test_proportions_weighted_by_their_trials_are_counts(covariance):
    table = DATA.assign(p=DATA.s / DATA.n)
    shares = pgem.fit("p ~ x", table, weights="n", covariance=covariance)
    counts = pgem.fit("s ~ x", table, trials="n", covariance=covariance)
    for name in ("log_likelihood", "bic", "deviance", "cov"):
        assert_allclose(getattr(shares, name), getattr(counts, name), 1e-6, err_msg=name)
    assert_allclose(pgem.log_prob(shares, table), pgem.log_prob(counts, table), 1e-6)


def test_no_figure_of_a_survey_depends_on_the_units_of_its_weights():
    def figures(unit):
        table = DATA.assign(w=DATA.w * unit)
        fit = pgem.fit("y ~ x + g", table, weights="w", covariance="survey")
        with pytest.raises(ValueError, match="survey weights"):
            pgem.drop1(fit, table)
        bars = pgem.plot.calibration(fit, table).collections[0].get_segments()
        pyplot.close("all")
        by_row = pgem.diagnose(fit, table).to_frame(), pgem.log_prob(fit, table)
        return np.concatenate([[fit.n_obs, fit.aic, fit.deviance], *map(np.ravel, (bars, *by_row))])

    assert figures(1)[0] == 240
    assert_allclose(figures(1024), figures(1), 1e-5)
    with pytest.warns(UserWarning, match='use covariance="survey"'):
        pgem.fit("y ~ x + g", DATA, weights=DATA.w / 3)


def test_every_curve_of_a_plot_has_its_own_look():
    table = DATA.assign(k=np.arange(240) % 12)
    lines = pgem.plot.effect(pgem.fit("y ~ x + factor(k)", table), table, "x", by="k").lines
    pyplot.close("all")
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 12
