"""Figures, drawn by the optional matplotlib. Each function takes an `ax` and returns it."""

from collections.abc import Mapping, Sequence
from typing import SupportsFloat, Unpack

import numpy as np
from jax.typing import ArrayLike

from pgem.inputs import RowOptions, read_rows_of
from pgem.inputs.arguments import Features
from pgem.inputs.tables import read_table
from pgem.inputs.variables import Variables
from pgem.prediction import Result, predict
from pgem.reports import Diagnostics, summary
from pgem.reports.effects import average_predictions
from pgem.reports.layout import class_labels, column_labels, one_fit
from pgem.results import CrossValidation, Fit, Posterior
from pgem.stepwise import Trace

try:
    from matplotlib import pyplot
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("pgem.plot needs matplotlib: install pgem's extra [plot].") from error

__all__ = [
    "calibration",
    "convergence",
    "cross_validation",
    "effect",
    "influence",
    "intervals",
    "path",
    "residuals",
]

_MOST_LABELLED = 10
_SIDES = (4, 1), (-4, -9), (4, -9)


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _literal(text: object) -> str:
    """Users' text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def _legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[object]) -> None:
    """Beside the axes, where it covers nothing."""
    blanks = [" "] * len(labels)  # matplotlib 3.8 would drop a label that starts with "_"
    legend = ax.legend(
        handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_literal(label))


def _strength_axis(ax: Axes, lams: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The strengths in rising order, and their positions."""
    lams = np.asarray(lams)
    if (lams > 0).all() or not lams.any():
        ax.set_xscale("log" if lams.any() else "linear")
    else:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.set_xlabel("penalty strength")
    return np.sort(lams), np.argsort(lams)


