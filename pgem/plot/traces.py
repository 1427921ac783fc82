"""The figure of solvers' progress."""

from collections.abc import Mapping
from typing import SupportsFloat

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pgem.plot.styling import add_legend, axes_for, require_result
from pgem.stepwise import Trace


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
        require_result(trace, Trace, "trace")
    curves = [np.asarray(trace.objective) for trace in labelled.values()]
    optimum = min(np.nanmin(curve) for curve in curves) if optimum is None else optimum
    optimum = float(optimum)
    floor = 8 * np.finfo(curves[0].dtype).eps * max(abs(optimum), 1)
    ax = axes_for(ax)
    lines = [ax.semilogy(np.maximum(curve - optimum, floor))[0] for curve in curves]
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="objective above the optimum")
    if isinstance(traces, Mapping):
        add_legend(ax, lines, list(labelled))
    return ax
