"""Levels whose rows all have the same extreme outcome, such as those with no event.

The effect of such a level is infinite, and in the limit its rows say nothing of any other
coefficient. So the rest is fitted without them, and the level is then put far out on its side.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from pgem.design import Levels
from pgem.inference.conclusion import conclude
from pgem.inference.covariance import as_survey
from pgem.inference.deviance import both_deviances
from pgem.inference.restoring import restore
from pgem.inputs import Inputs
from pgem.numerics import all_of, any_of, count, eps
from pgem.numerics.blocks import BlockCovariance
from pgem.numerics.compilation import executable
from pgem.numerics.segments import sums, take
from pgem.objective import Problem
from pgem.results import Fit, Status, status_of
from pgem.solvers import Outcome

_OF_THE_COVARIANCE = (
    *("covariance", "cov", "cov_root", "cov_origin", "scale", "n_clusters"),
    *("std_errors", "intercept_std_error", "dispersion_std_error"),
)


def _levels(inputs: Inputs) -> Levels:
    """The design, with the rows of each dropped level moved to the reference level."""
    design = inputs.design
    assert isinstance(design, Levels)
    if inputs.dropped is None:
        return design
    return design.replace(level=jnp.where(take(inputs.dropped, design.level), 0, design.level))


@executable()
def sides_of(inputs: Inputs) -> Array:
    """Shaped as theta: -1 or 1 for such a level, and at 0 for the reference level; otherwise 0.

    All are 0 if the block is not of indicators, or no other level would be left.
    """
    design = _levels(inputs)
    likelihood = inputs.likelihood(inputs.usable_weights())
    counted = likelihood.informed > 0

    def occurs(rows: Array) -> Array:
        return sums((rows & counted).astype(jnp.int32), design.level, inputs.width) > 0

    ones = jnp.ones_like(design.value)
    # Whether some row holds the level back from -inf, and from +inf.
    low, high = (occurs(~likelihood.gains_toward(side * ones)) for side in (-1, 1))
    sides = low.astype(ones.dtype) - high.astype(ones.dtype)
    sides = sides if inputs.intercept else sides.at[0].set(0)
    indicators = all_of((design.value == 1) | (design.level == 0) | ~counted)
    return jnp.where(indicators & any_of(low & high), sides, 0)


@executable()
def without_them(inputs: Inputs, sides: Array) -> Inputs:
    """The inputs less those levels and their rows. The intercept goes if the reference does."""
    kept = take(sides, _levels(inputs).level) == 0
    weights = inputs.usable_weights() if inputs.weights is None else inputs.weights
    dropped = sides != 0 if inputs.dropped is None else (sides != 0) | inputs.dropped
    return inputs.replace(weights=jnp.where(kept, weights, 0), dropped=dropped)


@executable(rounds=10)
def with_them(inputs: Inputs, sides: Array, rest: Fit) -> Fit:
    """The fit of all the rows, from that of the `rest`, whose covariance it keeps."""
    design = _levels(inputs)
    problem, theta, eta = restore(rest, inputs)
    # Far enough out to leave nothing of the likelihood, and near enough to leave some curvature.
    depth = -0.7 * math.log(eps(theta))
    toward = take(sides, design.level)
    ends = _distance_to_depth(problem, jnp.array([-1, 1], theta.dtype), depth)
    short = jnp.where(toward < 0, ends[0], ends[1]) - toward * eta
    short = jnp.where(problem.likelihood.informed > 0, short, -jnp.inf)
    needed = jnp.full_like(theta, -jnp.inf).at[design.level].max(short)
    moves = jnp.where(sides != 0, sides * needed, 0)
    is_level = jnp.ones_like(problem.free).at[design.others].set(False) & problem.free
    theta += jnp.where(is_level, moves - moves[0], moves)

    status = status_of((rest.converged, Status.SEPARATED), otherwise=rest.status)
    r = rest.dispersion if problem.likelihood.estimates_dispersion else None
    outcome = Outcome(theta, r, status, rest.n_iter, rest.residual)
    eta = problem.predictor(theta)
    fit = conclude(inputs, problem, outcome, eta, with_derivatives=False)
    if rest.covariance is None:
        return fit
    fit = fit.replace(null_deviance=both_deviances(problem, eta)[1])
    if rest.covariance == "survey":
        fit = as_survey(fit, jnp.sum(jnp.sign(problem.weights)))
    fit = fit.replace(**{name: getattr(rest, name) for name in _OF_THE_COVARIANCE})
    # Against an infinite reference, every level is infinite.
    return _without_errors(fit, (sides != 0) | (is_level & (sides[0] != 0)))


def _without_errors(fit: Fit, infinite: Array) -> Fit:
    """`fit` with NaN for the errors of the `infinite` parameters.

    Its `cov_root` stays: in the limit those levels add no error to any prediction of a mean.
    """
    assert fit.std_errors is not None and fit.intercept_std_error is not None
    shown = infinite[int(not fit.has_intercept) :]
    cov: Any = fit.cov
    if isinstance(cov, BlockCovariance):
        cov = BlockCovariance(cov.root.replace(own=jnp.where(shown, jnp.nan, cov.root.own)))
    else:
        cov = jnp.where(shown | shown[:, None], jnp.nan, cov)
    return fit.replace(
        cov=cov,
        std_errors=jnp.where(infinite[1:], jnp.nan, fit.std_errors),
        intercept_std_error=jnp.where(infinite[0], jnp.nan, fit.intercept_std_error),
    )


def _distance_to_depth(problem: Problem, toward: Array, depth: float) -> Array:
    """How far out on each side the log odds reach `depth`, which depends on the link."""

    def halved(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        deep = jnp.abs(problem.likelihood.log_odds(toward * middle)) >= depth
        return jnp.where(deep, bounds[0], middle), jnp.where(deep, middle, bounds[1])

    return count(0, 12, halved, (jnp.zeros_like(toward), jnp.full_like(toward, 2 * depth)))[1]
