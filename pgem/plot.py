"""Figures, drawn by the optional matplotlib. Each function takes an `ax` and returns it."""

from collections.abc import Mapping, Sequence
from typing import SupportsFloat

import numpy as np
from jax.typing import ArrayLike

from pgem.reports.summary import class_labels, column_labels, summary
from pgem.results import CrossValidation, Fit, Posterior
from pgem.stepwise import Trace

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("pgem.plot needs matplotlib: install pgem's extra [plot].") from error

__all__ = ["convergence", "cross_validation", "intervals", "path"]

_MOST_LABELLED = 10


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _literal(text: object) -> str:
    """Users' text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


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
    ax, labels = _axes(ax), column_labels(fits, names)
    lams, order = _strength_axis(ax, fits.lams)
    coef = np.asarray(fits.coef) if k is None else np.asarray(fits.coef)[:, :, k]
    coef = np.where(np.asarray(fits.converged)[:, None], coef, np.nan)[order]
    sizes = np.nan_to_num(np.abs(coef)).max(axis=0)
    used = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    named, rest = used[:_MOST_LABELLED], used[_MOST_LABELLED:]
    ax.axhline(0, color="black", linewidth=0.5)
    if len(rest):
        ax.plot(lams, coef[:, rest], color="0.75", linewidth=0.7)
    if lines := [ax.plot(lams, coef[:, j])[0] for j in named]:
        ax.legend(
            lines, [_literal(labels[j]) for j in named], fontsize="small", ncols=2, frameon=False
        )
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
    mean, error = np.asarray(cv.mean)[order], np.asarray(cv.std_error)[order]
    (line,) = ax.plot(lams, mean)
    ax.fill_between(
        lams, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0
    )
    ax.axvline(float(cv.best_lam), color="black", linestyle="--", linewidth=1, label="best")
    ax.axvline(
        float(cv.one_se_lam),
        color="black",
        linestyle=":",
        linewidth=1,
        label="within one standard error",
    )
    ax.set_ylabel(f"held-out {cv.metric}")
    ax.legend(frameon=False)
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
    ax, markers = _axes(ax), []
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
        ax.legend(markers, [_literal(label) for label in labelled], frameon=False)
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
        ax.legend(lines, [_literal(label) for label in labelled], frameon=False)
    return ax
