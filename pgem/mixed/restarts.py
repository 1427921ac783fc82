"""Descending again from other variances, where so few rows decide them that optima may be several.

The starts are three multiples of I, and then the best fit without its least certain variance. A
single variance takes only the last: the others found nothing more in 1,500 generated models.

Laplace's approximation also has false optima at vast variances, where the random effects predict
every row. A restart that ends at one of those replaces no ordinary fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.mixed import tuning
from pgem.mixed.laplace import Marginal, entries
from pgem.mixed.search import Limits, SearchState, descend, spectrum_of
from pgem.numerics import highest, ratio, select
from pgem.numerics.compilation import executable
from pgem.numerics.driving import iterate
from pgem.results import Status


class _Run(NamedTuple):
    best: SearchState
    start: SearchState
    left: Array


def solve(marginal: Marginal, limits: Limits, first: SearchState) -> SearchState:
    rows, crossed = marginal.fixed.shape[1], marginal.pattern.crossed
    if rows > tuning.MOST_RESTARTED_ROWS or crossed > tuning.MOST_RESTARTED_EFFECTS:
        return descend(marginal, limits, first)

    def attempt(run: _Run) -> _Run:
        return _next_run(marginal, limits, run, descend(marginal, limits, run.start))

    run = _Run(first, first, np.int32(_descents(marginal)))  # type: ignore[arg-type]
    return iterate(lambda run: run.left, attempt, run).best


def _descents(marginal: Marginal) -> int:
    return 2 + len(tuning.RESTART_DEVIATIONS) * (len(marginal.slopes) > 1)


@executable()
def _next_run(marginal: Marginal, limits: Limits, run: _Run, end: SearchState) -> _Run:
    """Keep the `end` of a descent if it is the best, and choose the next start."""
    rows, columns = entries(marginal.blocks)
    of_root = marginal.of_root

    def is_vast(state: SearchState) -> Array:
        return highest(marginal.deviations(state.point.theta)) > tuning.VAST_DEVIATION

    first = run.left == _descents(marginal)
    converged = end.status == Status.CONVERGED
    better = converged & (end.point.value < run.best.point.value - tuning.LEAST_GAIN)
    better &= is_vast(run.best) | ~is_vast(end)
    best = select(first | better, end, run.best)
    root = spectrum_of(best.curvature, limits).inverse_root
    errors = jnp.where(marginal.unused, 0, jnp.linalg.norm(root, axis=1))[of_root]
    is_loose = converged & (highest(errors) > tuning.LOOSE_DEVIATION)
    left = jnp.where(first & ~is_loose, 0, run.left - 1)

    own = best.point.theta[of_root]
    relative_errors = ratio(errors, jnp.abs(own) * (jnp.abs(own) > tuning.ALREADY_ZERO))
    least_certain = jnp.asarray(rows)[jnp.argmax(jnp.where(rows == columns, relative_errors, -1))]
    zeroed = (rows == least_certain) | (columns == least_certain)
    without = best.point.theta.at[of_root].set(jnp.where(zeroed, 0, own))
    point = run.start.point
    deviation = jnp.asarray(tuning.RESTART_DEVIATIONS, point.theta.dtype)[jnp.maximum(left - 2, 0)]
    theta = point.theta.at[of_root].set(jnp.where(rows == columns, deviation, 0))
    theta = jnp.where(marginal.unused, 0, jnp.where(left == 1, without, theta))
    return _Run(best, run.start._replace(point=point._replace(theta=theta)), left)
