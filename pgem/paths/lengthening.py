"""Lengthening an automatic grid for as long as a weaker penalty may still score better.

The grid keeps its number of strengths, so that the result has one shape under `jit` and `vmap`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pgem.inputs import Inputs
from pgem.numerics import ratio, when
from pgem.numerics.arrays import as_flag
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import sweep
from pgem.objective.binding import bind_before_rank_check
from pgem.paths import tuning
from pgem.paths.grid import Grid
from pgem.results import CrossValidation


def until_level(
    validate: Callable[[Grid], CrossValidation], inputs: Inputs, grid: Grid
) -> CrossValidation:
    if grid.lams is not None or grid.min_ratio is not None or grid.count < 2:
        return validate(grid)

    def attempt(number: Array, last: CrossValidation | None) -> tuple[CrossValidation, None]:
        def longer(_: object) -> CrossValidation:
            return validate(grid.replace(depth=number + 1))

        if last is None:
            return longer(None), None
        wanted = _is_too_short(*constant((inputs, last)), number)
        return when(as_flag(wanted), longer, last), None

    return sweep(tuning.MOST_DEPTH, attempt)[0]


@executable()
def _is_too_short(inputs: Inputs, last: CrossValidation, attempts: Array) -> Array:
    loss = -last.mean if last.metric == "auc" else last.mean
    gain = loss[-1 - max(len(loss) // 10, 1)] - loss[-1]
    best = loss[last.best_index]
    improving = (loss[-1] <= best) & (gain > tuning.SLIGHT_GAIN * jnp.abs(loss[0]))
    # Where columns differ much in their units, the score is level until the smaller ones enter.
    level = loss[-1] <= best + jnp.nan_to_num(last.std_error[last.best_index])
    held_back = _largest_score(inputs, last) > tuning.HELD_BACK
    return (attempts == 0) | improving | (level & held_back)


def _largest_score(inputs: Inputs, last: CrossValidation) -> Array:
    """The largest score statistic of a single coefficient, at the weakest strength."""
    path = last.path
    problem = bind_before_rank_check(inputs, matrix_free=True)
    if problem.likelihood.estimates_dispersion:
        problem = problem.at(jnp.asarray(path.dispersion)[-1])
    theta = problem.to_theta(path.params.replace(coef=path.coef[-1], intercept=path.intercept[-1]))
    eta = problem.predictor(theta)
    weights = problem.likelihood.curvature(eta).sizes.reshape(len(eta), -1).mean(axis=1)
    curvature = problem.design.moments(weights)[1] * jnp.sum(weights)
    bounds = problem.penalty.bounds
    movable = problem.free if bounds is None else problem.free & ~bounds.reached(theta)
    gradient = jnp.where(movable, problem.design.rmatvec(problem.likelihood.gradient(eta)), 0)
    return jnp.max(
        ratio(jnp.abs(gradient).reshape(len(theta), -1).max(axis=1), jnp.sqrt(curvature))
    )
