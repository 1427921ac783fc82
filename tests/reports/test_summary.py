"""Summaries and plots."""

import numpy as np
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose

import pgem
from tests.data import stacked
from tests.inputs.test_tables import NAMES, PANDAS, X, y


def test_a_summary_is_text_escaped_html_and_a_frame():
    fit = pgem.fit(PANDAS, y, covariance="observed")
    table = pgem.summary(fit)
    assert (
        "<b>a</b>" in table
        and "<b>" not in table._repr_html_()
        and "&lt;b&gt;a" in table._repr_html_()
    )
    assert_allclose(table.to_frame().loc[NAMES, "Std. Error"], fit.std_errors)
    assert repr(fit).startswith("Fit(Binomial, CONVERGED") and len(repr(fit)) < 120


def test_plots_show_the_numbers_and_keep_names_as_text():
    cv = pgem.cross_validate(PANDAS, y, folds=np.arange(120) % 3, n_lams=6)
    fit = pgem.fit(PANDAS, y, covariance="observed")
    trace = pgem.trace(pgem.Problem(X, y), pgem.EM(), 5)
    figure, axes = pyplot.subplots(1, 4)
    assert pgem.plot.path(cv.path, ax=axes[0]) is axes[0]
    assert len(axes[0].get_legend().get_texts()) == 4
    assert_allclose(pgem.plot.cross_validation(cv, ax=axes[1]).lines[0].get_ydata(), cv.mean[::-1])
    assert_allclose(pgem.plot.intervals(fit, ax=axes[2]).lines[1].get_xdata(), stacked(fit))
    excess = pgem.plot.convergence(trace, optimum=fit.objective, ax=axes[3]).lines[0].get_ydata()
    assert_allclose(excess, trace.objective - fit.objective)
    figure.canvas.draw()
    pyplot.close(figure)


def test_an_infinite_r_is_no_parameter():
    fit = pgem.fit(X[:, :1], 3 + y, family=pgem.NegativeBinomial())
    assert fit.status == pgem.Status.POISSON_LIMIT
    peer = sm.Poisson(3 + y, sm.add_constant(X[:, :1])).fit(disp=0)
    assert f"AIC: {peer.aic:.3f}" in pgem.summary(fit)
