"""Figures, drawn by the optional matplotlib. Each function takes an `ax` and returns it."""

import re
from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, SupportsFloat, Unpack

import numpy as np
from jax.typing import ArrayLike

from pgem.inputs import RowOptions, read_rows_of
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Variables
from pgem.inputs.tables.table import read_table
from pgem.mixed import MixedFit
from pgem.mixed.result import refuse_mixed
from pgem.numerics.arrays import require_count
from pgem.prediction import Result, predict
from pgem.reports import Diagnostics, Summary, summary
from pgem.reports.effects import average_predictions
from pgem.reports.layout import class_labels, column_labels, one_fit, require_level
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
    "caterpillar",
    "convergence",
    "cross_validation",
    "effect",
    "influence",
    "intervals",
    "path",
    "residuals",
]

_MOST_LABELLED = 10
_MOST_LEVELS = 60
_LONGEST_LINE = 32
# Labels of more characters in all are slanted along the horizontal axis.
_LEVEL_TEXT = 48
# An intercept that would widen the axis more than this many times is left out.
_FLATTENING = 2.5
_DASHES = "-", "--", ":", "-."
_MARKERS = "osD^vP*"
_SIDES = (4, 1), (-4, -9), (4, -9)


def _axes(ax: Axes | None, lines: int = 0) -> Axes:
    """A new one is tall enough for so many `lines` of labels."""
    width, height = pyplot.rcParams["figure.figsize"]
    size = width, max(height, 1 + 0.16 * lines)
    return pyplot.subplots(layout="constrained", figsize=size)[1] if ax is None else ax


def _require(result: object, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ValueError(f"This plot needs what pgem.{maker} returns, not {type(result).__name__}.")


def _literal(text: object) -> str:
    """Users' text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def _label(text: object) -> str:
    """In lines that leave room for the axes, broken between a term's factors and levels."""
    lines = [""]
    for piece in re.split(r"(?<=[: ])|(?=\[)", str(text)):
        if lines[-1] and len(lines[-1] + piece) > _LONGEST_LINE:
            lines.append("")
        lines[-1] += piece
    return _literal("\n".join(lines))


def _legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[object]) -> None:
    """Beside the axes, where it covers nothing."""
    blanks = [" "] * len(labels)  # matplotlib 3.8 would drop a label that starts with "_"
    legend = ax.legend(
        handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_label(label))


def _style(i: int) -> dict[str, Any]:
    """Of the i-th curve: where the colours run out, its dashes and its marker change."""
    colours = pyplot.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    lap, place = divmod(i, len(colours))
    dashes, marker = _DASHES[lap % len(_DASHES)], _MARKERS[lap % len(_MARKERS)]
    return {"color": colours[place], "linestyle": dashes, "marker": marker}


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

    Args:
        fits: a result of `fit_path`, or a cross-validation's `path`.
        names: one for each column of X; by default a table's own.
        k: the class to show, for a multinomial.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if `fits` is not a path, or `k` does not suit its family.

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
    _require(cv, CrossValidation, "cross_validate")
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
    intercept: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals side by side, for one result or a dict of them by label.

    Args:
        results: a `Posterior` or a fit with a covariance, or a dict of those.
        names: one for each column of X; by default a table's own.
        level: the probability that an interval is to have.
        intercept: whether to show it; by default unless it would flatten the other intervals.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if a fit has no standard errors.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.plot.intervals({"observed": fit}).get_xlabel()
    'estimate and 95% interval'
    """
    labelled = results if isinstance(results, Mapping) else {"": results}
    tables = [summary(result, names, level=level) for result in labelled.values()]
    if not tables or any(len(table.columns) == 1 for table in tables):
        raise ValueError('Intervals need standard errors: pass covariance="observed" to fit.')
    lines = [_intervals_by_term(table) for table in tables]
    terms = list(dict.fromkeys(term for own in lines for term in own))
    slopes = [term for term in terms if not term.endswith("(Intercept)")]

    def width(terms: list[str]) -> float:
        ends = np.array([0, *(v for own in lines for t in terms for v in own.get(t, ()))])
        return np.ptp(ends[np.isfinite(ends)])

    if intercept is None:
        intercept = not slopes or width(terms) <= _FLATTENING * width(slopes)
    terms = terms if intercept else slopes
    labels = [_label(term) for term in terms]
    ax = _axes(ax, len(terms) * max((label.count("\n") + 1 for label in labels), default=1))
    markers = []
    ax.axvline(0, color="black", linewidth=0.5)
    for i, own in enumerate(lines):
        rows = np.flatnonzero([term in own for term in terms])
        estimate, lower, upper = np.reshape([own[terms[row]] for row in rows], (-1, 3)).T
        heights = rows + 0.7 * ((i + 0.5) / len(lines) - 0.5)
        markers += ax.plot(estimate, heights, "o", markersize=3)
        ax.hlines(heights, lower, upper, color=markers[-1].get_color())
    ax.set_yticks(range(len(terms)), labels, fontsize="small")
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    if isinstance(results, Mapping):
        _legend(ax, markers, list(labelled))
    return ax


def _intervals_by_term(table: Summary) -> dict[str, tuple[float, ...]]:
    """The estimate and its two ends."""
    columns = (
        v for title, v in table.columns.items() if title == "Estimate" or title.endswith("%")
    )
    return dict(zip(map(str, table.terms), zip(*columns, strict=True), strict=True))


def caterpillar(
    fit: MixedFit,
    grouping: str | None = None,
    column: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The modes of one random effect in order, with intervals. Up to 60 levels are named.

    Args:
        fit: a result of `fit_mixed`.
        grouping: a key of `fit.random`; by default the first.
        column: one of that grouping's `names`; by default the first.
        level: of the intervals, which take the other parameters as known.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for a grouping or column that the fit lacks.

    >>> data = {"y": [1, 9, 5], "site": ["a", "b", "c"]}
    >>> pgem.plot.caterpillar(pgem.fit_mixed("y ~ (1 | site)", data, trials=10)).get_ylabel()
    'site'
    """
    _require(one_fit(fit), MixedFit, "fit_mixed")
    require_level(level)
    grouping = _one_of("grouping", grouping, list(fit.random))
    effects = fit.random[grouping]
    column = _one_of("column", column, effects.names)
    modes, errors = (
        np.asarray(a)[:, effects.names.index(column)] for a in (effects.modes, effects.std_errors)
    )
    order = np.argsort(modes)
    modes = modes[order]
    half = NormalDist().inv_cdf((1 + level) / 2) * errors[order]
    named = len(order) <= _MOST_LEVELS
    labels = [_label(effects.levels[i]) for i in order] if named else []
    ax = _axes(ax, sum(label.count("\n") + 1 for label in labels))
    heights = np.arange(len(order))
    ax.axvline(0, color="black", linewidth=0.5)
    ax.hlines(heights, modes - half, modes + half, alpha=1 if named else 0.3, linewidth=1)
    ax.plot(modes, heights, "o", markersize=3 if named else 1)
    ax.set_yticks(heights[: len(labels)], labels, fontsize="small")
    ax.set_xlabel(_literal(f"{column}: mode and {100 * level:g}% interval"))
    ax.set_ylabel(_literal(grouping if named else f"{grouping} ({len(order):,} levels)"))
    return ax


