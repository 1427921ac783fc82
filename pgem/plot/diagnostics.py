"""Figures of how well a fit suits its rows."""

from typing import Unpack

import numpy as np
from jax import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pgem.inputs import Data, Inputs, RowOptions
from pgem.inputs.arguments import Features
from pgem.mixed.result import effects_of
from pgem.mixed.rows import Random, RandomRows, rows_with_response
from pgem.numerics.arrays import require_count
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.plot.styling import add_legend, axes_for, require_result, style_of
from pgem.prediction import Result
from pgem.reports import Diagnostics
from pgem.reports.layout import class_labels, one_fit
from pgem.results import Fit

_SIDES = (4, 1), (-4, -9), (4, -9)


def residuals(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """Residuals against fitted values, with their means in bins and the largest numbered.

    They are quantile residuals if there are any, and otherwise deviance residuals.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.residuals(pgem.diagnose(pgem.fit(X, y), X, y)).get_ylabel()
    'deviance residual'
    """
    require_result(diagnostics, Diagnostics, "diagnose")
    fitted = np.asarray(diagnostics.fitted)
    values, kind = _residuals_of(diagnostics)
    title = "fitted value"
    if fitted.ndim > 1 and diagnostics.quantile_residuals is None:
        raise ValueError("Classes have no signed residual: use plot.calibration or plot.influence.")
    if fitted.ndim > 1:
        fitted, title = fitted @ np.arange(1, fitted.shape[1] + 1), "expected rank of the level"
    ax = axes_for(ax)
    known = np.isfinite(values)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(fitted, values, ".", alpha=0.6)
    bins = _bins(fitted[known], np.ones(known.sum()), 10)
    sizes = np.bincount(bins)
    ax.plot(*(np.bincount(bins, a[known]) / sizes for a in (fitted, values)), color="black")
    _name_rows(ax, fitted, values, np.abs(values))
    ax.set(xlabel=title, ylabel=kind)
    return ax


def influence(diagnostics: Diagnostics, *, ax: Axes | None = None) -> Axes:
    """Residuals against leverage, with areas by Cook's distance and the largest numbered.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.influence(pgem.diagnose(pgem.fit(X, y), X, y)).get_xlabel()[:8]
    'leverage'
    """
    require_result(diagnostics, Diagnostics, "diagnose")
    leverage = np.asarray(diagnostics.leverage)
    values, kind = _residuals_of(diagnostics)
    ax = axes_for(ax)
    cook = np.nan_to_num(diagnostics.cooks_distance)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.scatter(leverage, values, 4 + 300 * cook / (cook.max() or 1), alpha=0.5, linewidths=0)
    _name_rows(ax, leverage, values, cook)
    ax.set(xlabel="leverage (area: Cook's distance)", ylabel=kind)
    return ax


def _residuals_of(diagnostics: Diagnostics) -> tuple[np.ndarray, str]:
    if diagnostics.quantile_residuals is None:
        return np.asarray(diagnostics.deviance_residuals), "deviance residual"
    return np.asarray(diagnostics.quantile_residuals), "quantile residual"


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


def calibration(
    fit: Result,
    *rows: Features,
    bins: int = 10,
    random: Random = None,
    ax: Axes | None = None,
    **options: Unpack[RowOptions],
) -> Axes:
    """The observed mean against the predicted one in `bins`, with two standard errors.

    Classes each get a line.

    Args:
        fit: any single result. A mixed fit predicts with the modes of its random effects.
        *rows: (X, y), or after a formula the table.
        bins: how many, each with about as many observations.
        random: after a mixed fit to arrays, the groupings of these rows.
        ax: where to draw; by default in a new figure.
        **options: `trials`, `weights`, `offset`, `zero` and `missing`, as in `fit`. Columns that
            the fit named need not be given again.

    Returns:
        The axes.

    Raises:
        ValueError: for rows that do not suit the fit.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.plot.calibration(pgem.fit(X, y), X, y).get_ylabel()
    'observed'
    """
    fit = one_fit(fit)
    require_count("bins", bins)
    data, *moments = _moments(fit, rows, options, random)
    n = data.shape[0]
    ax = axes_for(ax)
    lines: list[Artist] = []
    weights = np.ones(n) if data.weights is None else np.asarray(data.weights)
    live = weights > 0
    y = np.asarray(data.y, float).reshape(n, -1)
    mean, variance = (np.asarray(own)[:n].reshape(n, -1)[live] for own in moments)
    y = (y if y.shape[1] == mean.shape[1] else y == np.arange(mean.shape[1]))[live]
    trials = np.ones(n)[live] if data.trials is None else np.asarray(data.trials)[live]
    mass = weights[live] * (y.sum(axis=1) if mean.shape[1] > 1 else trials)
    # A survey's row is one observation, however many it stands for.
    inflation = weights[live] if fit.covariance == "survey" else 1
    for own, spread, counts in zip(mean.T, variance.T, y.T, strict=True):
        place = _bins(own, mass, bins)
        parts = mass, mass * own, weights[live] * counts, inflation * mass * spread
        total, expected, observed, squares = (np.bincount(place, part) for part in parts)
        error = 2 * np.sqrt(squares) / total
        rate = observed / total
        room = rate, 1 - rate if fit.family.has_labels else error
        bars = np.clip(room, 0, error)
        lines.append(
            ax.errorbar(expected / total, rate, bars, elinewidth=1, **style_of(len(lines)))[0]
        )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.5)
    if len(lines) > 1:
        add_legend(ax, lines, class_labels(fit))
    ax.set(xlabel="predicted" + ", given the modes" * fit.is_mixed, ylabel="observed")
    return ax


@in_data_precision
def _moments(
    fit: Fit, rows: tuple[Features, ...], options: RowOptions, random: Random
) -> tuple[Data, Array, Array]:
    if isinstance(random, str):
        raise ValueError("Here random= is only for the groupings of a fit to arrays.")
    data, groups = rows_with_response(fit, rows, options, random, None)
    inputs = data.padded_in_rows()
    return data, *_mean_and_variance(fit.unnamed(), inputs, groups and groups.padded(len(inputs.y)))


@executable()
def _mean_and_variance(fit: Fit, inputs: Inputs, groups: RandomRows | None) -> tuple[Array, Array]:
    eta, family = inputs.main_predictor(fit.params.stacked.astype(inputs.y.dtype))
    eta = eta if groups is None else eta + groups.shift(effects_of(fit) or {})
    return family.mean(eta), family.variance(eta, fit.dispersion)


def _bins(values: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """Each row's bin, from 0 up. Bins have about equal mass, and equal values share one."""
    edges = np.quantile(values, np.arange(1, count) / count, weights=mass, method="inverted_cdf")
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
