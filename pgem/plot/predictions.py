"""The figure of one variable's effect."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Variables
from pgem.inputs.tables.table import read_table
from pgem.mixed.rows import Unknown
from pgem.plot.styling import add_legend, axes_for, literal, style_of
from pgem.prediction import Result
from pgem.reports.averaging import encoders_of
from pgem.reports.effects import average_predictions
from pgem.reports.layout import class_labels, one_fit
from pgem.reports.means import settings_by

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
    random: Unknown | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean prediction over `data` if `variable` had each value in every row, with its band.

    Args:
        fit: one made by a formula.
        data: the table to average over.
        variable: the column for the horizontal axis.
        by: another column. Each of its levels, or each quartile of a number, gets a line.
        level: the probability that an interval is to have.
        weights: as in `marginal_effects`.
        trials: likewise.
        random: likewise.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for any other fit, or a variable that its formula lacks.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> pgem.plot.effect(pgem.fit("y ~ arm", data, trials=10), data, "arm").get_xlabel()
    'arm'
    """
    fit = one_fit(fit)
    table = read_table(data)
    if fit.encoder is None or table is None:
        raise ValueError("plot.effect needs a fit made by a formula, and a table.")
    variables = Variables(encoders_of(fit), table)
    shown_at = variables.levels(variable := variables.required(variable))
    if (levels := shown_at and shown_at.values) is None:
        numbers = variables.columns[variable].numbers()
        x = np.linspace(numbers.min(), numbers.max(), 50)
    else:
        x = np.arange(len(levels), dtype=float)
    groups = settings_by(variables, variable, by)
    places = x.tolist() if levels is None else levels.values()
    settings = [{variable: at, **own} for own in groups.values() for at in places]
    found = average_predictions(fit, data, settings, level, weights, trials, random)
    curves = (
        np.reshape(values, (len(groups), len(x), -1)).swapaxes(1, 2).reshape(-1, len(x))
        for values in (found.estimate, found.lower, found.upper)
    )
    classes = class_labels(fit) if found.estimate.ndim == 2 else [""]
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
    if fit.is_mixed:
        band += "\nat random effects of 0" if random == "zero" else "\naveraged over random effects"
    ax.set(xlabel=literal(variable), ylabel=f"mean prediction {band}")
    return ax
