"""Data frames, formulas, summaries and plots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose

import pgem
from tests.data import sample, stacked

X, y = sample()
X[:, 1], X[:, 2] = X[:, 1] > 0, np.round(3 * X[:, 2])
NAMES = ["<b>a</b>", "flag", "count", "_$\\bad$"]
PANDAS = pd.DataFrame(X, columns=NAMES).astype({"flag": "boolean", "count": "Int64"})
FRAMES = pytest.mark.parametrize(
    "convert", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"]
)


@FRAMES
def test_columns_are_matched_by_name(convert):
    fit = pgem.fit(convert(PANDAS), y)
    assert fit.names == tuple(NAMES)
    assert_allclose(stacked(fit), stacked(pgem.fit(X, y)))
    assert_allclose(
        pgem.predict(fit, convert(PANDAS.iloc[:, ::-1].assign(note="text"))), pgem.predict(fit, X)
    )
    with pytest.raises(ValueError, match="lacks the column 'flag'"):
        pgem.predict(fit, convert(PANDAS.rename(columns={"flag": "other"})))


@FRAMES
def test_bad_columns_are_named(convert):
    gap = np.arange(120) == 7
    for column, values, message in (
        ("flag", PANDAS["flag"].mask(gap), "row 7, column 'flag': drop or impute"),
        ("count", PANDAS["count"].mask(gap), "row 7, column 'count'"),
        ("count", "many", "column 'count' is 'many' at row 0.*encode"),
        ("count", pd.Categorical(["1", "2"] * 60), "'count' is categorical"),
        ("count", pd.Timestamp(0), "column 'count'"),
    ):
        with pytest.raises(ValueError, match=message):
            pgem.fit(convert(PANDAS.assign(**{column: values})), y)


@FRAMES
def test_formulas_match_statsmodels_and_predict_from_raw_rows(convert):
    data = pd.DataFrame(
        {
            "y": y,
            "answer": np.where(y, "yes", "no"),
            "x": X[:, 0],
            "g": list("abc") * 40,
            "o": X[:, 3],
        }
    )
    fit = pgem.fit_formula("answer ~ center(x) + g", convert(data), offset="o")
    peer = smf.logit("y ~ center(x) + g", data, offset=data["o"]).fit(disp=0)
    assert_allclose(fit.coef, peer.params[list(fit.names)], 1e-6)
    assert_allclose(pgem.predict(fit, convert(data[:2])), peer.predict()[:2], 1e-6)
    with pytest.raises(ValueError, match="not seen"):
        pgem.predict(fit, convert(data.assign(g="z")))
    with pytest.raises(ValueError, match="null"):
        pgem.fit_formula("y ~ x", convert(data.assign(x=data["x"].mask(y == 1))))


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
