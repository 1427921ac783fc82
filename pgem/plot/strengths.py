"""Figures along a grid of strengths."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from pgem.plot.styling import add_legend, axes_for, literal, require_result
from pgem.reports.layout import class_labels, column_labels
from pgem.results import CrossValidation, Fit

_MOST_LABELLED = 10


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
    ax = axes_for(ax)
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
        add_legend(ax, lines, [labels[j] for j in named])
    ax.set_ylabel(
        "coefficient" if k is None else literal(f"coefficient of class {class_labels(fits)[k]}")
    )
    return ax


def cross_validation(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean held-out score, one standard error about it, and the two chosen strengths.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> cv = pgem.cross_validate(X, y, key=jax.random.key(0), folds=2, n_lams=4)
    >>> pgem.plot.cross_validation(cv).get_ylabel()
    'held-out deviance'
    """
    require_result(cv, CrossValidation, "cross_validate")
    ax = axes_for(ax)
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
    add_legend(ax, chosen, ["best", "within one\nstandard error"])
    return ax


def _strength_axis(ax: Axes, lams: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The strengths in rising order, and their positions."""
    lams = np.asarray(lams)
    if (lams > 0).all() or not lams.any():
        ax.set_xscale("log" if lams.any() else "linear")
    else:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.set_xlabel("penalty strength")
    return np.sort(lams), np.argsort(lams)