def path(
    fits: Fit,
    names: Sequence[object] | None = None,
    *,
    k: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients against strength, with the ten largest named. Failed fits leave gaps.

    For a multinomial, `k` is the class to show.

    >>> pgem.plot.path(pgem.fit_path([[-1.0], [1.0]], [0, 1], n_lams=2, min_ratio=0.5)).get_ylabel()
    'coefficient'
    """
    if np.ndim(fits.lams) != 1:  # type: ignore[arg-type]
        raise ValueError("This needs the result of fit_path, or a cross-validation's .path.")
    if (fits.coef.ndim == 3) != (k is not None):
        raise ValueError("Pass k=, the class to show, for a multinomial path and for no other.")
    ax = _axes(ax)
    labels = column_labels(fits, names)
    lams, order = _strength_axis(ax, fits.lams)
    coef = np.asarray(fits.coef) if k is None else np.asarray(fits.coef)[:, :, k]
    coef = np.where(np.asarray(fits.converged)[:, None], coef, np.nan)[order]
    sizes = np.nan_to_num(np.abs(coef)).max(axis=0)
    used = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    named = used[:_MOST_LABELLED]
    rest = used[_MOST_LABELLED:]
    ax.axhline(0, color="black", linewidth=0.5)
    if len(rest):
        ax.plot(lams, coef[:, rest], color="0.75", linewidth=0.7)
    if lines := [ax.plot(lams, coef[:, j])[0] for j in named]:
        _legend(ax, lines, [labels[j] for j in named])
    ax.set_ylabel(
        "coefficient" if k is None else _literal(f"coefficient of class {class_labels(fits)[k]}")
    )
    return ax


def cross_validation(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean held-out score, one standard error about it, and the two chosen strengths.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> cv = pgem.cross_validate(X, y, key=jax.random.key(0), folds=2, n_lams=4)
    >>> pgem.plot.cross_validation(cv).get_ylabel()
    'held-out deviance'
    """
    ax = _axes(ax)
    lams, order = _strength_axis(ax, cv.lams)
    mean = np.asarray(cv.mean)[order]
    error = np.asarray(cv.std_error)[order]
    (line,) = ax.plot(lams, mean)
    ax.fill_between(
        lams, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0
    )
    chosen = [
        ax.axvline(float(lam), color="black", linestyle=style, linewidth=1)
        for lam, style in ((cv.best_lam, "--"), (cv.one_se_lam, ":"))
    ]
    ax.set_ylabel(f"held-out {cv.metric}")
    _legend(ax, chosen, ["best", "within one\nstandard error"])
    return ax


def intervals(
    results: Mapping[str, Fit | Posterior] | Fit | Posterior,
    names: Sequence[object] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals side by side, for one result or a dict of them by label.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.plot.intervals({"observed": fit}).get_xlabel()
    'estimate and 95% interval'
    """
    labelled = results if isinstance(results, Mapping) else {"": results}
    tables = [summary(result, names, level=level) for result in labelled.values()]
    if not tables or any(len(table.columns) == 1 for table in tables):
        raise ValueError('Intervals need standard errors: pass covariance="observed" to fit.')
    terms = list(dict.fromkeys(term for table in tables for term in table.terms))
    ax = _axes(ax)
    markers = []
    ax.axvline(0, color="black", linewidth=0.5)
    for i, table in enumerate(tables):
        rows = np.array([terms.index(term) for term in table.terms]) + 0.7 * (
            (i + 0.5) / len(tables) - 0.5
        )
        markers += ax.plot(table.columns["Estimate"], rows, "o", markersize=3)
        lower, upper = (values for title, values in table.columns.items() if title.endswith("%"))
        ax.hlines(rows, lower, upper, color=markers[-1].get_color())
    ax.set_yticks(range(len(terms)), [_literal(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    if isinstance(results, Mapping):
        _legend(ax, markers, list(labelled))
    return ax


def convergence(
    traces: Mapping[str, Trace] | Trace,
    *,
    optimum: SupportsFloat | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective's excess over `optimum` (by default the lowest seen) at each iteration.

    >>> problem = pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> pgem.plot.convergence({"EM": pgem.trace(problem, pgem.EM(), 5)}).get_yscale()
    'log'
    """
    labelled = traces if isinstance(traces, Mapping) else {"": traces}
    curves = [np.asarray(trace.objective) for trace in labelled.values()]
    optimum = min(np.nanmin(curve) for curve in curves) if optimum is None else optimum
    optimum = float(optimum)
    floor = 8 * np.finfo(curves[0].dtype).eps * max(abs(optimum), 1)
    ax = _axes(ax)
    lines = [ax.semilogy(np.maximum(curve - optimum, floor))[0] for curve in curves]
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="objective above the optimum")
    if isinstance(traces, Mapping):
        _legend(ax, lines, list(labelled))
    return ax


def _name_rows(ax: Axes, x: np.ndarray, y: np.ndarray, size: np.ndarray) -> None:
    """Number the three rows of the largest `size`, each on another side, as they may be close."""
    for row, (right, up) in zip(np.argsort(-np.nan_to_num(size)), _SIDES, strict=False):
        ax.annotate(
            str(row),
            (x[row], y[row]),
            xytext=(right, up),
            textcoords="offset points",
            ha="left" if right > 0 else "right",
            fontsize=8,
        )


def residuals(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """Deviance residuals against fitted values, with their means in bins and the largest numbered.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.residuals(pgem.diagnose(pgem.fit(X, y), X, y)).get_ylabel()
    'deviance residual'
    """
    fitted = np.asarray(diagnostics.fitted)
    values = np.asarray(diagnostics.deviance_residuals)
    if fitted.ndim > 1:
        raise ValueError("Classes have no signed residual: use plot.calibration or plot.influence.")
    ax = _axes(ax)
    known = np.isfinite(values)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(fitted, values, ".", alpha=0.6)
    bins = _bins(fitted[known], np.ones(known.sum()), 10)
    sizes = np.bincount(bins)
    ax.plot(*(np.bincount(bins, a[known]) / sizes for a in (fitted, values)), color="black")
    _name_rows(ax, fitted, values, np.abs(values))
    ax.set(xlabel="fitted value", ylabel="deviance residual")
    return ax


def influence(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """Residuals against leverage, with areas by Cook's distance and the largest numbered.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.influence(pgem.diagnose(pgem.fit(X, y), X, y)).get_xlabel()[:8]
    'leverage'
    """
    leverage = np.asarray(diagnostics.leverage)
    values = np.asarray(diagnostics.deviance_residuals)
    ax = _axes(ax)
    cook = np.nan_to_num(diagnostics.cooks_distance)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.scatter(leverage, values, 4 + 300 * cook / (cook.max() or 1), alpha=0.5, linewidths=0)
    _name_rows(ax, leverage, values, cook)
    ax.set(xlabel="leverage (area: Cook's distance)", ylabel="deviance residual")
    return ax


def _bins(values: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """Each row's bin, from 0 up. Bins have about equal mass, and equal values share one."""
    edges = np.quantile(values, np.arange(1, count) / count, weights=mass, method="inverted_cdf")
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def calibration(
    fit: Result,
    *rows: Features,
    bins: int = 10,
    ax: Axes | None = None,
    **options: Unpack[RowOptions],
) -> Axes:
    """The observed mean against the predicted one in `bins`, with two standard errors.

    `rows` is (X, y), or after a formula the table. Classes each get a line.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.calibration(pgem.fit(X, y), X, y).get_ylabel()
    'observed'
    """
    data = read_rows_of(fit := one_fit(fit), rows, options)
    n = data.shape[0]
    ax = _axes(ax)
    lines = []
    weights = np.ones(n) if data.weights is None else np.asarray(data.weights)
    offset = 0 if data.offset is None else data.offset
    live = weights > 0
    y = np.asarray(data.y, float).reshape(n, -1)
    mean = np.asarray(predict(fit, data.X, offset)).reshape(n, -1)[live]
    y = (y if y.shape[1] == mean.shape[1] else y == np.arange(mean.shape[1]))[live]
    trials = np.ones(n)[live] if data.trials is None else np.asarray(data.trials)[live]
    mass = weights[live] * (y.sum(axis=1) if mean.shape[1] > 1 else trials)
    inverse_r = 0 if fit.dispersion is None else 1 / float(fit.dispersion)
    variance = mean * (1 - mean) if fit.family.has_labels else mean + inverse_r * mean**2
    for own, spread, counts in zip(mean.T, variance.T, y.T, strict=True):
        place = _bins(own, mass, bins)
        parts = mass, mass * own, weights[live] * counts, mass * spread
        total, expected, observed, squares = (np.bincount(place, part) for part in parts)
        error = 2 * np.sqrt(squares) / total
        lines.append(
            ax.errorbar(expected / total, observed / total, error, marker="o", elinewidth=1)[0]
        )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.5)
    if len(lines) > 1:
        _legend(ax, lines, class_labels(fit))
    ax.set(xlabel="predicted", ylabel="observed")
    return ax


def effect(
    fit: Result, data: Features, variable: str, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The mean prediction over `data` if `variable` had each value in every row, with its band.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> fit = pgem.fit("y ~ arm", data, trials=10, covariance="observed")
    >>> pgem.plot.effect(fit, data, "arm").get_xlabel()
    'arm'
    """
    fit = one_fit(fit)
    table = read_table(data)
    if fit.encoder is None or table is None:
        raise ValueError("plot.effect needs a fit made by a formula, and a table.")
    if variable not in (variables := Variables(fit.encoder, table)):
        raise ValueError(f"The formula has no variable {variable!r} among {list(variables)}.")
    if (levels := variables.levels(variable)) is None:
        numbers = variables.columns[variable].numbers()
        x = np.linspace(numbers.min(), numbers.max(), 50)
    else:
        x = np.arange(len(levels), dtype=float)
    found = average_predictions(fit, data, variable, levels or x.tolist(), level)
    curves = (np.reshape(a, (len(x), -1)).T for a in (found.estimate, found.lower, found.upper))
    ax = _axes(ax)
    lines = []
    for i, (mean, lower, upper) in enumerate(zip(*curves, strict=True)):
        if levels is None:
            lines += ax.plot(x, mean)
            ax.fill_between(x, lower, upper, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        else:
            lines += ax.plot(x + 0.05 * i, mean, "o")
            ax.vlines(x + 0.05 * i, lower, upper, color=lines[-1].get_color())
            ax.set(xticks=x, xticklabels=map(_literal, levels), xlim=(-0.5, len(x) - 0.5))
    if len(lines) > 1:
        _legend(ax, lines, class_labels(fit))
    ax.set(xlabel=_literal(variable), ylabel=f"mean prediction and {100 * level:g}% interval")
    return ax