def _one_of(argument: str, given: str | None, names: Sequence[str]) -> str:
    if given is not None and given not in names:
        raise ValueError(f"{argument} must be one of {list(names)}, not {given!r}.")
    return names[0] if given is None else given


def convergence(
    traces: Mapping[str, Trace] | Trace,
    *,
    optimum: SupportsFloat | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective's excess over `optimum` (by default the lowest seen) at each iteration.

    Args:
        traces: a result of `trace`, or a dict of them by label.
        optimum: the least value of the objective.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    >>> problem = pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> pgem.plot.convergence({"EM": pgem.trace(problem, pgem.EM(), 5)}).get_yscale()
    'log'
    """
    labelled = traces if isinstance(traces, Mapping) else {"": traces}
    for trace in labelled.values():
        _require(trace, Trace, "trace")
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
    _require(diagnostics, Diagnostics, "diagnose")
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
    _require(diagnostics, Diagnostics, "diagnose")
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

    Classes each get a line.

    Args:
        fit: one without random effects.
        *rows: (X, y), or after a formula the table.
        bins: how many, each with about as many observations.
        ax: where to draw; by default in a new figure.
        **options: `trials`, `weights`, `offset` and `missing`, as in `fit`. Columns that the fit
            named need not be given again.

    Returns:
        The axes.

    Raises:
        ValueError: for a mixed fit, or rows that do not suit the fit.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.calibration(pgem.fit(X, y), X, y).get_ylabel()
    'observed'
    """
    refuse_mixed("plot.calibration", fit := one_fit(fit), "Compare the data with simulate.")
    require_count("bins", bins)
    data = read_rows_of(fit, rows, options)
    n = data.shape[0]
    ax = _axes(ax)
    lines: list[Artist] = []
    weights = np.ones(n) if data.weights is None else np.asarray(data.weights)
    offset = 0 if data.offset is None else data.offset
    live = weights > 0
    y = np.asarray(data.y, float).reshape(n, -1)
    mean = np.asarray(predict(fit, data.X, offset)).reshape(n, -1)[live]
    y = (y if y.shape[1] == mean.shape[1] else y == np.arange(mean.shape[1]))[live]
    trials = np.ones(n)[live] if data.trials is None else np.asarray(data.trials)[live]
    mass = weights[live] * (y.sum(axis=1) if mean.shape[1] > 1 else trials)
    # A survey's row is one observation, however many it stands for.
    inflation = weights[live] if fit.covariance == "survey" else 1
    inverse_r = 0 if fit.dispersion is None else 1 / float(fit.dispersion)
    variance = mean * (1 - mean) if fit.family.has_labels else mean + inverse_r * mean**2
    for own, spread, counts in zip(mean.T, variance.T, y.T, strict=True):
        place = _bins(own, mass, bins)
        parts = mass, mass * own, weights[live] * counts, inflation * mass * spread
        total, expected, observed, squares = (np.bincount(place, part) for part in parts)
        error = 2 * np.sqrt(squares) / total
        rate = observed / total
        room = rate, 1 - rate if fit.family.has_labels else error
        bars = np.clip(room, 0, error)
        lines.append(
            ax.errorbar(expected / total, rate, bars, elinewidth=1, **_style(len(lines)))[0]
        )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.5)
    if len(lines) > 1:
        _legend(ax, lines, class_labels(fit))
    ax.set(xlabel="predicted", ylabel="observed")
    return ax


