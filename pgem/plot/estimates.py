"""Figures of estimates with their intervals."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from pgem.mixed import MixedFit
from pgem.numerics.arrays import require_level
from pgem.plot.styling import add_legend, axes_for, literal, require_result, wrapped
from pgem.reports import Summary, summary
from pgem.reports.layout import constant_labels, one_fit
from pgem.results import Fit, Posterior

Results = Mapping[str, Fit | Posterior] | Fit | Posterior
_Lines = dict[str, tuple[float, ...]]

_MOST_LEVELS = 60
# An intercept that would widen the axis more than this many times is left out.
_FLATTENING = 2.5


def intervals(
    results: Results,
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
    lines, terms, slopes = _tables(results, names, level, exponentiate=False)

    def width(terms: list[str]) -> float:
        ends = np.array([0, *(v for own in lines for t in terms for v in own.get(t, ()))])
        return np.ptp(ends[np.isfinite(ends)])

    if intercept is None:
        intercept = not slopes or width(terms) <= _FLATTENING * width(slopes)
    ax = _drawn(results, lines, terms if intercept else slopes, ax, null=0)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    return ax


def forest(
    results: Results,
    names: Sequence[object] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Odds, rate or hazard ratios with their intervals, on a logarithmic axis.

    Intercepts, cutpoints and the levels of a long factor are left out.

    Args:
        results: a `Posterior` or a fit with a covariance, or a dict of those by label.
        names: one for each column of X; by default a table's own.
        level: the probability that an interval is to have.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.plot.forest(fit).get_xlabel()
    'odds ratio and 95% interval'
    """
    lines, _, slopes = _tables(results, names, level, exponentiate=True)
    if not slopes:
        raise ValueError("The model has no coefficient to show.")
    families = [one_fit(result).family for result in _labelled(results).values()]
    kinds = [str(own.ratio) for own in families] + ["Odds"] * any("zero: " in t for t in slopes)
    ax = _drawn(results, lines, slopes, ax, null=1)
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    narrow = np.divide(*ax.get_xlim()[::-1]) < 4
    ax.xaxis.set_minor_formatter("{x:g}" if narrow else "")
    kind = " or ".join(dict.fromkeys(kinds)).lower()
    ax.set_xlabel(f"{kind} ratio and {100 * level:g}% interval")
    return ax


def _labelled(results: Results) -> Mapping[str, Fit | Posterior]:
    return results if isinstance(results, Mapping) else {"": results}


def _tables(
    results: Results, names: Sequence[object] | None, level: float, *, exponentiate: bool
) -> tuple[list[_Lines], list[str], list[str]]:
    """Each result's intervals, all their terms, and those that are no intercept or cutpoint."""
    each = _labelled(results).values()
    tables = [summary(result, names, level=level, exponentiate=exponentiate) for result in each]
    if not tables or any(len(table.columns) == 1 for table in tables):
        raise ValueError('Intervals need standard errors: pass covariance="observed" to fit.')
    lines = [_intervals_by_term(table) for table in tables]
    folded = {t for table in tables for a, b, _ in table.folded for t in table.terms[a:b]}
    terms = list(dict.fromkeys(term for own in lines for term in own if term not in folded))
    constants = {label for result in each for label in constant_labels(one_fit(result))}
    return lines, terms, [t for t in terms if not (t.endswith("(Intercept)") or t in constants)]


def _drawn(
    results: Results, lines: list[_Lines], terms: list[str], ax: Axes | None, null: float
) -> Axes:
    labels = [wrapped(term) for term in terms]
    ax = axes_for(ax, len(terms) * max((label.count("\n") + 1 for label in labels), default=1))
    markers = []
    ax.axvline(null, color="black", linewidth=0.5)
    for i, own in enumerate(lines):
        rows = np.flatnonzero([term in own for term in terms])
        estimate, lower, upper = np.reshape([own[terms[row]] for row in rows], (-1, 3)).T
        heights = rows + 0.7 * ((i + 0.5) / len(lines) - 0.5)
        markers += ax.plot(estimate, heights, "o", markersize=3)
        ax.hlines(heights, lower, upper, color=markers[-1].get_color())
    ax.set_yticks(range(len(terms)), labels, fontsize="small")
    ax.set_ylim(len(terms) - 0.5, -0.5)
    if isinstance(results, Mapping):
        add_legend(ax, markers, list(results))
    return ax


def _intervals_by_term(table: Summary) -> _Lines:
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
    require_result(one_fit(fit), MixedFit, "fit_mixed")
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
    labels = [wrapped(effects.levels[i]) for i in order] if named else []
    ax = axes_for(ax, sum(label.count("\n") + 1 for label in labels))
    heights = np.arange(len(order))
    ax.axvline(0, color="black", linewidth=0.5)
    ax.hlines(heights, modes - half, modes + half, alpha=1 if named else 0.3, linewidth=1)
    ax.plot(modes, heights, "o", markersize=3 if named else 1)
    ax.set_yticks(heights[: len(labels)], labels, fontsize="small")
    ax.set_xlabel(literal(f"{column}: mode and {100 * level:g}% interval"))
    ax.set_ylabel(literal(grouping if named else f"{grouping} ({len(order):,} levels)"))
    return ax


def _one_of(argument: str, given: str | None, names: Sequence[str]) -> str:
    if given is not None and given not in names:
        raise ValueError(f"{argument} must be one of {list(names)}, not {given!r}.")
    return names[0] if given is None else given
