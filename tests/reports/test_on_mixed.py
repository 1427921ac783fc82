"""Reports on mixed fits, and marginal means, against R's answers in on_mixed.json."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pgem

R = json.loads(Path(__file__).with_name("on_mixed.json").read_text())
CBPP, WINE, EPIL, ARTICLES = map(pd.DataFrame, R["data"].values())
CBPP["period"] = CBPP["period"].astype("category")
slow = pytest.mark.slow


@functools.cache
def herds():
    return pgem.fit_mixed("cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP)


@functools.cache
def seizures():
    return pgem.fit_mixed("y ~ lbase + trt + visit + (visit | subject)", EPIL, family="poisson")


def assert_estimates(found, wanted, rtol=1e-3):
    for name, values in wanted.items():
        assert_allclose(np.ravel(getattr(found, name)), values, rtol, err_msg=name)


@slow
def test_terms_are_dropped_as_in_lme4_and_glmmtmb():
    found = pgem.drop1(herds(), CBPP)
    assert_allclose(found.statistic, R["herds"]["drop1"], 1e-4)
    assert "averages over the random effects" in str(found)
    assert_allclose(pgem.drop1(seizures(), EPIL).statistic, R["seizures"]["drop1"], 1e-3)
    with pytest.raises(ValueError, match="rows that were fitted"):
        pgem.drop1(herds(), CBPP.assign(incidence=CBPP["incidence"] // 2))


@slow
def test_profiles_are_those_of_lme4_for_deviations_and_correlations_too():
    found = pgem.profile_intervals(herds(), CBPP)
    assert_allclose(np.c_[found.lower, found.upper], np.roll(R["herds"]["profile"], -1, 0), 0, 1e-3)
    found = pgem.profile_intervals(seizures(), EPIL)
    assert found.terms[-2:] == ("subject: cor((Intercept), visit)", "subject: sd(visit)")
    wanted = np.array(R["seizures"]["profile"])[[3, 4, 5, 6, 0, 2, 1]]
    assert_allclose(np.c_[found.lower, found.upper], wanted, 0, 5e-3)


@slow
def test_the_profile_of_a_deviation_that_may_be_zero_reaches_it():
    table = CBPP.assign(incidence=np.round(0.2 * CBPP["size"]))
    fit = pgem.fit_mixed(herds().formula, table)
    found = pgem.profile_intervals(fit, table)
    assert fit.singular and found.lower[-1] == 0 and 0.1 < found.upper[-1] < 0.4


@slow
def test_residuals_are_lme4s_and_leverages_those_of_the_dense_ridge():
    fit = herds()
    found = pgem.diagnose(fit, CBPP)
    assert_allclose(found.pearson_residuals, R["herds"]["pearson"], atol=1e-3)
    X, Z = (pd.get_dummies(CBPP[name]).to_numpy(float) for name in ("period", "herd"))
    A, weights = (
        np.c_[X, Z],
        CBPP["size"].to_numpy() * np.asarray(found.fitted * (1 - found.fitted)),
    )
    prior = np.diag(np.r_[np.zeros(4), np.full(15, 1 / fit.random["herd"].cov[0, 0])])
    hat = A @ np.linalg.solve(A.T * weights @ A + prior, A.T * weights)
    assert_allclose(found.leverage, np.diag(hat), 1e-4)


@pytest.mark.exhaustive
@slow
def test_simulated_checks_pass_a_true_model_and_find_excess_zeros():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.standard_normal(600), "g": np.arange(600) % 60})
    y = rng.poisson(np.exp(1 + 0.5 * table["x"] + 0.7 * rng.standard_normal(60)[table["g"]]))
    right, wrong = (
        pgem.diagnose(pgem.fit_mixed("y ~ x + (1 | g)", own, family="poisson"), own)
        for own in (table.assign(y=y), table.assign(y=y * (rng.random(600) > 0.2)))
    )
    assert stats.kstest(right.quantile_residuals, "norm").pvalue > 0.05
    assert min(right.dispersion_p_value, right.zero_p_value) > 0.05
    assert max(wrong.dispersion_p_value, wrong.zero_p_value) < 0.01 < wrong.zero_ratio - 1
    assert pgem.plot.residuals(wrong).get_ylabel() == "quantile residual"


@slow
@pytest.mark.parametrize("random", ["average", "zero"])
def test_effects_are_differences_of_predictions_through_random_slopes(random):
    fit = seizures()

    def mean(fit, **changes):
        return pgem.predict(fit, EPIL.assign(**changes), random=random).mean()

    def effects(fit):
        ends = (mean(fit, visit=EPIL["visit"] + step) for step in (1e-4, -1e-4))
        return np.array(
            [mean(fit, trt="progabide") - mean(fit, trt="placebo"), np.subtract(*ends) / 2e-4]
        )

    def moved(k, step):
        own, way = fit.random["subject"], step * np.asarray(fit.cov_root[:, k])
        random = type(fit.random)(
            subject=own.replace(root=own.root + step * own.root_moves[..., k])
        )
        intercept = fit.intercept + way[0] - way[1:] @ fit.cov_origin
        return effects(fit.replace(coef=fit.coef + way[1:], intercept=intercept, random=random))

    found = pgem.marginal_effects(fit, EPIL, random=random)
    moves = [(moved(k, 1e-3) - moved(k, -1e-3)) / 2e-3 for k in range(fit.cov_root.shape[1])]
    assert_allclose(found.estimate[1:], effects(fit), 1e-5)
    assert_allclose(found.std_error[1:], np.linalg.norm(moves, axis=0), 1e-3)
    assert "random effects" in pgem.plot.effect(fit, EPIL, "trt", random=random).get_ylabel()


@slow
def test_a_mixed_fit_with_excess_zeros_is_glmmtmbs():
    family, wanted = pgem.ZeroInflated(pgem.Poisson()), R["inflated"]
    fit = pgem.fit_mixed("y ~ lbase + trt + (1 | subject)", EPIL, family=family, zero="~ lbase")
    table = fit.summary().columns
    assert_allclose(fit.log_likelihood, wanted["log_likelihood"], atol=1e-4)
    assert_allclose(table["Estimate"], wanted["coef"], atol=1e-3)
    assert_allclose(table["Std. Error"], wanted["std_errors"], 1e-3)
    found = pgem.predict_intervals(fit, EPIL.iloc[[0, 99]])
    assert_allclose([found.estimate, found.std_error], [*wanted["predictions"].values()], 2e-3)
    scores, shares = np.polynomial.hermite_e.hermegauss(40)
    eta = (
        pgem.linear_predictor(fit, EPIL[:1], random="zero") + scores * fit.random["subject"].root[0]
    )
    kept = special.expit(-fit.zero.intercept - fit.zero.coef[0] * EPIL["lbase"][0])
    mean = kept * np.average(np.exp(eta), weights=shares)
    assert_allclose(pgem.predict(fit, EPIL[:1], random="average"), mean)


@slow
def test_a_mixed_ordinal_fit_is_clmms():
    fit = pgem.fit_mixed("rating ~ temp + contact + (1 | judge)", WINE, family="ordinal")
    assert_allclose(fit.log_likelihood, R["ratings"]["log_likelihood"], atol=1e-4)
    assert_allclose(np.r_[fit.cutpoints, fit.coef], R["ratings"]["coef"], atol=1e-3)
    assert_allclose(pgem.drop1(fit, WINE).statistic, R["ratings"]["drop1"], 1e-4)
    assert_allclose(pgem.predict(fit, WINE, random="average").sum(axis=1), 1, 1e-6)


@slow
def test_ordinal_profiles_and_means_are_those_of_clm_and_emmeans():
    fit = pgem.fit("rating ~ temp + contact", WINE, family="ordinal")
    found = pgem.profile_intervals(fit, WINE)
    assert_allclose(np.c_[found.lower, found.upper][:2], R["ratings"]["profile"], atol=1e-3)
    means = pgem.marginal_means(fit, WINE, "temp")
    assert_allclose(means.std_error.T.ravel(), R["ratings"]["means"]["std_error"], 1e-3)
    labels = [label.get_text() for label in pgem.plot.forest(fit).get_yticklabels()]
    assert labels == ["temp[T.warm]", "contact[T.yes]"]


@slow
def test_marginal_means_of_a_mixed_fit_and_of_a_hurdle_are_emmeans():
    assert_estimates(pgem.marginal_means(herds(), CBPP, "period"), R["herds"]["means"])
    assert_estimates(pgem.pairwise(herds(), CBPP, "period", weights="equal"), R["herds"]["pairs"])
    family = pgem.Hurdle(pgem.NegativeBinomial())
    fit = pgem.fit("art ~ fem + kid5 + ment", ARTICLES, family=family, zero="~ kid5 + mar")
    assert_estimates(pgem.marginal_means(fit, ARTICLES, "fem"), R["hurdle"]["means"])


def test_marginal_means_weigh_the_levels_of_other_factors_equally():
    table = ARTICLES.assign(mar=pd.Categorical(ARTICLES["mar"], ["Single", "Married"]))
    fit = pgem.fit("art ~ fem * mar + kid5 + ment", table, family="poisson")
    found = pgem.marginal_means(fit, table, "fem", by="mar")
    assert found.terms[1] == "fem = Women | mar = Single"
    assert_estimates(found, R["articles"]["means"])
    assert_estimates(pgem.pairwise(fit, table, "fem", weights="equal"), R["articles"]["pairs"])


def test_effects_by_a_group_are_those_of_its_rows_and_a_rate_ratio_is_the_coefficients():
    fit = pgem.fit("art ~ fem + mar + kid5 + ment", ARTICLES, family="poisson")
    grouped = pgem.marginal_effects(fit, ARTICLES, by="mar")
    alone = pgem.marginal_effects(fit, ARTICLES[ARTICLES["mar"] == "Single"])
    assert grouped.terms[4] == "fem[T.Women] | mar = Single"
    assert_allclose(
        [grouped.estimate[4:], grouped.std_error[4:]], [alone.estimate, alone.std_error]
    )
    ratios = pgem.marginal_effects(fit, ARTICLES, ratio=True)
    assert_allclose([np.log(ratios.estimate), ratios.std_error], [fit.coef, fit.std_errors], 1e-6)