def effect(
    fit: Result,
    data: Features,
    variable: str,
    *,
    by: str | None = None,
    level: float = 0.95,
    weights: PerRow = None,
    trials: PerRow = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean prediction over `data` if `variable` had each value in every row, with its band.

    Args:
        fit: one made by a formula, without random effects.
        data: the table to average over.
        variable: the column for the horizontal axis.
        by: another column. Each of its levels, or each quartile of a number, gets a line.
        level: the probability that an interval is to have.
        weights: as in `marginal_effects`.
        trials: likewise.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for any other fit, or a variable that its formula lacks.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> pgem.plot.effect(pgem.fit("y ~ arm", data, trials=10), data, "arm").get_xlabel()
    'arm'
    """
    refuse_mixed("plot.effect", fit := one_fit(fit), "Plot predict_intervals on a grid of rows.")
    table = read_table(data)
    if fit.encoder is None or table is None:
        raise ValueError("plot.effect needs a fit made by a formula, and a table.")
    variables = Variables(fit.encoder, table)
    shown_at = variables.levels(variable := variables.required(variable))
    if (levels := shown_at and shown_at.values) is None:
        numbers = variables.columns[variable].numbers()
        x = np.linspace(numbers.min(), numbers.max(), 50)
    else:
        x = np.arange(len(levels), dtype=float)
    groups = {"": {}} if by is None else _settings_of(variables, by, variable)
    places = x.tolist() if levels is None else levels.values()
    settings = [{variable: at} | own for own in groups.values() for at in places]
    found = average_predictions(fit, data, settings, level, weights, trials)
    curves = (
        np.reshape(values, (len(groups), len(x), -1)).swapaxes(1, 2).reshape(-1, len(x))
        for values in (found.estimate, found.lower, found.upper)
    )
    classes = class_labels(fit) if fit.family.class_shape else [""]
    labels = [", ".join(filter(None, (group, str(k)))) for group in groups for k in classes]

    ax = _axes(ax)
    lines = []
    for i, (mean, lower, upper) in enumerate(zip(*curves, strict=True)):
        if levels is None:
            lines += ax.plot(x, mean, **_style(i), markevery=10, markersize=4 * (len(labels) > 10))
            ax.fill_between(x, lower, upper, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        else:
            beside = x + 0.5 * ((i + 0.5) / len(labels) - 0.5)
            lines += ax.plot(beside, mean, **_style(i))
            lines[-1].set_linestyle("none")
            ax.vlines(beside, lower, upper, color=lines[-1].get_color())
    if levels is not None:
        crowded = len(levels) * max(len(str(own)) + 1 for own in levels) > _LEVEL_TEXT
        slant: dict[str, Any] = {
            "rotation": 45,
            "ha": "right",
            "rotation_mode": "anchor",
            "fontsize": "small",
        }
        ax.set_xticks(x, [_literal(own) for own in levels], **slant if crowded else {})
        ax.set_xlim(-0.5, len(x) - 0.5)
    if len(lines) > 1:
        _legend(ax, lines, labels)
    band = (
        "(no covariance, so no interval)" if fit.cov is None else f"and {100 * level:g}% interval"
    )
    ax.set(xlabel=_literal(variable), ylabel=f"mean prediction {band}")
    return ax


def _settings_of(variables: Variables, by: str, variable: str) -> dict[str, dict[str, Hashable]]:
    """By the label of each line."""
    if (by := variables.required(by)) == variable:
        raise ValueError(f"by= must name another variable than {variable!r}.")
    if (levels := variables.levels(by)) is not None:
        return {f"{levels.title} = {label}": {by: value} for label, value in levels.values.items()}
    numbers = np.asarray(variables.columns[by].numbers(), float)
    if len(distinct := np.unique(numbers)) > 3:
        distinct = np.quantile(numbers, [0.25, 0.5, 0.75])
    return {f"{by} = {value:.4g}": {by: value} for value in distinct.tolist()}
