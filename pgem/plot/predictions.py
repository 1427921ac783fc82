"""The figure of one variable's effect."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Variables
from pgem.inputs.tables.table import read_table
from pgem.mixed.result import refuse_mixed
from pgem.plot.styling import add_legend, axes_for, literal, style_of
from pgem.prediction import Result
from pgem.reports.effects import average_predictions
from pgem.reports.layout import class_labels, one_fit

# Labels of more characters in all are slanted along the horizontal axis.
_LEVEL_TEXT = 48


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

    ax = axes_for(ax)
    lines = []
    for i, (mean, lower, upper) in enumerate(zip(*curves, strict=True)):
        if levels is None:
            lines += ax.plot(
                x, mean, **style_of(i), markevery=10, markersize=4 * (len(labels) > 10)
            )
            ax.fill_between(x, lower, upper, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        else:
            beside = x + 0.5 * ((i + 0.5) / len(labels) - 0.5)
            lines += ax.plot(beside, mean, **style_of(i))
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
        ax.set_xticks(x, [literal(own) for own in levels], **slant if crowded else {})
        ax.set_xlim(-0.5, len(x) - 0.5)
    if len(lines) > 1:
        add_legend(ax, lines, labels)
    band = (
        "(no covariance, so no interval)" if fit.cov is None else f"and {100 * level:g}% interval"
    )
    ax.set(xlabel=literal(variable), ylabel=f"mean prediction {band}")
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
