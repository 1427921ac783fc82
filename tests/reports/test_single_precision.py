"""Figures that follow a fit, in float32."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pgem
from tests import derived
from tests.compiling import single_precision
from tests.data import slow_but


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 11])  # counts with a sandwich, and classes with clusters
def test_figures_beside_a_calendar_year_are_those_of_float64(seed):
    found = derived.relative_errors(*derived.problem(seed))
    assert found and max(found.values()) < 0.01, found


@pytest.mark.slow
def test_narrow_bands_of_classes_beside_a_calendar_year():
    """Each draw moves eta by little more than the rounding of the year's terms."""
    rng = np.random.default_rng(0)
    t = rng.integers(-10, 11, 340)
    scores = np.outer(t / 20 - t**2 / 100, [0, 1, -0.5]) + rng.gumbel(size=(340, 3))
    table = pd.DataFrame({"year": 2010 + t, "y": scores.argmax(axis=1), "w": 10**6})

    def widths():
        fit = pgem.fit("y ~ year + I(year^2)", table, weights="w", family="multinomial")
        _, lower, upper = pgem.posterior_predictive(fit, table[:20])
        return fit, np.asarray(upper - lower)

    fit, wanted = widths()
    by_delta_method = 2 * stats.norm.ppf(0.975) * pgem.predict_intervals(fit, table[:20]).std_error
    assert_allclose(wanted.ravel(), np.ravel(by_delta_method), 0.06)  # 2,000 pairs of draws
    with single_precision():
        assert_allclose(widths()[1], wanted, 0.003)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_likelihood_ratio_of_fits_that_rounding_leaves_a_standard_error_out():
    """The table stands for 10⁸ observations, so the last digit of each predictor counts."""
    table = pd.read_csv(Path(__file__).with_name("heavy_counts.csv"))
    by_scipy = [11_757_176, 94.0104]
    for shift in range(0, 60, 3):  # which changes only the rounding
        shifted = table.assign(year=table["year"] + shift)
        with single_precision():
            fit = pgem.fit(
                "y ~ year * g + I(year^2)", shifted, weights="w", family="negative_binomial"
            )
            assert_allclose(pgem.drop1(fit, shifted).statistic, by_scipy, 0.01)


@pytest.mark.slow
def test_a_likelihood_ratio_of_two_hundred_million_observations():
    sizes = [60_000_000, 40_000_000, 59_995_000, 40_005_000]
    cells = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": sizes})
    table = sm.stats.Table(np.reshape(sizes, (2, 2)))
    wanted = 2 * np.sum(table.table * np.log(table.table / table.fittedvalues))
    with single_precision():
        small, large = (pgem.fit(formula, cells, weights="n") for formula in ("y ~ 1", "y ~ x"))
        assert_allclose(pgem.drop1(large, cells).statistic[0], wanted, 0.01)
        assert_allclose(pgem.anova(large, cells).statistic[1], wanted, 0.01)
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            tests = pgem.anova(small, large)
        assert "e+08" not in str(tests) and np.isnan(tests.p_value).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pgem.ConvergenceWarning")
def test_an_ordinary_cross_validation_is_quiet():
    _, table, _ = derived.problem(0)
    with single_precision():
        cv = pgem.cross_validate("y ~ (x + g + year)^2", table, key=0, standardize=True)
    assert cv.fit.converged


@pytest.mark.parametrize("weight", slow_but([1, 100, 10**7], 1))
def test_intervals_of_a_quasi_fit_use_t_under_jit_too(weight):
    X, y = np.arange(6, dtype=np.float32)[:, None], np.array([1, 0, 4, 3, 9, 5], np.float32)
    with single_precision():
        fit = pgem.fit(X, y, family="poisson", weights=weight, covariance="quasi")
        value = float(fit.coef[0] - 2 * fit.std_errors[0])
        found = jax.jit(lambda fit: pgem.contrast(fit, "x0", value))(fit)
    t = stats.t(6 * weight - 2)
    half = (np.asarray(found.upper, float) - np.asarray(found.lower)) / 2
    assert_allclose(half / np.asarray(found.std_error), t.ppf(0.975), 2e-3)
    assert_allclose(found.p_value, 2 * t.sf(2), 5e-3)


@pytest.mark.slow
def test_errors_of_an_exact_stream_beside_a_calendar_year():
    formula, table = "y ~ year + I(year^2)", derived.problem(0)[1]
    wanted = pgem.predict_intervals(pgem.fit(formula, table), table).std_error
    with single_precision():
        batches = [(formula, table[i::4]) for i in range(4)]
        fit = pgem.fit_stream(batches, covariance="observed", tol=1e-3)
        assert_allclose(pgem.predict_intervals(fit, table).std_error, wanted, 0.01)
